"""Files that could be misread are refused, and each flag that a refusal names cures it."""

import argparse
import io
import re

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy.signal import lfilter

from alice_bob.errors import InputError
from alice_bob.recordings import ReadOptions, read_eve, read_pair
from tests.alice_bob.recordings.writers import LEGACY, Write

WRITE = Write()
RSSI = WRITE.rng.integers(-80, -40, (40, 4))


def table(rows, header=""):
    return header + "".join(",".join(map(str, row)) + "\n" for row in rows)


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def joined(kind, count=12):
    head, records = WRITE.capture(kind, count)
    return head + b"".join(records)


# The file, the options that it is refused under, and values for the flags that the refusal gives none for.
REFUSALS = {
    "two bare columns": (table(RSSI[:, :2]), {}, {}),
    "two columns after a counter": (table(np.c_[:40, RSSI[:, :2]]), {}, {}),
    "two halves": (table(RSSI), {"sides": 2}, {}),
    "named columns": (table(RSSI[:, :2], "alice,bob\n"), {}, {"columns": "bob"}),
    "named arrays": (saved(np.savez, alice=RSSI, bob=RSSI), {}, {"variable": "bob"}),
    "two arrays given": (saved(np.savez, x=RSSI, y=RSSI), {"variable": "x,y"}, {"variable": "x"}),
    "stacked sides": (saved(np.save, [RSSI, RSSI]), {}, {}),
    "several arrays": (saved(scipy.io.savemat, {"x": RSSI, "y": RSSI}), {}, {"variable": "y"}),
    "oddly named array": (saved(np.savez, snr=RSSI), {}, {"variable": "snr"}),
    "no array": (saved(scipy.io.savemat, {"csi": "text"}), {}, {}),
    "several sheets": (WRITE.xlsx(one=RSSI.tolist(), two=RSSI.tolist()), {}, {"variable": "two"}),
    "several families": (table(RSSI[:, :2], "left,right\n"), {"side": 0}, {"columns": "left"}),
    "several antennas": (table(RSSI, "rx0_sc0,rx0_sc1,rx1_sc0,rx1_sc1\n"), {"side": 0}, {"columns": "rx1*"}),
    "half of each value": (table(RSSI[:, :3], "re0,re1,re2\n"), {}, {"columns": "re*"}),
    "either way": (table(RSSI.T[:3] / 7), {}, {}),
    "three axes": (saved(np.save, RSSI.reshape(10, 8, 2)), {"side": 0}, {}),
    "a long row": (saved(np.save, np.ones((3, 2049))), {}, {}),
    "too large either way": (saved(np.save, np.ones((2049, 2049), "i1")), {}, {}),
    "thousands or decimals": ("seq;h\n1;7,654\n2;8,765\n", {}, {}),
    "a header that is too short": (table(RSSI, "seq,rssi\n"), {}, {}),
    "unnamed chip": (WRITE.pcap_header() + WRITE.nexmon(WRITE.rng.bytes(256), chip=0x77), {}, {}),
    "absent antenna": (joined("intel5300"), {"antenna": (2, 2)}, {}),
    "absent antenna of an array": (saved(np.save, RSSI.reshape(5, 8, 2, 2)), {"antenna": (2, 2)}, {}),
    "absent sender": (joined("atheros"), {"transmitter": "02:00:00:00:00:09"}, {}),
    "a few numbers in a log": (
        "".join(f"step {k} is done\nwaiting for it\n" + "3, 14, 15\n" * (k % 4 == 0) for k in range(20)),
        {},
        {},
    ),
    "mostly noise": (joined("intel5300", 3) + WRITE.rng.bytes(9000), {}, {}),
    "mostly unknown buffers": (joined("esp32", 3) + 12 * WRITE.esp_csi(",".join("1" * 90)).encode(), {}, {}),
    "no format": (WRITE.rng.bytes(9000), {}, {}),
    "prose": ("nothing to see\n" * 9, {}, {}),
}


@pytest.mark.parametrize(("content", "options", "values"), REFUSALS.values(), ids=REFUSALS)
def test_each_flag_that_a_refusal_names_cures_it(read, content, options, values):
    with pytest.raises(InputError) as refusal:
        read(content, **options)
    message = str(refusal.value).split(": ", 1)[1]
    # `--a 1 and --b` is one cure.
    for first, flag, value in re.findall(r"(--sides 1 and )?--([a-z-]+)(?: ([-\w:]+(?:,\d)?))?", message):
        name = flag.replace("-", "_")
        if not value and name not in values:
            value = re.search(rf"as in --{flag} (\S*\w)", message)[1]
        cure = {name: values.get(name, value)} | ({"sides": 1} if "--sides 1 and" in message or first else {})
        assert len(read(content, **(options | cure)).csi), cure


