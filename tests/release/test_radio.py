"""The modem's frames and the air's messages that a release made are read today, and made alike today."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sim_radio import wire
from sim_radio.modem.header import frame_key, is_authentic, unpack
from sim_radio.modem.receiver import Detector
from sim_radio.streams import BURST
from tests import modem
from tests.release import radio, tours
from tests.release.checkout import COMMITS, FIRST_WITH_MODEM
from tests.release.radio import LINK, PSK, REFERENCE, SEQ, ramp


@pytest.fixture(params=[release for release in COMMITS if release >= FIRST_WITH_MODEM])
def pinned(request):
    with np.load(tours.files(request.param) / "radio.npz") as file:
        return dict(file)


@pytest.mark.parametrize("role", radio.HEADERS)
def test_a_released_frame_is_received_and_authenticated(pinned, role):
    key, header = frame_key(PSK, LINK), pinned[f"header {role}"].tobytes()
    assert unpack(header) == radio.HEADERS[role] and is_authentic(header, key)
    stream = modem.noisy(np.pad(pinned[f"frame {role}"], 700), snr_db=40)
    (heard,) = modem.whole(Detector(key=key), stream)
    assert heard.header == radio.HEADERS[role]
    assert abs(heard.start - 700) <= 1 and abs(heard.offset_hz) < 1000
    # The channel is a wire. Pilots other than the sender's would give each tone another gain.
    assert_allclose(np.abs(heard.csi), 1, atol=0.05)
    assert modem.whole(Detector(key=frame_key(PSK, "another link")), stream) == []


def test_todays_frames_are_the_released_ones(pinned):
    for name, made in radio.modem().items():
        assert_allclose(made, pinned[name], rtol=0, atol=1e-5, err_msg=name)


def test_todays_air_messages_are_the_released_ones(pinned):
    for name, made in radio.air(int(pinned["air_version"])).items():
        assert made.tobytes() == pinned[name].tobytes(), name


def test_released_air_messages_are_read(pinned):
    def body(name, kind):
        message = pinned[name].tobytes()
        head, rest = message[: wire.HEADER.size], message[wire.HEADER.size :]
        assert wire.read_header(head, kind) == (kind, len(rest))
        return rest

    for role in ("alice", "bob", "eve"):
        hello = wire.read_hello(body(f"hello {role}", wire.Kind.HELLO))
        assert hello == (LINK, role, SEQ, pinned["air_version"])
    assert wire.read_welcome(body("welcome", wire.Kind.WELCOME)) == radio.WIDE
    assert wire.read_modem_welcome(body("modem welcome", wire.Kind.WELCOME)) == SEQ
    assert body("refused", wire.Kind.REFUSED) == b"No."

    samples, count = wire.read_transmit(body("transmit", wire.Kind.TRANSMIT), REFERENCE)
    assert count == 5
    assert_array_equal(samples, ramp(REFERENCE.grid.frame))
    seq, samples = wire.read_heard(body("heard", wire.Kind.HEARD), REFERENCE, "eve")
    assert seq == SEQ
    assert_array_equal(samples, ramp(2, *REFERENCE.heard_shape("eve")))
    seq, samples = wire.read_bursts(body("bursts", wire.Kind.BURSTS))
    assert seq == SEQ
    assert_array_equal(samples, ramp(2, BURST))
    seq, piece = wire.read_stream(body("stream", wire.Kind.STREAM))
    assert (seq, piece.position) == (SEQ, 4096)
    assert_array_equal(piece.samples, ramp(100))
    seq, piece = wire.read_stream(body("jump", wire.Kind.STREAM))
    assert (seq, len(piece.samples)) == (SEQ, 0)
