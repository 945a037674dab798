"""Frames, notes, the table of states, and the ledger's sum."""

import contextlib
import hashlib
import hmac
from pathlib import Path
from typing import Annotated

import cbor2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import Field

from proto.errors import PeerError
from proto.ldpc.profiles import PROFILES
from proto.offer.notes import Notes
from proto.offer.spread import Spread
from proto.reconcile.quantizer import Quantizer
from proto.secrecy.ledger import Ledger
from proto.session.role_guard import CLAIM_S, Claimant
from proto.session.states import State, advance, diagram
from proto.settings import Settings
from proto.wire import frames as wire
from proto.wire import messages as m
from proto.wire.negotiation import marked_nonce, negotiate
from tests.fuzzing import fuzz_conversation
from tests.harness import small_channel

ROOT = Path(__file__).parents[3]
CBOR = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.binary(max_size=20) | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=8), inner, max_size=4),
)


def parse(body, sender="alice"):
    return wire.Frame.split(wire.seal(b"k", "link", sender, body, bytes(8), 1), sender).message()


def test_a_frame_is_as_the_docs_describe_it():
    key = wire.derive(b"secret", "greeting")
    extracted = hmac.digest(bytes(32), b"secret", "sha256")
    assert key == hmac.digest(extracted, b"fadekey 1 greeting\0\1", "sha256")
    header, body = b"FK\1runrunru\0\0\0\7", b"\xa1dtypedpoll"
    mac = hmac.new(key, b"lab\0alice\0" + header + body, hashlib.sha256).digest()
    frame = wire.seal(key, "lab", "alice", wire.encode(m.Poll()), b"runrunru", 7)
    assert frame == header + mac + body
    assert wire.Frame.split(frame, "alice").authentic(key, "lab")
    assert not wire.Frame.split(frame, "bob").authentic(key, "lab")
    assert not wire.Frame.split(frame, "alice").authentic(key, "other")


@pytest.mark.parametrize(
    "body",
    [
        b"\x81" * 5000,
        b"\x9b" + b"\xff" * 8,
        cbor2.dumps({"type": "abort", "reason": cbor2.CBORTag(55799, "tagged")}),
        cbor2.dumps({"type": "abort", "reason": "x" * 401}),
        cbor2.dumps({"type": "poll", "extra": 1}),
        cbor2.dumps({"type": "decoded"}),
        cbor2.dumps({"type": "syndrome", "syndrome": {"length": 3, "data": b"\x01"}}),
        cbor2.dumps({"type": ["poll"]}),
    ],
    ids=["nested", "huge", "tagged", "long", "extra", "bob's", "padding", "type"],
)
def test_malformed_messages_are_dropped(body):
    with pytest.raises(wire.Dropped, match="malformed"):
        parse(body)


@given(st.sampled_from(sorted(m.TYPES)), st.data())
def test_any_fields_give_a_message_that_round_trips_or_a_drop(name, data):
    fields = {field: data.draw(CBOR) for field in m.TYPES[name].model_fields}
    sender = m.TYPES[name].senders[0]
    with contextlib.suppress(wire.Dropped):
        message = parse(cbor2.dumps({"type": name, **fields}), sender)
        assert parse(wire.encode(message), sender) == message


@given(st.binary(max_size=200))
def test_noise_is_never_a_message(data):
    with pytest.raises(wire.Dropped):
        parse(data)


@pytest.mark.long
@pytest.mark.slow
def test_a_peer_that_sends_anything_crashes_nobody(tmp_path):
    case = small_channel(1500)
    assert sum(fuzz_conversation(tmp_path / str(seed), seed, case) for seed in range(16)) > 40


@given(
    st.integers(-80, 80),
    st.lists(st.integers(-9, 9), min_size=1, max_size=6),
    st.lists(st.booleans(), min_size=1, max_size=50),
    st.integers(0, 10**5),
)
def test_notes_round_trip_and_no_prefix_of_them_is_valid(common, departures, segments, units):
    bits = Notes(Spread(common, tuple(departures)), np.array(segments), 8 * units).encode()
    notes = Notes.decode(bits, len(departures), len(segments))
    assert (notes.spread, list(notes.segments), notes.shortfall_bits) == (
        Spread(common, tuple(departures)),
        segments,
        8 * units,
    )
    for length in range(len(bits)):
        with pytest.raises(PeerError):
            Notes.decode(bits[:length], len(departures), len(segments))


