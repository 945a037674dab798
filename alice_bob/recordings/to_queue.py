"""Recordings, as the protocol takes them."""

import numpy as np

from alice_bob.recordings import Recording
from proto.arrays import Ints
from proto.soundings.queue import Measured, Queue, StampKind
from proto.wire.messages import MAX_STAMP


def measured_from(recording: Recording, first_row: int = 0) -> Measured:
    """`first_row` numbers the soundings of a recording that does not number them itself."""
    rows = first_row + np.arange(len(recording.csi)) if recording.rows is None else recording.rows
    stamps: dict[StampKind, Ints] = {"row": rows}
    limit = MAX_STAMP // 4
    if recording.seq is not None and np.all(np.abs(recording.seq) < limit):
        stamps["seq"] = recording.seq
    if recording.time is not None and np.all(np.abs(recording.time) < limit / 1e6):
        stamps["time"] = np.rint(recording.time * 1e6).astype(np.int64)
    return Measured(
        recording.csi,
        recording.tones,
        stamps,
        recording.seq_modulus or 0,
        clock_reset=bool(recording.restarts),
        series=recording.series,
    )


def queue_of(recording: Recording, mirrored: bool = False) -> Queue:
    queue = Queue("recorded")
    queue.mirrored = mirrored
    queue.secret_pilots = recording.secret_pilots
    queue.add(measured_from(recording))
    queue.ended = True
    return queue
