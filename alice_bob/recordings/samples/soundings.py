"""The soundings in a stream of samples: the modem's frames or, where there are none, 802.11 packets."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from alice_bob.recordings.recording import (
    MAX_BYTES,
    NO_SERIES,
    OTHER_SENDER,
    Reading,
    Record,
    symmetric_tones,
)
from alice_bob.recordings.samples import raw, sigmf, wav
from alice_bob.recordings.samples.tunings import Tuner, Tuning
from sim_radio.modem.clock import SETTLING_FRAMES
from sim_radio.modem.frame import LONG_FIELD, SHORT_PERIOD
from sim_radio.modem.header import ROLES
from sim_radio.modem.receiver import Aligner, ReceivedFrame

_TONES = symmetric_tones(26)
_UNKNOWN = ""  # the sender of an 802.11 packet
_MOST_SOUNDINGS = MAX_BYTES // 1024  # each takes about that many bytes while it waits
_NO_HEADER = "packet without the modem's header"


def parse(reading: Reading, chunks: Iterable[bytes]) -> Iterator[list[Record]]:
    stated, stamps = reading.options.sample_rate, _unbroken
    if reading.format == "sigmf":
        dataset = sigmf.Dataset(reading)
        coding, pieces, stated, stamps = dataset.coding, dataset.pieces(), dataset.sample_rate, dataset.stamps
    else:
        if reading.format == "wav":
            coding, in_header, chunks = wav.opened(reading, chunks)
            stated = stated or in_header
        else:
            coding = raw.CODINGS[reading.format]
        pieces = raw.pieces(reading, chunks, coding)
    if stated is None:
        reading.note("It was taken to have 20 million samples a second; --sample-rate says otherwise.")
    if reading.options.transmitter not in (None, *ROLES):
        raise reading.error("radio samples show no MAC address; --transmitter takes alice or bob for them")
    sample_rate = stated or raw.DEFAULT_SAMPLE_RATE
    reading.cure = (
        "a sounding is one of the modem's frames, or an 802.11a/g/n packet that was sampled at its bandwidth or "
        f"faster; check that the rate was {sample_rate / 1e6:g} million samples a second (--sample-rate), and that "
        "the radio was tuned to within 1.8 MHz of the channel's centre"
    )
    tuner = Tuner(sample_rate, coding.full_scale)
    search = _Search(reading, tuner.best, stamps)
    for samples, position in pieces:
        tuner.push(samples, position)
        if tuner.settled:
            search = search.on(tuner.best)
            search.gather()
            if reading.live and search.settled:
                yield search.take()
    tuner.finish()
    search = search.on(tuner.best)
    search.finish()
    yield search.take()


def _unbroken(position: int) -> tuple[float, int]:
    return 0.0, NO_SERIES


class _Search:
    """Gathers every sender's soundings until it is clear whose are wanted.

    `stamps` gives the seconds of pauses before a place in the file's stream, and the label of its carrier.
    """

    def __init__(self, reading: Reading, tuning: Tuning, stamps: Callable[[int], tuple[float, int]]) -> None:
        self._reading, self._tuning, self._stamps = reading, tuning, stamps
        self._aligners: dict[str, Aligner] = {role: Aligner(role, tuning.sample_rate) for role in ROLES}
        self._found: dict[str, list[ReceivedFrame]] = {sender: [] for sender in (*ROLES, _UNKNOWN)}
        self._sender: str | None = None
        self._has_frames = reading.options.transmitter is not None

    @property
    def settled(self) -> bool:
        senders = ROLES if self._has_frames else (_UNKNOWN,)
        return self._sender is not None or any(len(self._found[s]) >= SETTLING_FRAMES for s in senders)

    def on(self, tuning: Tuning) -> "_Search":
        """This search, or a new one if another tuning has proved better."""
        return self if tuning is self._tuning else _Search(self._reading, tuning, self._stamps)

    def finish(self) -> None:
        self.gather()
        for role, aligner in self._aligners.items():
            self._found[role] += aligner.flush()

    def gather(self) -> None:
        """Sort by sender what has been received since the last call."""
        heard, self._tuning.heard = self._tuning.heard, []
        clipped, self._tuning.clipped = self._tuning.clipped, 0
        if clipped:
            self._reading.skip("clipped frame", clipped)
            self._reading.cure = "record it again with less gain"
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
        for sender, found in self._found.items():
            if sender != self._sender:
                reading.skip(OTHER_SENDER if sender else _NO_HEADER, len(found))
        heard, self._found = self._found[self._sender], {sender: [] for sender in self._found}
        return [self._record(each, self._sender) for each in heard]

    def _record(self, heard: ReceivedFrame, sender: str) -> Record:
        # A packet may seem to start just before its capture does, and its long training field cannot.
        pause_s, label = self._stamps(int((heard.start + LONG_FIELD) / self._tuning.ratio))
        seq = heard.header.counter if heard.header else np.nan
        time_s = heard.start / self._tuning.sample_rate + pause_s
        return Record(heard.csi, _TONES, self._reading.next_row(), seq, time_s, sender, series=label)

    def _describe(self, sender: str) -> None:
        reading, found = self._reading, self._found[sender]
        if not found:
            return
        reading.secret_pilots = sender != _UNKNOWN
        tuning = self._tuning
        if tuning.ratio != 1:
            reading.note(
                f"It was resampled from {tuning.sample_rate / tuning.ratio / 1e6:g} to 20 million samples a second."
            )
        offset_hz = (
            np.median([each.offset_hz for each in found]) + tuning.steps * tuning.sample_rate / SHORT_PERIOD
        )
        offset = f"a median frequency offset of {offset_hz / 1e3:.1f} kHz"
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
