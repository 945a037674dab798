"""Both sides' real state machines on two recordings, in one process."""

import functools
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, ParamSpec, TextIO, TypeVar, Unpack

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from alice_bob.common import traffic
from alice_bob.common.summary import Totals
from alice_bob.keying import Keying, reference_channel, settings_from_keywords
from alice_bob.recordings import Recording, from_array
from alice_bob.recordings.to_queue import queue_of
from proto.entropy.eve_recording import EveRecording
from proto.eve.scoring import Scorer
from proto.eve.wiretap import Heard, Wiretap
from proto.session.alice import Alice
from proto.session.bob import Bob
from proto.session.events import BlockDone, Finished, Output, Send
from proto.session.in_memory import converse
from proto.session.run import Side
from proto.settings import Settings
from proto.wire.messages import Role

_LINK = "distill"
_NOTICEABLE = 0.03  # of the key; the doubt in fitting an unrelated recording costs less

P = ParamSpec("P")
T = TypeVar("T")


def _one_blas_thread(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> T:
        with threadpool_limits(1, "blas"):
            return function(*args, **kwargs)

    return limited


@dataclass(frozen=True)
class Distillation:
    """What `distill` made. Each key comes from its own side's state machine.

    Attributes:
        soundings: Soundings that were paired or spent on calibration.
        reason: Why there is no key; empty if there is one.
        summary: The last line of `fadekey distill --json`.
    """

    alice_key: bytes = field(repr=False)
    bob_key: bytes = field(repr=False)
    key_bits: int
    soundings: int
    reason: str
    summary: dict[str, Any] = field(repr=False)


def distill(
    alice: ArrayLike,
    bob: ArrayLike,
    *,
    eve: ArrayLike | None = None,
    antenna: Literal["all"] | None = None,
    secret_pilots: bool = False,
    **keying: Unpack[Keying],
) -> Distillation:
    """Make a key from two sides' soundings, each of shape (soundings, tones) or (soundings,).

    With `antenna="all"`, every pair of (soundings, tones, receive, transmit) is keyed. Bob's axes are
    Alice's, swapped.
    `secret_pilots` is that of the `Recording`s which the soundings came from.
    Rows are paired by position, give or take an offset that calibration finds. With `eve`, her attack is run
    too, and what her recording tells is charged if it is more than `eve_correlation` assumes. A channel that holds no
    key is not an error: the keys are empty and `reason` says why. Bad input raises `InputError`.
    """
    settings = settings_from_keywords(keying)
    third = None if eve is None else from_array(eve, antenna="all" if np.ndim(eve) == 4 else None)
    first, second = (
        replace(from_array(side, antenna=antenna), secret_pilots=secret_pilots) for side in (alice, bob)
    )
    return distill_recordings(first, second, third, settings)


# The matrices are small, and BLAS threads would spend ten times the work spinning between them.
@_one_blas_thread
def distill_recordings(
    alice: Recording,
    bob: Recording,
    eve: Recording | None,
    settings: Settings,
    watch: Callable[[Output], None] = lambda output: None,
    log: TextIO | None = None,
) -> Distillation:
    """`watch` sees Alice's outputs, and `log` gets the traffic, of the run that the keys come from."""
    if eve is None:
        return _run(alice, bob, settings, None, watch, log)
    listener, scorer = (
        EveRecording(queue_of(alice), queue_of(eve, mirrored=True)),
        Scorer(queue_of(eve, mirrored=True)),
    )
    result = _run(alice, bob, settings, scorer, watch, log, listener)
    measured = {
        "measured_correlation": listener.measured_correlation,
        "known_bits": round(listener.known_bits),
        "charged_bits": round(listener.charged_bits),
    }
    report = {**scorer.record(), **measured}
    charged = settings.eve_correlation
    if listener.excess_bits > _NOTICEABLE * result.key_bits:
        # Daemons would not have her recording. Nothing of this run leaves the process, so the soundings can serve
        # again to show what she would get from them.
        unaware = Scorer(queue_of(eve, mirrored=True))
        _run(alice, bob, settings, unaware, lambda output: None, None)
        report = {**unaware.record(), **measured, "after_charging": report}
        charged = max(charged, listener.mean_correlation)
    report["assumed_correlation"] = settings.eve_correlation
    summary = {**result.summary, "eve_correlation": charged, "eve": report}
    if not result.key_bits and charged > settings.eve_correlation:
        summary["reason"] = (
            f"Eve's soundings correlate with Alice's by {listener.measured_correlation:g}, so she knows as much as Bob"
        )
    return replace(result, reason=summary["reason"], summary=summary)


class InMemoryRun:
    """Alice and Bob, each on a recording. Iterate over it once to run them; the attributes follow the run.

    It yields each output with its side's role and, for a frame that is sent, what Eve's wiretap reads of it.
    `listener` is Eve's recording, if Alice is to charge it.

    Attributes:
        keys: Each side's key material.
        totals: Those of Alice's blocks.
        reason: Why Alice finished.
    """

    def __init__(
        self, alice: Recording, bob: Recording, settings: Settings, listener: EveRecording | None = None
    ) -> None:
        alice_side = _recorded_side("alice", alice, settings)
        alice_side.listener = listener
        self.alice, self.bob = Alice(alice_side, 0.0), Bob(_recorded_side("bob", bob, settings), 0.0)
        self.wiretap = Wiretap()
        self.keys = {"alice": bytearray(), "bob": bytearray()}
        self.totals = Totals()
        self.reason = ""

    def __iter__(self) -> Iterator[tuple[Role, Output, Heard | None]]:
        for role, output in converse(self.alice, self.bob):
            heard = None
            if isinstance(output, Send):
                heard = self.wiretap.hear(role, output.frame)
            elif isinstance(output, BlockDone):
                self.keys[role] += output.material
                if role == "alice":
                    self.totals.add(output)
            elif isinstance(output, Finished) and role == "alice":
                self.reason = output.reason
            yield role, output, heard


def _recorded_side(role: Role, recording: Recording, settings: Settings) -> Side:
    queue = queue_of(recording, mirrored=role == "bob")
    return Side(role, _LINK, settings, queue, os.urandom, reference_channel())


def _run(
    alice: Recording,
    bob: Recording,
    settings: Settings,
    scorer: Scorer | None,
    watch: Callable[[Output], None],
    log: TextIO | None,
    listener: EveRecording | None = None,
) -> Distillation:
    run = InMemoryRun(alice, bob, settings, listener)
    for role, output, heard in run:
        if log is not None and isinstance(output, Send):
            traffic.write_line(log, time.time(), traffic.topic(_LINK, role), output.frame, heard)
        if scorer is not None and heard is not None:
            scorer.hear(heard)
        if role == "alice":
            watch(output)
            if scorer is not None:
                scorer.see(output)
    tally, key_bits = run.alice.side.tally, run.totals.key_bits
    reason = "" if key_bits else run.reason
    summary = {
        **vars(tally),
        **run.totals.record(),
        "bits_per_sounding": key_bits / max(tally.soundings, 1),
        "eve_disclosed_bits": run.wiretap.disclosed_bits,
        "eve_correlation": settings.eve_correlation,
        "reason": reason,
    }
    alice_key, bob_key = bytes(run.keys["alice"]), bytes(run.keys["bob"])
    return Distillation(alice_key, bob_key, key_bits, tally.soundings, reason, summary)
