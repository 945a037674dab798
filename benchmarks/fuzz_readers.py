"""Damaged files for every reader, which may only read or refuse them: python -m benchmarks.fuzz_readers [SECONDS]

HDF5 and the XML of a workbook are parsed by h5py and openpyxl, so here a workbook only has its cells damaged.
"""

import argparse
import gzip
import io
import itertools
import json
import struct
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.io

from alice_bob import InputError, read_recording
from alice_bob.recordings import ReadOptions, follow
from tests.alice_bob.recordings.conftest import Trickle
from tests.alice_bob.recordings.radio import coded, packets, wav
from tests.alice_bob.recordings.writers import LEGACY, STREAMS, Write
from tests.modem import frames as modem_frames

OPTIONS = [
    *[{}] * 8,
    *[{"antenna": "all"}] * 4,
    {"antenna": "1,1"},
    {"sides": 2},
    {"values": "im-re"},
    {"tones_in": "rows"},
    {"tones_in": "none"},
    {"columns": "2-3"},
    {"columns": "1-7:2", "time_column": "2"},
    {"sides": 1},
    {"values": "mag-phase"},
    {"decimal": "comma"},
    {"seq_column": "none", "chip": "4358"},
    {"channel_column": "2"},
    {"domain": "taps"},
    {"sample_rate": 25e6},
]
EDGES = [0, 1, 2, 4, 0x7F, 0x80, 0xFF]
WORDS = [
    b"\n",
    b",",
    b";",
    b"\t",
    b" ",
    b'"',
    b"[",
    b"]",
    b"-",
    b".",
    b"e9",
    b"j",
    b"nan",
    b"CSI_DATA,",
    b"9" * 30,
    b":",
]


def table(rows, header=""):
    return (header + "".join(",".join(map(str, row)) + "\n" for row in rows)).encode()


def saved(save, *arrays, **named):
    file = io.BytesIO()
    save(file, *arrays, **named)
    return file.getvalue()


