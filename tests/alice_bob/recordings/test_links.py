"""Links other than Wi-Fi: impulse responses, very wide bands, and directions on different frequencies."""

import re

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from alice_bob import distill
from alice_bob.errors import InputError
from tests.alice_bob.recordings.test_advice import saved, table


def jittering_taps(count, rng):
    """Both sides' (count, 64) taps of 12 fading paths at 25 dB, with a phase and ±3 taps of timing error in each."""
    tones = np.fft.fftfreq(64)
    gains = rng.standard_normal((count, 12, 2)) @ [1, 1j] * np.exp(-np.arange(12) / 8)
    channel = gains @ np.exp(-2j * np.pi * np.outer(20 + np.arange(12), tones))
    for _ in range(2):
        errors = np.outer(rng.uniform(-3, 3, count), tones) + rng.random((count, 1))
        noise = rng.standard_normal((count, 64, 2)) @ [1, 1j] * channel.std() / 25
        yield np.fft.ifft(channel * np.exp(-2j * np.pi * errors) + noise)


def test_taps_are_noted_and_the_flag_transforms_them(read, write):
    taps, _ = jittering_taps(40, write.rng)
    assert "--domain taps" in read(saved(np.save, taps)).notes[0]
    taps[:, 50] = 0
    tones = np.arange(-32, 32)
    expected = taps @ np.exp(-2j * np.pi * np.outer(np.arange(64), tones) / 64) / 8
    for content in (saved(np.save, taps), table(taps)):
        recording = read(content, domain="taps", tones_in="columns")
        assert_array_equal(recording.tones, tones)
        assert_allclose(recording.csi, expected, atol=1e-9)
    assert not read(saved(np.save, expected)).notes
    with pytest.raises(InputError, match="needs complex taps"):
        read(saved(np.save, abs(taps)), domain="taps")


def test_the_advice_for_a_line_for_each_tap_reads_it(read, write):
    taps = write.csi(3, 64)
    with pytest.raises(
        InputError, match="each sounding on one line, as complex values, and pass --domain taps"
    ):
        read("".join("taps\n" + table(row.view(float).reshape(-1, 2)) for row in taps), side=0)
    assert_allclose(
        np.fft.ifft(np.fft.ifftshift(read(table(taps), domain="taps").csi, 1), norm="ortho"), taps
    )


@pytest.mark.long
@pytest.mark.statistical
def test_taps_that_jitter_give_key(read, write):
    alice, bob = (read(saved(np.save, taps), domain="taps").csi for taps in jittering_taps(1500, write.rng))
    assert distill(alice, bob).key_bits > 10_000


@pytest.mark.parametrize("form", ["npy", "mat", pytest.param("csv", marks=pytest.mark.long)])
def test_the_advice_for_a_5g_band_reads_it(read, write, form):
    csi = write.csi(5, 3276)
    content = {
        "npy": lambda: saved(np.save, csi),
        "mat": lambda: saved(scipy.io.savemat, {"H": csi}),
        "csv": lambda: table(np.c_[:5, abs(csi)], f"seq,{','.join(f'sc{k}' for k in range(3276))}\n"),
    }[form]()
    with pytest.raises(InputError, match="3,276 tones") as refusal:
        read(content)
    columns = re.search(r"--columns (\S*\d)", str(refusal.value))[1]
    assert_allclose(read(content, columns=columns).csi, (abs(csi) if form == "csv" else csi)[:, ::2])
