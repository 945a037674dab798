import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from alice_bob.errors import InputError

RSSI = [-61.5, -63.25, -60.5, -72.75]
PLAIN = "seq,rssi\n" + "".join(f"{7 + k},{value}\n" for k, value in enumerate(RSSI))


def table(rows, header=None):
    return "".join(",".join(map(str, row)) + "\n" for row in ([header] if header else []) + list(rows))


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.encode("utf-16-le"),
        ("Mesure à 5 GHz\n" + PLAIN).encode("cp1252"),
        PLAIN.replace("\n", "\r"),
        PLAIN.rstrip(),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "  "),
        PLAIN.replace(",", ", ").replace("\n", ",\n") + ",,\n",
        PLAIN.replace("-", "−"),
        PLAIN.replace("-", "(").replace("5\n", "5)\n"),
        PLAIN.replace("5\n", "5 dBm\n"),
        "sep=,\nField trial,\nRows,4\n\n" + PLAIN.replace("rssi", "RSSI (dBm)\n-,dBm"),
        "# " + PLAIN,
        "```csv\n" + PLAIN + "```\n",
        '"' + PLAIN.replace(",", '","').replace("\n", '"\n"')[:-1],
        table([(value, "x", 3 * k, 7 + k) for k, value in enumerate(RSSI)], ["rssi", "note", "volts", "seq"]),
        PLAIN.removeprefix("seq,rssi\n"),
    ],
)
def test_ways_of_writing_one_table(read, content):
    recording = read(content)
    assert recording.csi.tolist() == [[value] for value in RSSI]
    assert recording.seq.tolist() == [7, 8, 9, 10]


@pytest.mark.parametrize("form", ["{0.real}{0.imag:+}j", "({0.real}{0.imag:+}j)", "{0.real} + {0.imag}i"])
def test_complex_cells(write, read, form):
    csi = write.csi(9, 5) / 4
    assert_array_equal(read(table([[form.format(value) for value in row] for row in csi])).csi, csi)


def test_complex_values_in_two_columns(write, read):
    csi = write.csi(9, 3)
    split = table(np.c_[csi.imag, csi.real], [f"{part}_{k}" for part in ("im", "re") for k in (-2, 1, 3)])
    assert_array_equal(read(split).csi, csi)
    assert read(split).tones.tolist() == [-2, 1, 3]
    polar = table(
        np.c_[abs(csi), np.angle(csi)], [f"{part}{k}" for part in ("amp", "phase") for k in range(3)]
    )
    assert_allclose(read(polar).csi, csi)
    bare = table(csi.view(float))
    assert_array_equal(read(bare, values="re-im").csi, csi)
    assert_array_equal(read(bare, values="im-re").csi, 1j * csi.conj())
    assert "--values" in read(bare).notes[0]


def test_headers_of_numbers_and_an_index_column_are_not_soundings(write, read):
    values = write.rng.uniform(1, 9, (6, 52))
    pandas = read(table([(k, *row) for k, row in enumerate(values)], ["", *range(52)]))
    assert_array_equal(pandas.csi, values)
    assert pandas.seq is None
    assert pandas.tones.tolist() == [*range(-26, 0), *range(1, 27)]
    shuffled = sorted(range(52), key=str)
    assert_array_equal(read(table(values[:, shuffled], [f"sc{k}" for k in shuffled])).csi, values)
    listed = table([(k, f'"{row.tolist()}"') for k, row in enumerate(values)], ["seq", "csi"])
    assert_array_equal(read(listed).csi, values)
    assert (read(listed).skipped, read(listed).notes) == ({}, [])
    assert_array_equal(read(table(values, [2412 + 0.3125 * k for k in range(52)])).csi, values)
    assert_array_equal(read(table(np.c_[[-60, -61] * 3, values])).csi, values)


def test_tones_as_rows(write, read):
    values = write.rng.uniform(1, 9, (70, 30))
    assert_array_equal(read(table(values.T)).csi, values)
    assert_array_equal(read("Trial" + "," * 69 + "\n" + table(values.T)).csi, values)
    assert_array_equal(read(table(values.T, [f"sample_{k}" for k in range(70)])).csi, values)
    numbered = read(table([(k - 15, *row) for k, row in enumerate(values.T)], ["tone", *range(70)]))
    assert_array_equal(numbered.csi, values)
    assert numbered.tones.tolist() == list(range(-15, 15))
    series = read(table([("seq", 3, 4, 6, 7), ("alice", *RSSI), ("bob", *RSSI[::-1])]), side=1)
    assert (series.seq.tolist(), series.csi[:, 0].tolist()) == ([3, 4, 6, 7], RSSI[::-1])
    with pytest.raises(InputError, match="--tones-in"):
        read(table(values.T[:7]))
    assert_array_equal(read(table(values.T[:7]), tones_in="rows").csi, values[:, :7])


