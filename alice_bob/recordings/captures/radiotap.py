"""The signal strength that a Wi-Fi card in monitor mode puts in each frame's radiotap header."""

import dpkt  # type: ignore[import-untyped]
import numpy as np

from alice_bob.recordings.captures import framing
from alice_bob.recordings.recording import DAMAGED, NO_SERIES, Reading, Record

BAD_CHECKSUM = 0x40
CONTROL_FRAME = 1


def decode(reading: Reading, packet: bytes, time_s: float) -> Record | None:
    length = int.from_bytes(packet[2:4], "little")
    try:
        # The header alone, since dpkt refuses the kinds of 802.11 frame that it does not know.
        header = dpkt.radiotap.Radiotap(packet[:length])
    except (dpkt.UnpackError, IndexError):
        header = None
    if header is None or header.version or (header.flags_present and header.flags.val & BAD_CHECKSUM):
        reading.skip(DAMAGED)
        return None
    seq, sender = framing.frame_stamps(packet[length:])
    if not sender or (kind := packet[length] >> 2 & 3) == CONTROL_FRAME:
        reading.skip("frame without a sender and a sequence number")
    elif not header.ant_sig_present:
        reading.skip("frame without a signal strength")
    else:
        # Beacons and data are counted apart and sent at different powers, so only the commoner kind is read.
        values = np.array([header.ant_sig.db], np.float32)
        channel_mhz = header.channel.freq if header.channel_present else NO_SERIES
        return Record(
            values, (0,), reading.next_row(), seq, time_s, sender, layout=f"type {kind}", series=channel_mhz
        )
    return None
