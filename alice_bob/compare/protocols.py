"""The table's rows for fadekey and the paper's system: the real protocol, with its raw bits recorded."""

import numpy as np

from alice_bob.compare.quantizers import gray_bits
from alice_bob.compare.result import Result, differing
from alice_bob.distillation import InMemoryRun, distill_recordings
from alice_bob.recordings import Recording
from alice_bob.recordings.to_queue import queue_of
from proto.arrays import Bits
from proto.belief.follower import Opened
from proto.entropy.eve_recording import EveRecording
from proto.eve.attack import Attack
from proto.generators import finish
from proto.session.events import BlockDone, Offered, Send
from proto.settings import Settings


def _best_guess(opened: Opened) -> Bits:
    """A follower's bits before any syndrome, with Gray labels like the other methods'."""
    quantizer = opened.block.quantizer
    return gray_bits(quantizer.quantize(opened.belief.mean), quantizer.depths).ravel()


def run(
    name: str, settings: Settings, alice: Recording, bob: Recording, eve: Recording | None, soundings: int
) -> Result:
    summary = {} if eve is None else distill_recordings(alice, bob, eve, settings).summary
    listener = attack = None
    if eve is not None:
        listener = EveRecording(queue_of(alice), queue_of(eve, mirrored=True))
        attack = Attack(queue_of(eve, mirrored=True))
    session = InMemoryRun(alice, bob, settings, listener)
    empty: Bits = np.zeros(0, np.uint8)
    blocks = [(empty, empty, empty)]  # Alice's bits, and Bob's before and after reconciliation
    attacked_blocks = [(empty, empty)]  # Alice's bits and Eve's
    offered, alice_bits, bob_bits = None, empty, empty
    for role, output, heard in session:
        if isinstance(output, Offered):
            offered = output
        elif isinstance(output, Send):
            if offered and role == "bob" and (opened := session.bob.opened):
                alice_bits = gray_bits(offered.symbols, opened.block.quantizer.depths).ravel()
                bob_bits, offered = _best_guess(opened), None
            if attack and heard and (guess := finish(attack.follow(heard))):
                eve_bits = _best_guess(guess.opened)
                if len(eve_bits) == len(alice_bits):
                    attacked_blocks.append((alice_bits, eve_bits))
        elif role == "alice" and isinstance(output, BlockDone):
            blocks.append((alice_bits, bob_bits, bob_bits if output.failed else alice_bits))
            offered, alice_bits, bob_bits = None, empty, empty
    raw, before, after = map(np.concatenate, zip(*blocks, strict=True))
    attacked, guessed = map(np.concatenate, zip(*attacked_blocks, strict=True))
    totals = session.totals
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
        reason="" if key_bits else summary.get("reason", session.reason),
        entropy_method=totals.entropy_method,
    )
