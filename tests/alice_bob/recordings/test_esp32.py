import base64
import textwrap

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from alice_bob.errors import InputError
from tests.alice_bob.recordings.writers import LEGACY, MAC


@pytest.mark.parametrize(
    ("size", "tones", "fft"),
    [
        (64, LEGACY, False),
        (128, np.r_[-58:-1, 2:59], False),
        (57, np.r_[-28:0, 1:29], False),
        (53, LEGACY, True),
        (117, np.r_[-58:-1, 2:59], False),
        (256, np.r_[-122:-1, 2:123], False),
    ],
)
def test_layouts(write, read, size, tones, fft):
    csi = write.csi(3, len(tones))
    recording = read("".join(write.esp_csi(write.esp32_list(csi[k], tones, size, fft), k) for k in range(3)))
    assert_array_equal(recording.tones, tones)
    assert_array_equal(recording.csi, csi)
    assert recording.time == pytest.approx([0.001, 0.002, 0.003])


CSI_TOOL_HEADER = (
    "type,role,mac,rssi,rate,sig_mode,mcs,bandwidth,smoothing,not_sounding,aggregation,stbc,fec_coding,sgi,"
    "noise_floor,ampdu_cnt,channel,secondary_channel,local_timestamp,ant,sig_len,rx_state,real_time_set,"
    "real_timestamp,len,CSI_DATA"
)


@pytest.mark.parametrize("header", ["", CSI_TOOL_HEADER + "\n", CSI_TOOL_HEADER + ",timestamp\n"])
def test_csi_tool_in_fft_order_drops_the_first_word(write, read, header):
    csi = write.csi(3, 52)
    lines = [
        f"CSI_DATA,STA,3C:71:BF:00:00:01,-73,11,1,0,0,1,1,0,0,0,0,-93,0,1,0,{k},0,101,0,0,80.3,384,"
        f"[{write.esp32_list([99, *csi[k]], [0, *LEGACY], fft=True, separator=' ')} ],{1.7e9 + k}\n"
        for k in range(3)
    ]
    recording = read(header + "".join(lines))
    assert_array_equal(recording.tones, LEGACY[LEGACY != 1])
    assert_array_equal(recording.csi, csi[:, LEGACY != 1])
    assert recording.seq is None
    assert recording.time.tolist() == [1.7e9, 1.7e9 + 1, 1.7e9 + 2]


def test_a_serial_log_with_everything_in_it(write, read):
    csi = write.csi(6, 52)
    rows = [write.esp_csi(write.esp32_list(csi[k], LEGACY), k) for k in range(6)]
    log = (
        b"\xf3\x01\x8e\x02ets Jun  8 2016 00:22:57\r\n\x1b[0;32mI (31) boot: 1, 2, 3\x1b[0m\r\n"
        + (
            f"\x1b[0m{rows[0]}{rows[1]}{rows[1]}{rows[2][:150]}{rows[3]}"
            + write.esp_csi(",".join("1" * 90), 9)
            + rows[4]
            + rows[5][:200]
        ).encode()
    )
    recording = read(log)
    assert_array_equal(recording.csi, csi[[0, 1, 3, 4]])
    assert recording.seq.tolist() == [0, 1, 3, 4]
    assert recording.skipped == {
        "line that is not data": 2,
        "repeated sequence number": 1,
        "damaged record": 1,
        "record of another length or layout": 1,
        "cut-off last record": 1,
    }


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("ts,type,data\n", '{t},CSI,"{list}"\n'),
        ("ts;type;data\n", "{t};CSI;{list}\n"),
        ("", "{t},[{list}]\n"),
        ("", "{t},{list}\n"),
    ],
)
def test_buffers_without_a_tag(write, read, header, row):
    csi = write.csi(9, 52)
    rows = [row.format(t=1.7e9 + k / 8, list=write.esp32_list(csi[k], LEGACY)) for k in range(9)]
    recording = read(header + "".join(rows))
    assert_array_equal(recording.csi, csi)
    assert_array_equal(recording.time, 1.7e9 + np.arange(9) / 8)


def numbers_of(text):
    return [int(item) for item in text.split(",")]


def test_a_first_word_that_is_csi_is_kept(write, read):
    csi = write.csi(3, 52)
    assert_array_equal(
        read("".join(write.esp_csi(write.esp32_list(csi[k], LEGACY, fft=True), k) for k in range(3))).csi, csi
    )


@pytest.mark.parametrize("fft", [False, True])
@pytest.mark.parametrize(("declared", "count"), [(128, 64), (256, 128), (384, 192), (384, 64)])
@pytest.mark.parametrize("digits", [0, 2])
def test_amplitude_mode(write, read, fft, declared, count, digits):
    amplitudes = np.round(write.rng.uniform(1, 170, (4, 52)), digits)
    buffer = np.zeros((4, 64))
    buffer[:, (LEGACY + 32 * (not fft)) % 64] = amplitudes
    rows = np.tile(buffer, 3)[:, :count].astype(float if digits else int)
    recording = read("".join(write.csi_tool(row, declared, k) for k, row in enumerate(rows)))
    assert_array_equal(recording.csi, amplitudes.astype(np.float32))
    assert_array_equal(recording.tones, LEGACY)


