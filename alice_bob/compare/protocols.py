"""fadekey's and the paper's lines: the real protocol, watched for the raw bits that it never shows."""

import numpy as np

from alice_bob.common.summary import Totals
from alice_bob.compare.quantizers import gray_bits
from alice_bob.compare.result import Result, differing
from alice_bob.distillation import distill_recordings, recorded_side
from alice_bob.recordings import Recording
from alice_bob.recordings.to_queue import queue_of
from proto.arrays import Bits
from proto.belief.follower import Opened
from proto.entropy.eve_recording import EveRecording
from proto.eve.attack import Attack
from proto.eve.wiretap import Wiretap
from proto.generators import finish
from proto.session.alice import Alice
from proto.session.bob import Bob
from proto.session.events import BlockDone, Finished, Offered, Send
from proto.session.in_memory import converse
from proto.settings import Settings


def _best_guess(opened: Opened) -> Bits:
    """A follower's bits before any syndrome, with Gray labels like the other methods'."""
    quantizer = opened.block.quantizer
    return gray_bits(quantizer.quantize(opened.belief.mean), quantizer.depths).ravel()


def run(
    name: str, settings: Settings, alice: Recording, bob: Recording, eve: Recording | None, soundings: int
) -> Result:
    summary = {} if eve is None else distill_recordings(alice, bob, eve, settings).summary
    first = recorded_side("alice", alice, settings)
    first.listener = EveRecording(queue_of(alice), queue_of(eve, mirrored=True)) if eve else None
    second = Bob(recorded_side("bob", bob, settings), 0.0)
    attack, wiretap, totals, reason = eve and Attack(queue_of(eve, mirrored=True)), Wiretap(), Totals(), ""
    none: Bits = np.zeros(0, np.uint8)
    blocks: list[tuple[Bits, Bits, Bits]] = [(none, none, none)]  # Alice's bits, and Bob's before and after
    overheard: list[tuple[Bits, Bits]] = [(none, none)]  # hers and Eve's
    offered, ours, theirs = None, none, none
    for role, output in converse(Alice(first, 0.0), second):
        if isinstance(output, Offered):
            offered = output
        elif isinstance(output, Send):
            if offered and role == "bob" and (opened := second.opened):
                ours = gray_bits(offered.symbols, opened.block.quantizer.depths).ravel()
                theirs, offered = _best_guess(opened), None
            heard = attack and wiretap.hear(role, output.frame)
            if attack and heard and (guess := finish(attack.follow(heard))):
                hers = _best_guess(guess.opened)
                overheard += [(ours, hers)] if len(hers) == len(ours) else []
        elif role == "alice" and isinstance(output, BlockDone):
            totals.add(output)
            blocks.append((ours, theirs, theirs if output.failed else ours))
            offered, ours, theirs = None, none, none
        elif role == "alice" and isinstance(output, Finished):
            reason = output.reason
    raw, before, after = map(np.concatenate, zip(*blocks, strict=True))
    attacked, guessed = map(np.concatenate, zip(*overheard, strict=True))
    ledger, key_bits = totals.ledger, summary.get("key_bits", totals.key_bits)
    return Result(
        method=name,
        soundings=soundings,
        raw=raw,
        kdr=differing(raw, before),
        kdr_after=differing(raw, after),
        entropy_bits=max(0, ledger["entropy"] - ledger["eve"] - ledger["shortfall"]),
        side_bits=ledger["notes"],
        disclosed_bits=totals.disclosed_bits,
        secret_bits=key_bits,
        eve_agreement=differing(attacked, 1 - guessed),
        eve_measured_correlation=summary.get("eve", {}).get("measured_correlation"),
        reason="" if key_bits else summary.get("reason", reason),
    )