def test_the_ledger_against_a_sum_by_hand():
    # 1,000 values in four equally likely cells hold 2,000 bits at any α, and α = 2 costs 2·64.
    ledger = Ledger.open(Quantizer((4, 4), 100), 500, 2.0, 40, Settings(eve_correlation=0))
    ledger.charge(m.Request(request=m.BitString.of(np.ones(9, np.uint8))))
    ledger.charge(m.Syndrome(syndrome=m.BitString.of(np.ones(700, np.uint8))))
    assert ledger.balance == pytest.approx(2000 - 40 - 10 - 700 - 64 - 128)
    ledger.charge(m.Confirm(tag=bytes(4)))
    assert (ledger.longest_key_bits(), ledger.disclosed_bits) == (1056, 742)


def test_the_table_refuses_a_message_out_of_place_and_the_docs_show_it():
    with pytest.raises(PeerError):
        advance(State.SOUND, "syndrome")
    assert {advance(state, "abort") for state in State} == {State.ABORT}
    text = (ROOT / "docs" / "protocol.md").read_text()
    assert diagram() in text
    assert [name for name in m.TYPES if f"`{name}`" not in text] == []


@pytest.mark.parametrize("age_s", [0, 2 * CLAIM_S])
def test_of_two_claimants_exactly_one_is_refused(age_s):
    old, new = Claimant("l", "bob", b"k", b"\2" * 16, 0), Claimant("l", "bob", b"k", b"\1" * 16, age_s)
    frames = [new.claim()]
    while frames:
        frame = frames.pop()
        frames += filter(None, (claimant.receive(frame, age_s) for claimant in (old, new)))
    assert (old.refused, new.refused) == (not age_s, bool(age_s))


def test_the_docs_name_every_field_and_give_every_ldpc_profile():
    text = (Path(__file__).parents[3] / "docs" / "protocol.md").read_text()
    fields = {
        name for kind in (*m.TYPES.values(), m.Terms, m.StampSpan, m.BitString) for name in kind.model_fields
    }
    assert [name for name in fields if f"`{name}`" not in text] == []
    for table in PROFILES.values():
        assert all(" | ".join(map(str, (rate, *profile))) in text for rate, profile in table.items())


def test_a_version_3_field_is_left_out_until_used_at_any_depth(monkeypatch):
    class Inner(m.WireMap):
        rows: Annotated[bytes, Field(max_length=4), m.Since(3)] = b""

    class Poll(m.Poll):
        inner: list[Inner]

    monkeypatch.setitem(m.TYPES, "poll", Poll)
    assert cbor2.loads(wire.encode(Poll(inner=[Inner()]))) == {"type": "poll", "inner": [{}]}
    used = Poll(inner=[Inner(), Inner(rows=b"x")])
    assert wire.parse(wire.encode(used), "alice", 3) == used
    with pytest.raises(wire.Dropped, match="malformed"):
        wire.parse(wire.encode(used), "alice", 2)


@pytest.mark.parametrize(("other", "version"), [(b"FKv3FK2o", 3), (b"....FK2a", 2), (b"FKv3....", 1)])
def test_the_older_side_sets_the_version(other, version):
    nonce = marked_nonce(bytes, "auto")
    assert nonce.endswith(b"FK2a")  # all that a version 2 peer reads
    assert negotiate(nonce, bytes(8) + other).version == negotiate(bytes(8) + other, nonce).version == version


def test_a_field_with_a_default_is_version_2s_and_is_left_out_until_used(monkeypatch):
    class Poll(m.Poll):
        antennas: int = 1

    monkeypatch.setitem(m.TYPES, "poll", Poll)
    assert wire.encode(Poll()) == wire.encode(m.Poll())
    assert wire.parse(wire.encode(Poll(antennas=4)), "alice", 2).antennas == 4
    for message in (Poll(antennas=4), m.More()):
        with pytest.raises(wire.Dropped, match="malformed"):
            wire.parse(wire.encode(message), "alice", 1)