@pytest.mark.parametrize("header", [None, ["alice", "bob"], ["rssi_a", "rssi_b"], ["rssi1", "rssi2"]])
def test_both_sides_are_never_handed_out_whole(read, header):
    content = table(zip(RSSI, RSSI[::-1], strict=True), header)
    assert read(content, side=0).csi.tolist() == [[value] for value in RSSI]
    assert read(content, side=1).csi.tolist() == [[value] for value in RSSI[::-1]]
    with pytest.raises(InputError, match="both sides"):
        read(content)
    assert read(content, columns="2").csi[:, 0].tolist() == RSSI[::-1]


def test_a_row_lost_on_one_side_keeps_the_sides_aligned(read):
    content = "eve,bob,alice\n-1,-50,-51\n-2,n/a,-55\n-3,-58,-57\n"
    assert read(content, side=0).seq.tolist() == [0, 1, 2]
    assert read(content, side=1).seq.tolist() == [0, 2]


def test_rows_that_name_their_side(read):
    rows = [(k, side, -50 - 3 * k - len(side)) for k in range(120) for side in ("alice", "bob")]
    assert read(table(rows, ["seq", "node", "rssi"]), side=1).csi[:2, 0].tolist() == [-53, -56]
    with pytest.raises(InputError, match="file of its own"):
        read(table(rows[::2] + rows[1::2], ["seq", "node", "rssi"]), side=1)


def test_bad_rows_are_counted_and_keep_their_row_numbers(read):
    recording = read("h0,h1,h2,h3\n1.5,2,0,3\n4,5\nreboot\n6,inf,0,7\n0,0,0,0\n8,9,0,1\n2,3")
    assert recording.csi.tolist() == [[1.5, 2, 3], [8, 9, 1]]
    assert (recording.tones.tolist(), recording.rows.tolist()) == ([0, 1, 3], [0, 4])
    assert sorted(recording.skipped.values()) == [1] * 5


def test_a_last_value_cut_short_is_not_believed(read):
    recording = read("seq,rssi\n1,-61\n2,-62\n3,-60\n4,-6")
    assert (len(recording.csi), recording.skipped) == (3, {"cut-off last record": 1})


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("time_ms", [500, 1500, 2500]),
        ("timestamp", [1700000000500, 1700000001500, 1700000002500]),
        ("time", ["2024-02-29T23:59:59Z", "2024-03-01T00:00:00Z", "2024-03-01T01:00:01+01:00"]),
        ("when", ["1/2/2024 11:59:59 PM", "1/3/2024 12:00:00 AM", "1/3/2024 12:00:01 AM"]),
        ("time", [45000.5 + k / 86400 for k in range(3)]),
    ],
)
def test_times_come_out_in_seconds(read, name, times):
    recording = read(table(zip(times, RSSI, strict=False), [name, "rssi"]))
    assert np.diff(recording.time) == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize(
    ("content", "flag", "options", "first"),
    [
        ("seq;h\n1;7,654\n2;8,765\n", "--decimal", {"decimal": "comma"}, 7.654),
        ("-76,54\n-71,25\n-78,5\n", "--decimal", {"decimal": "comma"}, -76.54),
        ("rssi,rssi_remote\n-7654,-5\n-7652,-7\n", "--sides", {"sides": 2, "side": 0}, -7654),
        ("left,right\n7654,5\n7652,7\n", "--columns", {"columns": "LEFT"}, 7654),
        ("rx0_sc0,rx0_sc1,rx1_sc0,rx1_sc1\n1,1,7654,3\n", "--columns", {"columns": "rx1*", "sides": 1}, 7654),
    ],
)
def test_an_ambiguous_table_names_the_flag_and_no_value(read, content, flag, options, first):
    with pytest.raises(InputError, match=flag) as refusal:
        read(content)
    assert "654" not in str(refusal.value).split(": ", 1)[1]
    assert read(content, **options).csi[0, 0] == first


def test_too_many_tones(write, read):
    with pytest.raises(InputError, match="2,048"):
        read(table(write.rng.integers(1, 9, (3, 2049))), tones_in="columns")


def test_an_imaginary_part_may_be_spelt_img(read):
    assert read("real,img\n1,2\n5,6\n").csi.tolist() == [[1 + 2j], [5 + 6j]]