def samples(write):
    """A sound file of each kind."""
    found = {}
    for kind in [*STREAMS, "pcapng"]:
        head, records = write.capture(kind, 10)
        found[kind] = head + b"".join(records)
    lists = [write.esp32_list(row, LEGACY) for row in write.channel(10, LEGACY)]
    for device, tones in ((0x5300, 30), (0x2100, 52), (0x1234, 8)):
        frames = (write.picoscenes(write.csi(tones, 2, 2), k, k, device, 4) for k in range(4))
        found[f"picoscenes {device:x}"] = b"".join(frames)
    spectra = write.channel(8, np.arange(256), 256, 500)
    packets = (
        write.nexmon(write.int16(spectra[k]) + bytes(4), k // 2, core=k % 2, header="plus") for k in range(8)
    )
    found["nexmon 80 MHz"] = write.pcap_header() + b"".join(packets)
    found["bluetooth paths"] = "".join(
        write.bluetooth(write.csi(4, 3), range(4), k) for k in range(4)
    ).encode()
    found["esp-csi-rs text"] = "".join(
        write.esp_rs_text(each, k, k > 4) for k, each in enumerate(lists)
    ).encode()
    found["esp-csi-rs list"] = "".join(write.esp_rs_list(each, k) for k, each in enumerate(lists)).encode()
    found["esp32 amplitudes"] = "".join(
        write.csi_tool(np.abs(np.array(each.split(","), int)[::2]), 128, k) for k, each in enumerate(lists)
    ).encode()
    found["esp32 12-bit"] = "".join(
        write.esp_csi(",".join(map(str, write.rng.integers(0, 16, 106))), k) for k in range(6)
    ).encode()
    found["esp32 base64"] = b"".join(
        b"CSI_DATA,%d,104,0,%s\n" % (k, b"9P3z" * 34 + b"GQE=") for k in range(6)
    )
    found["esp32 broken"] = b"\n".join(
        found["esp32"][at : at + 80] for at in range(0, len(found["esp32"]), 80)
    )
    found["esp32 columns"] = table((k, 1000 * k, each) for k, each in enumerate(lists[:5]))
    found["tones as rows"] = table(write.rng.integers(1, 99, (30, 40)))
    found["series"] = table(write.rng.integers(-80, -40, (4, 100)))
    found["taps"] = b"".join(b"taps\n" + table(write.rng.integers(-99, 99, (12, 2))) for _ in range(3))
    found["complex"] = table(write.csi(9, 4), "sc-2,sc-1,sc1,sc2\n")
    csi = write.channel(34, np.arange(4))
    polar = np.c_[:34, np.full(34, 360), np.dstack([abs(csi), np.angle(csi)]).reshape(34, -1)].round(2)
    found["polar"] = table(polar)
    parts = ",".join(f"Sub {k} ({part})" for k in range(4) for part in ("Mag", "Pha"))
    found["polar named"] = table(polar, f"Bearing (A),Bearing (B),{parts}\n")
    found["two families"] = table(polar, "time,rssi_local,x0,y0,x1,y1,x2,y2,x3,y3\n")
    found["i and q"] = table(write.rng.integers(-99, 99, (40, 2)))
    found["packed words"] = table(
        np.c_[write.rng.integers(0, 999, (40, 2)), np.zeros((40, 2), int)].reshape(-1, 1)
    )
    found["row a tone"] = table(
        np.c_[*np.divmod(range(40), 8), write.rng.integers(0, 99, 40)], "id,channel,amp\n"
    )
    found["markers"] = table(write.rng.choice([-71, -64, -58, -52, 127], (40, 3)))
    found["ranging"] = "".join(write.ranging(*write.csi(2, 75), k % 2) for k in range(4)).encode()
    found["npy"] = saved(np.save, write.csi(4, 3, 2, 2))
    found["npz"] = saved(np.savez, csi=write.csi(4, 3), seq=np.arange(4), time=np.arange(4.0))
    cells = np.fromiter(({"timestamp_low": k, "Ntx": 2, "csi": write.csi(2, 2, 6)} for k in range(4)), object)
    found["mat cells"] = saved(scipy.io.savemat, {"trace": cells})
    found["mat"] = saved(scipy.io.savemat, {"run": {"H": write.csi(9, 3), "seq": np.arange(9)}})
    hops = write.rng.integers(11, 15, 12)
    found["hopping"] = table(
        np.c_[:12, hops, hops % 2, write.rng.integers(-80, -40, 12)], "seq,ch,ant,rssi\n"
    )
    found["npz hopping"] = saved(np.savez, csi=write.csi(12, 3), channel=hops, antenna=hops.astype(str))
    found["intel5300 longer"] = b"".join(
        write.intel(write.csi(30, 2, 1), extra=struct.pack("<II6sI", 10**9, k, b"sender", k))
        for k in range(9)
    )
    return found | radio_samples()


def radio_samples():
    """Of SigMF, only the metadata. Its samples are those of `sc16`."""
    stream = packets(3)[0]
    found = {name: coded(stream, name) for name in ("sc16", "cf32", "cs8", "cu8")}
    found["modem frames"] = coded(modem_frames(range(2)) / 8, "cf32")
    found["wav"] = wav(coded(packets(3, 25e6)[0], "sc16"), 25e6)
    found["samples as npy"] = saved(np.save, stream)
    captures = [
        {
            "core:sample_start": 1000 * k,
            "core:global_index": 2000 * k,
            "core:header_bytes": 0,
            "core:frequency": 2412e6 + k,
            "core:datetime": f"2026-01-01T00:00:0{3 * k}.000Z",
        }
        for k in range(3)
    ]
    for rate in (20e6, 20.2e6):
        whole = {
            "core:datatype": "ci16_le",
            "core:sample_rate": rate,
            "core:num_channels": 1,
            "core:offset": 0,
        }
        found[f"sigmf {rate:g}"] = json.dumps({"global": whole, "captures": captures}).encode()
    return found


def damaged(data, others, rng):
    data = bytearray(data)
    for _ in range(rng.geometric(0.35)):
        # Headers are near the start, and hold most of the lengths.
        at = int(rng.integers(min(len(data), rng.choice([400, 2**20])) + 1))
        size, other = int(rng.geometric(rng.choice([0.5, 0.01]))), others[rng.integers(len(others))]
        match rng.integers(8):
            case 0 | 1:
                data[at : at + 1] = rng.bytes(1)
            case 2:
                data[at : at + size % 9] = bytes([rng.choice(EDGES)]) * (size % 9)
            case 3:
                del data[at : at + size]
            case 4:
                data[at:at] = data[max(at - size, 0) : at] * int(rng.integers(1, 4))
            case 5:
                data[at : at + rng.integers(2)] = WORDS[rng.integers(len(WORDS))]
            case 6:
                data[at:at] = other[(start := rng.integers(len(other))) : start + size]
            case _:
                del data[rng.integers(len(data) + 1) :]
    return bytes(data)


def check(recording, options):
    """What every caller relies on."""
    count = len(recording.csi)
    sound = (
        recording.csi.ndim == (4 if options.antenna == "all" else 2)
        and recording.csi.shape[1] == len(recording.tones)
        and np.isfinite(recording.csi).all()
        and np.all(np.diff(recording.tones) > 0)
        and np.all(np.diff(recording.rows) > 0)
        and (recording.series is None or len(recording.series) == count)
        and (recording.seq is None or (len(recording.seq) == count and np.all(np.diff(recording.seq) > 0)))
        and (
            recording.time is None or (len(recording.time) == count and np.all(np.diff(recording.time) >= 0))
        )
    )
    if not sound:
        raise ValueError("the recording breaks its own rules")


def attempt(seed, found, write, path):
    """Read one damaged file, whole or as it trickles in."""
    rng = np.random.default_rng(seed)
    data = damaged(list(found.values())[seed % len(found)], list(found.values()), rng)
    options, way = ReadOptions(**OPTIONS[rng.integers(len(OPTIONS))]), rng.random()
    if list(found)[seed % len(found)].startswith("sigmf"):
        path.with_suffix(".sigmf-data").write_bytes(found["sc16"])
        path, way = path.with_suffix(".sigmf-meta"), 0.5
    elif way < 0.05:
        data = (
            damaged(gzip.compress(data, mtime=0), [data or b"0"], rng)
            if way < 0.03
            else gzip.compress(data, mtime=0)
        )
    elif way < 0.07 and data.isascii():
        lines = "".join(c for c in data.decode() if c.isprintable() or c == "\n").splitlines()
        data = write.xlsx(Data=[line.split(",") for line in lines[:12]])
    if way < 0.75:
        path.write_bytes(data)
        check(read_recording(path, options, 0), options)
        return
    size = int(rng.choice([7, 100, 1000]))
    for batch in follow(Trickle(data[at : at + size] for at in range(0, len(data), size)), options, 0):
        check(batch, options)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seconds", type=float, nargs="?", default=600, help="of CPU time")
    parser.add_argument("--first", type=int, default=0, help="the first file's seed, to repeat a fault")
    args, write = parser.parse_args(), Write()
    found, outcomes, faults, slowest = samples(write), Counter(), {}, (0.0, 0)
    warnings.simplefilter("error")
    with tempfile.TemporaryDirectory() as folder:
        begun = time.process_time()
        for seed in itertools.count(args.first):
            if (start := time.process_time()) - begun > args.seconds:
                break
            try:
                attempt(seed, found, write, Path(folder, "capture"))
                outcomes["read"] += 1
            except InputError:
                outcomes["refused"] += 1
            except Exception as error:
                outcomes["faults"] += 1
                place = traceback.extract_tb(error.__traceback__)[-1]
                if faults.setdefault((place.filename, place.lineno), seed) == seed:
                    print(
                        f"seed {seed}, {list(found)[seed % len(found)]}:",
                        *traceback.format_exception(error, limit=-3),
                    )
            slowest = max(slowest, (time.process_time() - start, seed))
    print(
        f"{outcomes.total():,} files of {len(found)} kinds: {outcomes['read']:,} read, "
        f"{outcomes['refused']:,} refused, {outcomes['faults']:,} faults. "
        f"The slowest took {slowest[0]:.2f} s (seed {slowest[1]})."
    )
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
