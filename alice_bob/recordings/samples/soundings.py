"""The soundings in a stream of samples: the modem's frames or, where there are none, 802.11 packets."""

from collections.abc import Iterable, Iterator

import numpy as np

from alice_bob.recordings.recording import MAX_BYTES, OTHER_SENDER, Reading, Record, symmetric_tones
from alice_bob.recordings.samples import raw, sigmf
from sim_radio.modem.clock import SETTLING_FRAMES
from sim_radio.modem.header import ROLES
from sim_radio.modem.receiver import DEFAULT_SAMPLE_RATE, Aligner, Detector, ReceivedFrame

_TONES = symmetric_tones(26)
_UNKNOWN = ""  # the sender of an 802.11 packet
_MOST_SOUNDINGS = MAX_BYTES // 1024  # each takes about that many bytes while it waits
_NO_HEADER = "packet without the modem's header"


def parse(reading: Reading, chunks: Iterable[bytes]) -> Iterator[list[Record]]:
    if reading.format == "sigmf":
        dataset = sigmf.Dataset(reading)
        coding, pieces = dataset.coding, dataset.pieces()
        sample_rate = reading.options.sample_rate or dataset.sample_rate
    else:
        coding, sample_rate = raw.CODINGS[reading.format], reading.options.sample_rate
        pieces = raw.pieces(reading, chunks, coding)
    if sample_rate is None:
        reading.note("It was taken to have 20 million samples a second; --sample-rate says otherwise.")
    if reading.options.transmitter not in (None, *ROLES):
        raise reading.error("radio samples show no MAC address; --transmitter takes alice or bob for them")
    reading.cure = (
        "a sounding is one of the modem's frames, or an 802.11a/g/n packet that was sampled at its bandwidth"
    )
    search = _Search(reading, sample_rate or DEFAULT_SAMPLE_RATE, coding.full_scale)
    for samples, position in pieces:
        search.push(samples, position)
        if reading.live and search.settled:
            yield search.take()
    search.finish()
    yield search.take()


class _Search:
    """Gathers every sender's soundings until it is clear whose are wanted."""

    def __init__(self, reading: Reading, sample_rate: float, full_scale: float) -> None:
        self._reading, self._sample_rate = reading, sample_rate
        self._detector = Detector(sample_rate, full_scale=full_scale)
        self._aligners: dict[str, Aligner] = {role: Aligner(role, sample_rate) for role in ROLES}
        self._found: dict[str, list[ReceivedFrame]] = {sender: [] for sender in (*ROLES, _UNKNOWN)}
        self._sender: str | None = None
        self._has_frames = reading.options.transmitter is not None

    @property
    def settled(self) -> bool:
        senders = ROLES if self._has_frames else (_UNKNOWN,)
        return self._sender is not None or any(len(self._found[s]) >= SETTLING_FRAMES for s in senders)

    def push(self, samples: np.ndarray, position: int | None) -> None:
        self._sort(self._detector.push(samples, position))

    def finish(self) -> None:
        self._sort(self._detector.flush())
        for role, aligner in self._aligners.items():
            self._found[role] += aligner.flush()

    def _sort(self, heard: list[ReceivedFrame]) -> None:
        self._has_frames |= any(each.header for each in heard)
        self._found[_UNKNOWN] += [each for each in heard if each.header is None]
        for role, aligner in self._aligners.items():
            self._found[role] += aligner.push(heard)
        if sum(map(len, self._found.values())) > _MOST_SOUNDINGS:
            raise self._reading.error(f"it holds more than the limit of {_MOST_SOUNDINGS:,} soundings")

    def _choose(self) -> str:
        """A radio may hear its own frames too. Its soundings are then the other side's."""
        if self._reading.options.transmitter is not None or not self._has_frames:
            return self._reading.options.transmitter or _UNKNOWN
        own = self._reading.side == 0 and not self._reading.eve
        usual, other = ROLES[::-1] if own else ROLES
        return usual if 4 * len(self._found[usual]) >= len(self._found[other]) else other

    def take(self) -> list[Record]:
        reading = self._reading
        if self._sender is None:
            self._sender = self._choose()
            self._describe(self._sender)
        reading.skip("clipped frame", self._detector.take_dropped()["clipped_frames"])
        for sender, found in self._found.items():
            if sender != self._sender:
                reading.skip(OTHER_SENDER if sender else _NO_HEADER, len(found))
        heard, self._found = self._found[self._sender], {sender: [] for sender in self._found}
        return [
            Record(
                each.csi,
                _TONES,
                reading.next_row(),
                each.header.counter if each.header else np.nan,
                each.start / self._sample_rate,
                self._sender,
            )
            for each in heard
        ]

    def _describe(self, sender: str) -> None:
        reading, found = self._reading, self._found[sender]
        if not found:
            return
        reading.secret_pilots = sender != _UNKNOWN
        offset = f"a median frequency offset of {np.median([each.offset_hz for each in found]) / 1e3:.1f} kHz"
        if sender == _UNKNOWN:
            reading.note(
                f"The soundings are the long training fields of 802.11 packets, with {offset}. "
                "Each one's sender is unknown, and its pilots are public."
            )
            return
        reading.note(f"The soundings are the secret pilots of {sender.title()}'s frames, with {offset}.")
        if breaks := self._aligners[sender].clock.breaks:
            reading.note(
                f"The sender's clock was lost {breaks:,} times, which costs key. "
                "Where samples were cut out, SigMF's core:global_index can say how many."
            )
