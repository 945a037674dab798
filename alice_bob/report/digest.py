"""One pass over a log, keeping a bounded amount of it."""

from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

from alice_bob.common import traffic
from alice_bob.common.summary import ledger_lines
from alice_bob.errors import InputError
from alice_bob.report.channels import Calibration
from alice_bob.report.rates import Rates, Span, estimated_capacity_bits
from alice_bob.report.sequence import Sequence, soundings_in
from proto.eve.audit import Audited, Auditor
from proto.eve.turns import Turns
from proto.eve.wiretap import Heard, Wiretap
from proto.features.model import Model
from proto.session.states import State
from proto.settings import Settings
from proto.wire import messages as m
from proto.wire.frames import LINK_NAME, NO_RUN

MOST_LINKS = 8
MOST_BLOCKS = 60  # listed one by one
_MOST_REASONS = 12
_MOST_SAMPLES = 12
_EXCERPT = 120  # characters of a foreign topic or payload


class Link:
    """What the traffic shows of one link, over all its runs."""

    _last: Heard  # set by the first frame of a run

    def __init__(self, name: str) -> None:
        self.name = name
        self.wiretap, self.turns = Wiretap(), Turns()
        self.sequence, self.rates, self.calibration = Sequence(), Rates(), Calibration()
        self.messages: Counter[str] = Counter()  # by type, as are the next two
        self.size_bytes: Counter[str] = Counter()
        self.disclosed_bits: Counter[str] = Counter()
        self.versions: set[int] = set()  # of the wire, in its runs
        self.exchanges = 0
        self.repeats = self.runs = self.runs_joined_late = 0
        self.ledger: Counter[str] = Counter()
        self.blocks: list[Audited] = []
        self.block_count = self.keyed_blocks = self.overlong_blocks = self.unaudited_key_bits = 0
        self.reasons: Counter[str] = Counter()  # why blocks gave no key
        self.estimated_key_bits = 0
        self.ending = ""
        self.greetings: dict[m.Role, m.Greeting] = {}
        self.origins: set[m.Origin] = set()
        self.settings: Settings | None = None
        self.model: Model | None = None
        self._auditor, self._run = Auditor(), b""
        self._running = False
        self._faults = 0  # frames missed or contested, as of the last block's end

    @property
    def entropy_method(self) -> m.EntropyMethod:
        return "worst-case" if self.keyed_blocks and not self.estimated_key_bits else "estimate"

    def hear(self, heard: Heard, size_bytes: int) -> None:
        message = heard.message
        self.messages[message.name()] += 1
        self.size_bytes[message.name()] += size_bytes
        self.disclosed_bits[message.name()] += heard.disclosed_bits
        self.repeats += heard.repeat
        if heard.in_run:
            for admitted in self.turns.admit(heard):
                self._follow(admitted)
        elif isinstance(message, m.Greeting) and heard.frame.run == NO_RUN:
            self.greetings[heard.frame.sender] = message
            if not self._running:  # otherwise it is a heartbeat
                self.sequence.add(heard, State.HELLO)

    def _follow(self, heard: Heard) -> None:
        message, sender = heard.message, heard.frame.sender
        if heard.frame.run != self._run:
            self.close("a new run began")
            self._auditor, self._run, self.ending = Auditor(), heard.frame.run, ""
            self.runs += 1
            self.versions.add(heard.frame.version)
            self.runs_joined_late += not isinstance(message, m.Start)
            self.calibration.follow(m.Poll(), "alice", None)  # a calibration does not outlast its run
        self._last = heard
        if isinstance(message, m.Carrier):
            return
        auditor = self._auditor
        if (block := auditor.follow(heard)) is not None:
            self._add(block)
        self.sequence.add(heard, auditor.state)
        self.calibration.follow(message, sender, auditor.pairing)
        self.settings, self.model = auditor.settings or self.settings, auditor.model or self.model
        self._running = not isinstance(message, m.Finish | m.Abort)
        match message:
            case m.Calibrate() | m.Probe() if sender == "alice" and (count := soundings_in(message)):
                self.rates.add(Span(count, count))
            case m.Describe():
                self.origins.add(message.origin)
            case m.Encapsulated():
                self.exchanges += 1
            case m.Amplify():
                self.origins.add(message.terms.origin)
            case m.Finish() | m.Abort():
                self.ending = message.reason

    def close(self, reason: str) -> None:
        """End the open block, as a side does when it leaves a run."""
        if self.runs and (block := self._auditor.follow(replace(self._last, message=m.Abort(reason=reason)))):
            self._add(block)
        self._faults = self.turns.missed + self.turns.contested

    def _add(self, block: Audited) -> None:
        faults, self._faults = self._faults, self.turns.missed + self.turns.contested
        if faults != self._faults:
            block = replace(block, ledger=None)  # better no ledger than one with a line too few or too many
        self.block_count += 1
        self.keyed_blocks += block.key_bits > 0
        if not block.worst_case:
            self.estimated_key_bits += block.key_bits
        if len(self.blocks) < MOST_BLOCKS:
            self.blocks.append(block)
        if block.ledger is None:
            self.unaudited_key_bits += block.key_bits
        else:
            self.ledger.update(ledger_lines(block.ledger, block.key_bits))
            self.overlong_blocks += block.key_bits > max(0, block.ledger.balance + 1)
        if not block.key_bits:
            known = block.reason in self.reasons or len(self.reasons) < _MOST_REASONS
            self.reasons[block.reason if known else "other reasons"] += 1
        span = Span(block.soundings, key_bits=block.key_bits)
        if parts := self._auditor.parts:
            taps = self.settings is not None and self.settings.scheme == "paper"
            span = replace(
                span,
                modelled_soundings=block.soundings,
                modelled_key_bits=block.key_bits,
                capacity_bits=block.soundings
                * sum(estimated_capacity_bits(part, not taps) for part in parts),
            )
        self.rates.add(span)


