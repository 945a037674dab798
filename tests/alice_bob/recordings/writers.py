"""Writers of small captures in each format, from the formats' descriptions rather than from the readers."""

import io
import struct

import h5py
import numpy as np
import openpyxl

LEGACY = np.r_[-26:0, 1:27]
STREAMS = ["intel5300", "atheros", "feitcsi", "picoscenes", "nexmon", "radiotap", "esp32", "bluetooth", "csv"]
MAC = "1a:00:00:00:00:02"


def pack(fields):
    """(value, bits) pairs, least significant bit first."""
    word = place = 0
    for value, bits in fields:
        word |= (int(value) % (1 << bits)) << place
        place += bits
    return word


class Write:
    def __init__(self):
        self.rng = np.random.default_rng(5)

    def csi(self, *shape, limit=100):
        parts = self.rng.integers(1, limit, (2, *shape)) * self.rng.choice([-1, 1], (2, *shape))
        return parts[0] + 1j * parts[1]

    def intel(self, csi, seq=0, time_us=0, order=(0, 1, 2), rate=0x101, extra=b""):
        """csi is (30, antenna, stream); `order` names the antenna on each chain. A driver may add `extra`."""
        _, receivers, streams = csi.shape
        fields = []
        for tone in csi[:, list(order[:receivers])]:
            fields += [(0, 3)] + [(part, 8) for value in tone.ravel() for part in (value.real, value.imag)]
        length = 60 * receivers * streams + 12
        permutation = pack((antenna, 2) for antenna in order)
        head = struct.pack("<IHHBB5xBHH", time_us, 7, seq, receivers, streams, permutation, length, rate)
        head += extra
        return (
            struct.pack(">HB", 1 + len(head) + length, 0xBB) + head + pack(fields).to_bytes(length, "little")
        )

    def atheros(self, csi, seq=0, time_us=0, order="<", mac=MAC):
        tones, receivers, streams = csi.shape
        fields = [(part, 10) for value in csi.ravel() for part in (value.imag, value.real)]
        body = pack(fields).to_bytes(-(-csi.size * 20 // 32) * 4, "little")
        frame = self.frame(seq, mac)
        status = (time_us, len(body), 2437, tones == 114, tones, receivers, streams, len(frame))
        return struct.pack(order + "HQHH3xBBBB4xH", 25 + len(body) + len(frame), *status) + body + frame

    def channel(self, count, tones, size=64, level=30):
        """(count, tones) whole-numbered values of a few paths, which change smoothly from tone to tone."""
        gains = self.rng.standard_normal((count, 4, 2)) @ [1, 1j] * [0.6, 0.4, 0.3, 0.2]
        paths = np.exp(-2j * np.pi * np.outer([0.3, 1.1, 1.9, 3], tones) / size)
        return np.round(level * (gains @ paths))

    def frame(self, seq=0, mac=MAC, kind=0x08):
        return (
            bytes([kind])
            + bytes(9)
            + bytes.fromhex(mac.replace(":", ""))
            + bytes(6)
            + struct.pack("<H", seq << 4)
        )

    def int16(self, values):
        return np.stack([values.real, values.imag], axis=-1).astype("<i2").tobytes()

    def feitcsi(self, csi, seq=0, time_us=0, host_us=0, megahertz=20):
        tones, receivers, streams = csi.shape
        header = bytearray(272)
        struct.pack_into("<I8xQ", header, 0, 4 * csi.size, host_us)
        struct.pack_into("<BB4xI", header, 46, receivers, streams, tones)
        struct.pack_into("<6s2xB", header, 68, bytes.fromhex(MAC.replace(":", "")), seq % 256)
        struct.pack_into("<II", header, 88, time_us, 0x200 | (20, 40, 80, 160).index(megahertz) << 11)
        return bytes(header) + self.int16(csi.transpose(1, 2, 0))

    def picoscenes(self, csi, seq=0, time_us=0, device=0x9300, version=2, megahertz=20):
        tones, receivers, streams = csi.shape
        if device == 0x9300:
            fields = [
                (part, 10) for value in csi.transpose(0, 2, 1).ravel() for part in (value.imag, value.real)
            ]
            payload = pack(fields).to_bytes(csi.size * 20 // 8, "little")
        elif device == 0x5300:
            payload = self.intel(csi)[23:]
        elif device == 0x1234:
            payload = (np.arange(tones) - tones // 2).astype("<i2").tobytes()
            payload += b"BBv2\3" + struct.pack("<3Q", tones, streams, receivers) + b"CD\x40C"
            payload += csi.transpose(0, 2, 1).astype("<c16").tobytes(order="F")
        else:
            payload = self.int16(csi.transpose(1, 2, 0))
        body = struct.pack("<H", device) + b"\x43" * (version >= 4)
        body += struct.pack("<bHQQIHBBB", 1, megahertz, 0, 0, 312500, tones, streams, receivers, 0)
        body += (
            b"\1\0" * (version >= 3) + b"\x24" + b"\0\0" * (version >= 2) + struct.pack("<I", len(payload))
        )

        def segment(name, version, content):
            content = bytes([len(name)]) + name + struct.pack("<H", version) + content
            return struct.pack("<I", len(content)) + content

        frame = struct.pack("<IHB", 0x20150315, 1, 2) + segment(
            b"RxSBasic", 1, struct.pack("<HQ16x", device, time_us)
        )
        frame += segment(b"CSI", version, body + payload) + self.frame(seq) + bytes(20)
        return struct.pack("<I", len(frame)) + frame

    def pcap_header(self, order="<", link=1):
        return struct.pack(order + "IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link)

    def pcap_record(self, packet, time_us, order="<"):
        seconds, fraction = divmod(time_us, 10**6)
        return (
            struct.pack(order + "IIII", 1_700_000_000 + seconds, fraction, len(packet), len(packet)) + packet
        )

    def pcapng(self, links, packets, order="<"):
        """Its blocks. Each packet is an interface, a time in nanoseconds and bytes."""

        def block(kind, body):
            body += bytes(-len(body) % 4)
            return (
                struct.pack(order + "II", kind, len(body) + 12)
                + body
                + struct.pack(order + "I", len(body) + 12)
            )

        blocks = [block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))]
        blocks += [block(1, struct.pack(order + "HHIHHB7x", link, 0, 65535, 9, 1, 9)) for link in links]
        for interface, time_ns, data in packets:
            head = struct.pack(order + "5I", interface, *divmod(time_ns, 2**32), len(data), len(data))
            blocks.append(block(6, head + data))
        return blocks

    def nexmon_packet(self, words, seq=0, chip=0x65, core=0, stream=0, header="first"):
        """The header is the `first` one, the later one with `rssi`, or the `plus` firmware's."""
        sender, control, chains = bytes(range(6)), struct.pack("<H", seq << 4), core | stream << 3
        start = {
            "first": b"\x11" * 4 + sender + control,
            "rssi": b"\x11\x11\xc6\x88" + sender + control,
            "plus": b"\x11" * 4 + bytes(6) + sender + b"\x34\xe8\0\0\0\3\x88\0" + control + bytes(12),
        }[header]
        payload = start + struct.pack("<HHH", chains, 0, chip) + words
        udp = struct.pack(">HHHH", 5500, 5500, 8 + len(payload), 0)
        return b"\xff" * 6 + b"NEXMON\x08\0" + bytes(20) + udp + payload

    def nexmon(self, words, seq=0, chip=0x65, core=0, order="<", **more):
        return self.pcap_record(self.nexmon_packet(words, seq, chip, core, **more), seq * 100, order)

    def radiotap(self, rssi, seq=0, flags=0, **frame):
        """As Linux writes it: a second word of flags for one antenna, whose own signal comes last."""
        fields = struct.pack("<II4xQBBHHbxHbB", 0xA000402F, 0x820, 77, flags, 12, 2437, 0xC0, rssi, 0, -99, 0)
        return struct.pack("<BxH", 0, 4 + len(fields)) + fields + self.frame(seq, **frame)

    def bluetooth(self, csi, channels, counter=0, reflector=False, done=0):
        """One subevent. csi is (channels, paths)."""
        paths = csi.shape[1]
        dump = b"\0\x0b\3\0\xd3\1" if reflector else b"\0\x0b\5\0\xd3\1\x32\x7f"
        for at in self.rng.permutation(len(channels)):
            index, order = {1: (0, [0]), 2: (1, [1, 0]), 3: (5, [1, 2, 0]), 4: (9, [3, 0, 1, 2])}[paths]
            index, order = (index, order) if at % 2 else (0, range(paths))
            slots = [pack([(v.real, 12), (v.imag, 12)]).to_bytes(4, "little") for v in (*csi[at, order], 5j)]
            dump += bytes([2, channels[at], 1 + 4 * len(slots), index]) + b"".join(slots)
        fields = {
            "Procedure counter": counter,
            "Procedure done status": done,
            "Subevent done status": 0,
            "Reference power level": -16,
            "Num antenna paths": paths,
            "Num steps reported": 1 + len(channels),
            "Step data buffer length": f"{len(dump)} bytes",
        }
        lines = [
            "I: CS Subevent result received:",
            *(f"I:  - {name}: {value}" for name, value in fields.items()),
        ]
        lines += ["I: Raw step data:", *(f"  {dump[at : at + 16].hex()}" for at in range(0, len(dump), 16))]
        return "\r\n".join([*lines, "I: CS Subevent end", ""])

    def ranging(self, local, remote, path=0):
        """Each end's values on channels 2 to 76."""
        parts = {"il": local.real, "ql": local.imag, "ir": remote.real, "qr": remote.imag}
        lists = ",".join(f"{name}:[{','.join(map(str, part.astype(int)))}]" for name, part in parts.items())
        return f"+IQ:1,ap:{path},rtt:120,rn:9,ok,{lists}\r\n"

    def xlsx(self, **sheets):
        book, file = openpyxl.Workbook(), io.BytesIO()
        del book[book.sheetnames[0]]
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(list(row))
        book.save(file)
        return file.getvalue()

    def mat73(self, **variables):
        """Dictionaries are structures, and lists are cell arrays."""
        file = io.BytesIO()
        with h5py.File(file, "w", userblock_size=512) as root:
            cells = root.create_group("#refs#")

            def put(group, name, value):
                if isinstance(value, dict):
                    inner = group.create_group(name)
                    for field, each in value.items():
                        put(inner, field, each)
                elif isinstance(value, list):
                    refs = [put(cells, f"{name} {at}", each).ref for at, each in enumerate(value)]
                    group.create_dataset(name, data=np.array([refs], h5py.ref_dtype))
                elif isinstance(value, str):
                    group[name] = np.array([[ord(letter)] for letter in value], "<u2")
                    group[name].attrs["MATLAB_class"] = np.bytes_("char")
                else:
                    array = np.ascontiguousarray(np.atleast_2d(value).T)
                    parts = [("real", "<f8"), ("imag", "<f8")]
                    group[name] = array.view(parts) if array.dtype == complex else array
                return group[name]

            for name, value in variables.items():
                put(root, name, value)
        header = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"
        return header + file.getvalue()[len(header) :]

    def esp32_list(self, csi, tones, size=64, fft=False, separator=","):
        buffer = np.zeros(size, complex)
        buffer[(np.asarray(tones) + (0 if fft else size // 2)) % size] = csi
        return separator.join(str(int(part)) for value in buffer for part in (value.imag, value.real))

    def esp_csi(self, numbers, seq=0, mac=MAC):
        length = numbers.count(",") + 1
        return (
            f"CSI_DATA,{seq},{mac},-30,11,1,6,1,0,1,0,1,0,0,-93,0,13,2,{1000 * (seq + 1)},0,67,0,{length},0,"
            f'"[{numbers}]"\n'
        )

    def csi_tool(self, numbers, length, row=0):
        return (
            f"CSI_DATA,STA,{MAC},-73,11,1,0,0,1,1,0,0,0,0,-93,0,1,0,{10_000 * row},0,101,0,0,80.3,{length},"
            f"[{' '.join(map(str, numbers))} ]\n"
        )

    def esp_rs_text(self, numbers, seq=0, hexadecimal=False):
        items = numbers.split(",")
        listed = (
            f"[{', '.join(f'{int(item) % 256:X}' for item in items)}]" if hexadecimal else ", ".join(items)
        )
        return (
            f"mac: {MAC.upper()}\r\nsequence number: {seq}\r\nrssi: -41\r\ntimestamp: {1000 * (seq + 1)}\r\n"
            f"rx state: 0\r\nsig_len: 47\r\ndata length: {len(items)}\r\ncsi raw data: [{listed}]\r\n"
        )

    def esp_rs_list(self, numbers, seq=0, fields=12, tail=f",{MAC}"):
        length = numbers.count(",") + 1
        return (
            f"[{seq},-41,11,-96,6,{1000 * (seq + 1)},47,0,{'0,' * fields}47,{length},[{numbers}]{tail}]\r\n"
        )

    def capture(self, kind, count=12):
        """The bytes before the first record, and the records."""
        rows = range(1, count + 1)
        if kind == "intel5300":
            return b"", [self.intel(self.csi(30, 2, 1), row, 1000 * row) for row in rows]
        if kind == "atheros":
            return b"", [self.atheros(self.csi(56, 2, 1), row, 1000 * row) for row in rows]
        if kind in ("feitcsi", "picoscenes"):
            return b"", [getattr(self, kind)(self.csi(56, 2, 1), row, 1000 * row) for row in rows]
        if kind == "radiotap":
            packets = [self.radiotap(self.rng.integers(-80, -40), row) for row in rows]
            return self.pcap_header(link=127), [
                self.pcap_record(packets[row - 1], 1000 * row) for row in rows
            ]
        if kind == "pcapng":
            packets = [(0, row * 10**6, self.nexmon_packet(self.int16(self.csi(64)), row)) for row in rows]
            blocks = self.pcapng([1], packets)
            return b"".join(blocks[:2]), blocks[2:]
        if kind == "bluetooth":
            return b"", [self.bluetooth(self.csi(8, 1), range(2, 10), row).encode() for row in rows]
        if kind == "nexmon":
            words = self.rng.integers(0, 2**32, (count, 64)).astype("<u4") & 0xFFFFFFC3
            return self.pcap_header(), [self.nexmon(words[row - 1].tobytes(), row, chip=3) for row in rows]
        if kind == "esp32":
            lists = [self.esp32_list(self.csi(52), LEGACY) for _ in rows]
            return b"", [self.esp_csi(lists[row - 1], row).encode() for row in rows]
        lines = [f"{row},{row / 10},{self.rng.integers(-80, -40)}\n".encode() for row in rows]
        return b"seq,time,rssi\n", lines
