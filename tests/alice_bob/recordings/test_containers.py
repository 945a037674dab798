"""MATLAB's cells and -v7.3, HDF5, and spreadsheets."""

import datetime
import io
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from alice_bob.errors import InputError


def mat5(**variables):
    file = io.BytesIO()
    cells = {name: np.fromiter(value, object) for name, value in variables.items() if isinstance(value, list)}
    scipy.io.savemat(file, variables | cells, do_compression=True)
    return file.getvalue()


@pytest.fixture(params=["-v7", "-v7.3"])
def mat(request, write):
    return mat5 if request.param == "-v7" else write.mat73


def test_a_cell_array_of_structures_as_the_intel_tool_makes(write, read, mat):
    csi = write.csi(6, 30, 3, 2)
    trace = [
        {
            "timestamp_low": (2**32 - 15_000 + 10_000 * k) % 2**32,
            "Nrx": 3,
            "Ntx": 2,
            "rssi_a": 40,
            "rssi_b": 38,
            "csi": each.T,
        }
        for k, each in enumerate(csi)
    ]
    trace[4] = np.zeros((0, 0))
    data, kept = mat(csi_trace=trace, room="lab"), [0, 1, 2, 3, 5]
    recording = read(data)
    assert_array_equal(recording.csi, csi[kept, :, 0, 0])
    assert recording.time - recording.time[0] == pytest.approx(np.array(kept) / 100)
    assert_array_equal(read(data, antenna="all", variable="csi_trace").csi, csi[kept])


def test_cells_of_plain_arrays(write, read, mat):
    csi = write.csi(2, 70, 30)
    assert_array_equal(read(mat(H=list(csi[0]))).csi, csi[0])
    assert_array_equal(read(mat(both=list(csi)), variable="both.1,both.2", side=1).csi, csi[1])


def test_an_array_of_structures(write, read):
    packets = np.array(
        [(k + 3, each) for k, each in enumerate(write.csi(4, 2, 1, 56))], [("seq", "O"), ("csi", "O")]
    )
    recording = read(mat5(log=packets), antenna=1)
    assert_array_equal(recording.csi, [each[1, 0] for each in packets["csi"]])
    assert recording.seq.tolist() == [3, 4, 5, 6]


def test_v73_axes_and_structures(write, read):
    csi = write.csi(40, 30, 3, 2)
    recording = read(write.mat73(run={"H": csi, "seq": np.arange(40) + 3, "note": "walking"}), antenna="all")
    assert_array_equal(recording.csi, csi)
    assert (recording.format, recording.seq[0]) == ("mat", 3)


def hdf5(fill):
    file = io.BytesIO()
    with h5py.File(file, "w") as root:
        fill(root)
    return file.getvalue()


def test_hdf5_reads_nothing_outside_the_file(write, read, tmp_path):
    csi, other, raw = write.csi(9, 8), tmp_path / "other.h5", tmp_path / "raw"
    other.write_bytes(hdf5(lambda root: root.create_dataset("csi", data=2 * csi)))
    raw.write_bytes(bytes(range(40)))

    def fill(root):
        root["run/H"], root["run/again"], root["csi"] = csi, root, h5py.ExternalLink(other, "csi")
        root.create_dataset("data", (5, 8), "u1", external=[(raw, 0, 40)])

    assert_array_equal(read(hdf5(fill)).csi, csi)


def test_an_hdf5_array_past_the_limit_is_never_loaded(read):
    with pytest.raises(InputError, match="limit"):
        read(hdf5(lambda root: root.create_dataset("csi", (2**24, 52), "f8", chunks=True)))


def test_a_workbook(write, read):
    start, rssi = datetime.datetime(2024, 2, 29, 23, 59, 59), [-61.5, -63.25, -60, -72.75, -66]
    rows = [(7 + k, start + datetime.timedelta(seconds=k / 2), value) for k, value in enumerate(rssi)]
    table = [("Field trial",), (), ("seq", "time", "RSSI (dBm)", "remark"), *rows]
    recording = read(write.xlsx(Notes=[("Room", 4)], Data=table, Empty=[]))
    assert (recording.format, recording.csi[:, 0].tolist(), recording.seq[0]) == ("xlsx", rssi, 7)
    assert np.diff(recording.time) == pytest.approx([0.5] * 4)
    sides = write.xlsx(Bob=table[:-1], Alice=table)
    assert [len(read(sides, side).csi) for side in (0, 1)] == [5, 4]


def rewritten(data, old, new):
    file = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(data)) as source,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as target,
    ):
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return file.getvalue()


@pytest.mark.long
@pytest.mark.parametrize(
    ("new", "cause"),
    [
        (b" " * 2**23 + b"</sheetData>", "unpack"),
        (
            b"".join(b'<row r="%d"><c r="XFD%d"><v>1</v></c></row>' % (k, k) for k in range(5, 500))
            + b"</sheetData>",
            "spread",
        ),
        (b'<row r="2000000000"/></sheetData>', "spread"),
        (b"<", "damaged"),
    ],
    ids=["bomb", "far right", "far down", "broken"],
)
def test_a_workbook_past_the_limits(write, read, new, cause):
    with pytest.raises(InputError, match=cause):
        read(rewritten(write.xlsx(Data=[(-61,), (-62,)]), b"</sheetData>", new))