def test_a_log_that_has_been_through_a_spreadsheet(write, read):
    amplitudes = write.rng.integers(1, 90, (9, 52))
    rows = np.zeros((9, 64), int)
    rows[:, LEGACY + 32] = amplitudes
    header = CSI_TOOL_HEADER.replace("local_timestamp", "Local Timestamp").split(",")[1:]
    cells = [write.csi_tool(row, 128, k).strip().split(",")[1:] for k, row in enumerate(rows)]
    for k, row in enumerate(cells):
        row[17] = f"{10_000 * k:,}"
    recording = read(write.xlsx(Log=[header, *cells]))
    assert_array_equal(recording.csi, amplitudes)
    assert recording.time == pytest.approx(np.arange(9) / 100)


def test_phase_mode_is_refused_by_name(write, read):
    with pytest.raises(InputError, match="phase mode"):
        read("".join(write.csi_tool(write.rng.integers(-3, 4, 128), 256, k) for k in range(4)))


def test_bytes_printed_without_a_sign(write, read):
    csi = write.csi(3, 52, limit=40)
    rows = [np.array(numbers_of(write.esp32_list(row, LEGACY))) % 256 for row in csi]
    assert_array_equal(read("".join(write.csi_tool(row, 384, k) for k, row in enumerate(rows))).csi, csi)


def test_twelve_bit_buffers_raw_and_decoded(write, read):
    csi = write.csi(5, 26, limit=2048)
    csi[2, 13] = 7  # a zero where an 8-bit buffer has its null tone
    parts = np.stack([csi.imag, csi.real], axis=-1).reshape(5, 52).astype(int)
    raw = np.c_[(parts & 0xFFF).astype("<u2").view(np.int8), np.zeros((5, 2), int)]
    for rows in (raw, parts):
        recording = read("".join(write.esp_csi(",".join(map(str, row)), k) for k, row in enumerate(rows)))
        assert_array_equal(recording.csi, csi)
        assert_array_equal(recording.tones, LEGACY[LEGACY % 2 == 0])


RADAR_HEADER = (
    "type,sequence,timestamp,taget_seq,taget,mac,rssi,rate,sig_mode,mcs,bandwidth,smoothing,not_sounding,"
    "aggregation,stbc,fec_coding,sgi,noise_floor,ampdu_cnt,channel,secondary_channel,local_timestamp,ant,sig_len,"
    "rx_state,agc_gain,fft_gain,len,first_word,data\n"
)


@pytest.mark.parametrize("header", [RADAR_HEADER, ""], ids=["header", "none"])
@pytest.mark.parametrize("encoded", [False, True])
@pytest.mark.parametrize(("length", "tones"), [(104, 52), (216, 52), (552, 52), (112, 56), (484, 242)])
def test_esp_radar(write, read, header, encoded, length, tones):
    rows = write.rng.integers(1, 90, (4, length)) * write.rng.choice([-1, 1], (4, length))
    lists = [
        base64.b64encode(row.astype(np.int8)).decode() if encoded else f'"{row.tolist()}"' for row in rows
    ]
    lines = [
        f"CSI_DATA,{k},{5000 + 10 * k},0,unknown,{MAC},-48,{'0,' * 14}{5_000_000 + 10_000 * k},0,90,0,20,4,"
        f"{length},0,{lists[k]}\nRADAR_DADA,{k},5000,0.1,0.1,0.1,0,0.1,0.1,0.1,0\n"
        for k in range(4)
    ]
    recording = read(header + "".join(lines))
    assert_array_equal(recording.csi, (rows[:, 1::2] + 1j * rows[:, 0::2])[:, :tones])
    broken = [piece for line in "".join(lines).splitlines() for piece in BREAKS["anywhere"](line, 80)]
    assert_array_equal(read("\n".join(broken)).csi, recording.csi)
    assert (recording.seq.tolist(), recording.time.tolist()) == (
        [0, 1, 2, 3],
        pytest.approx([5, 5.01, 5.02, 5.03]),
    )


@pytest.mark.parametrize(
    ("form", "options"),
    [
        ("esp_rs_text", {}),
        ("esp_rs_text", {"hexadecimal": True}),
        ("esp_rs_list", {}),
        ("esp_rs_list", {"fields": 11, "tail": ""}),
        ("esp_rs_list", {"fields": 14}),
    ],
)
def test_esp_csi_rs(write, read, form, options):
    csi = write.csi(30, 52)
    csi[7] = 17 + 18j  # in hexadecimal, neither a letter nor a sign
    lines = [getattr(write, form)(write.esp32_list(csi[k], LEGACY), k, **options) for k in range(30)]
    lines[9] = lines[9][:-150] + "\n"
    recording = read("ESP-CSI-CLI/1.0\n> start\n" + "".join(lines))
    kept = np.delete(np.arange(30), 9)
    assert_array_equal(recording.csi, csi[kept])
    assert_array_equal(recording.seq, kept)
    assert recording.time == pytest.approx((kept + 1) / 1000)
    assert recording.skipped == {"line that is not data": 2, "damaged record": 1}