@dataclass
class Digest:
    links: dict[str, Link] = field(default_factory=dict)
    messages: int = 0
    damaged_lines: int = 0
    foreign_messages: int = 0  # that are not frames of this protocol
    samples: list[tuple[str, int, str]] = field(default_factory=list)  # of those: topic, bytes, excerpt
    left_out_messages: int = 0  # of links beyond `MOST_LINKS`
    first_time: float = float("inf")
    last_time: float = float("-inf")

    def add(self, line: traffic.Line) -> None:
        self.messages += 1
        self.first_time, self.last_time = min(self.first_time, line.time), max(self.last_time, line.time)
        sender = traffic.sender_of(line.topic)
        name = line.topic.split("/", 2)[1] if sender else ""
        link = heard = None
        if sender and LINK_NAME.fullmatch(name):
            topics = traffic.topic(name, sender), traffic.claim_topic(name, sender)
            link = self.links.get(name) or Link(name)
            heard = link.wiretap.hear(sender, line.payload) if line.topic in topics else None
        if link is None or heard is None:
            self.foreign_messages += 1
            if len(self.samples) < _MOST_SAMPLES:
                excerpt = line.payload[: 4 * _EXCERPT].decode(errors="replace")
                self.samples.append((_clipped(line.topic), len(line.payload), _clipped(excerpt)))
        elif name in self.links or self._make_room():
            self.links[name] = link
            link.hear(heard, len(line.payload))
        else:
            self.left_out_messages += 1

    def _make_room(self) -> bool:
        """Links on which no run has begun make way, so that a few stray greetings cannot hide a real one."""
        if len(self.links) >= MOST_LINKS:
            idle = [link for link in self.links.values() if not link.runs]
            if not idle:
                return False
            self.left_out_messages += self.links.pop(idle[0].name).messages.total()
        return True


def _clipped(text: str) -> str:
    return text if len(text) <= _EXCERPT else text[:_EXCERPT] + "…"


def read_digest(path: Path) -> Digest:
    digest = Digest()
    try:
        for line in traffic.read_log(path):
            if line is None:
                digest.damaged_lines += 1
            else:
                digest.add(line)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if not digest.messages:
        cause = (
            "none of its lines is one that `eve` or `distill` writes"
            if digest.damaged_lines
            else "it is empty"
        )
        raise InputError(f"{path} holds no messages: {cause}.")
    for link in digest.links.values():
        link.close("the log ends before the block does")
    return digest
