import numpy as np
import pytest
from numpy.testing import assert_array_equal

LEGACY = np.r_[-26:0, 1:27]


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