BREAKS = {
    "anywhere": lambda line, width: [line[at : at + width] for at in range(0, len(line), width)],
    "trimmed": lambda line, width: [line[at : at + width].rstrip() for at in range(0, len(line), width)],
    "between words": lambda line, width: textwrap.wrap(line, width, break_on_hyphens=False),
}


@pytest.mark.long_except("csi_tool-anywhere-120", "esp_rs_list-anywhere-237")
@pytest.mark.parametrize(
    ("form", "how", "width"),
    [
        *(("csi_tool", how, 120) for how in BREAKS),
        *(
            (form, "anywhere", width)
            for form in ("csi_tool", "esp_csi", "esp_rs_list")
            for width in (60, 80, 237)
        ),
    ],
)
def test_lines_broken_by_a_terminal(write, read, batches, form, how, width):
    csi = write.csi(40, 52, limit=30)
    lists = [write.esp32_list(row, LEGACY) for row in csi]
    if form == "csi_tool":
        lines = [
            write.csi_tool(numbers_of(each), 384, k)[:-1] + f",{1.7e9 + k}" for k, each in enumerate(lists)
        ]
    else:
        lines = [getattr(write, form)(each, k).rstrip() for k, each in enumerate(lists)]
    whole = read("\n".join(lines))
    pieces = [piece + "\r\n" for line in lines for piece in BREAKS[how](line, width)]
    recording = read("".join(pieces).encode("utf-16"))
    assert_array_equal(recording.csi, csi)
    assert_array_equal(recording.time, whole.time)
    assert_array_equal(np.concatenate([part.csi for part in batches(map(str.encode, pieces))]), csi)


@pytest.mark.parametrize("fft", [False, True])
@pytest.mark.parametrize(
    "row",
    ["probe:,{k},128,-46,-94,0,{list}", "{k} {t} -46 0 0 {list}", "CSI_DATA,{k},{t},-46,{list},{list},0,6"],
)
def test_a_buffer_as_plain_columns_among_status_fields(write, read, fft, row):
    csi, seq = write.csi(12, 52), np.r_[3:9, 10:16]
    lists = [
        write.esp32_list(values, LEGACY, fft=fft, separator="," if "," in row else " ") for values in csi
    ]
    recording = read(
        "".join(row.format(k=k, t=10_000 * k, list=each) + "\n" for k, each in zip(seq, lists, strict=True))
    )
    assert_array_equal(recording.csi, csi)
    assert_array_equal(recording.seq, seq)
    assert "{t}" not in row or recording.time == pytest.approx(seq / 100)


def test_other_buffers_as_plain_columns(write, read):
    csi, amplitudes = write.csi(9, 52), np.zeros((9, 64), int)
    amplitudes[:, LEGACY] = np.abs(csi)
    packed = np.stack([csi.imag, csi.real], axis=-1).reshape(9, 104).astype(int)
    for rows, length, expected in ((amplitudes, 128, np.abs(csi).astype(int)), (packed, 104, csi)):
        lines = [
            f"{k},{length},{-40 - k % 3},-94,0,{','.join(map(str, row))}\n" for k, row in enumerate(rows)
        ]
        lines[4] = lines[4][:-1] + "j\n"
        recording = read("".join(lines))
        assert_array_equal(recording.csi, np.delete(expected, 4, axis=0))
        assert_array_equal(recording.tones, LEGACY)
    unknown = read(
        "".join(f"{k},7,{','.join(map(str, row))}\n" for k, row in enumerate(packed)), tones_in="columns"
    )
    assert any("Column 2 never changes" in note for note in unknown.notes)


@pytest.mark.parametrize(("edge", "later_fields"), [(26, 0), (26, 56), (28, 0)])
def test_a_packed_buffer_that_opens_with_a_null_is_in_fft_order(write, read, edge, later_fields):
    tones = np.r_[-edge:0, 1:edge]
    csi = write.csi(4, len(tones))
    lists = [write.esp32_list(row, tones, 2 * edge, fft=True) + ",3,4" * later_fields for row in csi]
    recording = read("".join(write.esp_csi(numbers, seq) for seq, numbers in enumerate(lists)))
    assert_array_equal(recording.csi, csi)
    assert_array_equal(recording.tones, tones)


def test_an_untagged_buffer_without_null_tones_is_known_by_its_length_field(write, read):
    csi = write.csi(4, 52)
    lines = [
        f'{seq},{MAC},104,"[{write.esp32_list(row, range(-26, 26), 52)}]"\n' for seq, row in enumerate(csi)
    ]
    assert_array_equal(read("seq,mac,len,data\n" + "".join(lines)).csi, csi)
