"""The modem's frames and the air's messages, as whichever fadekey is importable writes them.

As a script, it saves them in the .npz file that it is given.
"""

import sys

import numpy as np

from sim_radio import Channel, wire
from sim_radio.modem import frame
from sim_radio.modem.header import Header, frame_key, pack
from sim_radio.streams import BURST, Piece

PSK, LINK = b"a test key, which is no secret", "lab"
# Every byte of the counter and the clock is in use.
HEADERS = {
    "alice": Header("alice", 0x010203040506, 0x0708090A, b"alice's."),
    "bob": Header("bob", 0x010203040506, 0xF0E0D0C0, b"and bobs"),
}
SEQ = 0x0102030405
REFERENCE, WIDE = Channel().layout, Channel(antennas=(3, 2), bandwidth_mhz=40).layout


def ramp(*shape):
    """Samples that are exact in single precision, and that show the order of parts and axes."""
    steps = np.arange(np.prod(shape)).reshape(shape)
    return ((steps % 61 - 1j * (steps % 7)) / 8).astype(np.complex64)


def modem():
    key = frame_key(PSK, LINK)
    made = {f"frame {role}": frame.modulate([header], key)[0] for role, header in HEADERS.items()}
    return made | {f"header {role}": np.frombuffer(pack(h, key), np.uint8) for role, h in HEADERS.items()}


def air(version):
    messages = {
        **{f"hello {role}": wire.hello(LINK, role, SEQ, version) for role in wire.ROLES},
        "welcome": wire.welcome(WIDE, version),
        "modem welcome": wire.welcome(REFERENCE, version, SEQ),
        "refused": wire.message(wire.Kind.REFUSED, b"No."),
        "transmit": wire.transmit(ramp(REFERENCE.grid.frame), 5),
        "heard": wire.heard(SEQ, ramp(2, *REFERENCE.heard_shape("eve"))),
        "bursts": wire.bursts(SEQ, ramp(2, BURST)),
        "stream": wire.stream(SEQ, Piece(4096, ramp(100))),
        "jump": wire.stream(SEQ),
    }
    return {name: np.frombuffer(message, np.uint8) for name, message in messages.items()}


if __name__ == "__main__":
    np.savez_compressed(sys.argv[1], air_version=wire.VERSION, **modem(), **air(wire.VERSION))