def test_sides_2_is_offered_only_where_it_works_and_leaves_eves_file_whole(tmp_path):
    even, odd = tmp_path / "even.csv", tmp_path / "odd.csv"
    even.write_text(table(RSSI))
    odd.write_text(table(RSSI[:, :3]))
    for path in (even, odd):
        with pytest.raises(InputError, match="only one side") as refusal:
            read_pair(path, None)
        assert ("--sides 2" in str(refusal.value)) == (path == even)
    assert_array_equal(read_pair(even, None, ReadOptions(sides=2))[1].csi, RSSI[:, 2:])
    assert_array_equal(read_eve(argparse.Namespace(eve=even, sides=2)).csi, RSSI)


@pytest.mark.parametrize(("taps", "separator"), [(64, ", "), (1016, ","), (128, " ")])
def test_a_line_for_each_tap_is_refused_by_name(write, read, taps, separator):
    lines = [
        ["taps follow", *(f"{v.real:.0f}{separator}{v.imag:.0f}" for v in row)] for row in write.csi(3, taps)
    ]
    with pytest.raises(InputError, match=f"one line a tap.* {taps:,} lines"):
        read("\n".join(line for block in lines for line in block), side=0)


def test_a_table_broken_by_a_terminal_is_refused_by_name(write, read):
    lines = table(np.round(write.rng.uniform(10, 99, (30, 52)), 2)).splitlines()
    with pytest.raises(InputError, match="broken at 120"):
        read("".join(line[at : at + 120] + "\n" for line in lines for at in range(0, len(line), 120)))


@pytest.mark.parametrize(("memory", "width"), [(0, 200), (0, 100), (0.9, 200), (0.9, 10), (0.99, 64)])
def test_one_series_stored_many_values_to_a_line(write, read, memory, width):
    series = np.round(
        5 * lfilter([np.sqrt(1 - memory**2)], [1, -memory], write.rng.standard_normal(120 * width - 3)) - 60
    )
    recording = read(table(series[at : at + width].astype(int) for at in range(0, len(series), width)))
    assert_array_equal(recording.csi[:, 0], series)
    assert "one series" in recording.notes[0]


def test_a_series_can_be_named_and_a_header_rules_one_out(write, read):
    values = write.rng.integers(-80, -40, (120, 100))
    assert_array_equal(read(table(values[:3] / 4), tones_in="none").csi[:, 0], values[:3].ravel() / 4)
    assert_array_equal(read(table([[f"sc{k}" for k in range(100)], *values])).csi, values)


@pytest.mark.parametrize("memory", [0, 0.9, 0.999])
@pytest.mark.parametrize("tones", [np.arange(3), np.arange(10), LEGACY, np.arange(100)], ids=len)
def test_tones_in_decibels_are_not_a_series(write, read, memory, tones):
    csi = lfilter([np.sqrt(1 - memory**2)], [1, -memory], write.channel(400, tones, level=1000), axis=0)[
        -150:
    ]
    levels = np.round(20 * np.log10(np.abs(csi)) - 120).astype(int)
    assert_array_equal(read(table(levels)).csi, levels)


EMPTY_BOB = {
    "empty column": (
        table(([k, level, ""] for k, level in enumerate(RSSI[:, 0])), "time,rssi_alice,rssi_bob\n"),
        {},
    ),
    "chosen columns": (table(([level, "lost"] for level in RSSI[:, 0]), "alice,bob\n"), {"columns": "1-2"}),
    "column of text": (
        table(([k, level, "lost"] for k, level in enumerate(RSSI[:, 0])), "seq,rssi_a,rssi_b\n"),
        {},
    ),
    "empty sheet": (WRITE.xlsx(alice=RSSI.tolist(), bob=[["rssi"]]), {}),
    "empty array": (saved(scipy.io.savemat, {"alice": RSSI, "bob": []}), {}),
}


@pytest.mark.parametrize(("content", "options"), EMPTY_BOB.values(), ids=EMPTY_BOB)
def test_bob_is_never_given_alices_values(read, content, options):
    assert_array_equal(read(content, "alice", **options).csi[:, 0], RSSI[:, 0])
    with pytest.raises(InputError, match=r"Bob's values|no soundings"):
        read(content, "bob", **options)
