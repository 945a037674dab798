"""Attacks on a whole run: Eve hears it all, makes herself a recording from what is public, and decodes as Bob does."""

from dataclasses import dataclass, replace

import numpy as np

from alice_bob.distillation import InMemoryRun
from alice_bob.recordings import from_array
from alice_bob.recordings.to_queue import queue_of
from proto.eve.attack import Attack
from proto.generators import finish
from proto.session.events import BlockDone
from proto.settings import Settings
from proto.wire import messages as m


@dataclass
class Run:
    heard: list
    blocks: list  # Alice's
    bob_blocks: list
    public: np.ndarray  # rows whose soundings both sides published
    reason: str

    @property
    def key_bits(self):
        return sum(block.key_bits for block in self.blocks)


def run(case, secret_pilots=False, **settings):
    alice, bob = (replace(from_array(rows), secret_pilots=secret_pilots) for rows in (case.alice, case.bob))
    session = InMemoryRun(alice, bob, Settings(**settings))
    heard, blocks, public = [], {"alice": [], "bob": []}, []
    for role, output, each in session:
        if each and each.in_run:
            heard.append(each)
            if role == "alice" and isinstance(each.message, m.Calibrate | m.Probe):
                stamps = each.message.stamps
                public += m.from_steps(stamps["row"] if isinstance(stamps, dict) else stamps).tolist()
        elif isinstance(output, BlockDone):
            blocks[role].append(output)
    return Run(heard, blocks["alice"], blocks["bob"], np.array(public), session.reason)


def broken(made, recording=None, most=3):
    """The keys of the first `most` blocks that Eve rebuilds, with no radio if she has no `recording`."""
    attack = Attack(None if recording is None else queue_of(from_array(recording)))
    keys, found, tried = {block.material for block in made.blocks if block.material}, [], 0
    for heard in made.heard if keys else ():
        if (guess := finish(attack.follow(heard))) is not None and guess.material:
            found += [guess.material] * (guess.material in keys)
            if (tried := tried + 1) == most:
                break
    return found


def nearest_public(case, made):
    """For each sounding, Bob's public one that is nearest in time."""
    return case.bob[made.public[np.abs(np.arange(len(case.bob))[:, None] - made.public).argmin(axis=1)]]


def knowing_the_paths(case, made):
    """Given the delays and Doppler shifts, the gains are a least-squares fit to the public soundings."""
    along, across = case.basis
    known, seen = along[made.public], (case.alice + case.bob)[made.public] / 2
    gram = (known.conj().T @ known) * (across.conj() @ across.T)
    gains = np.linalg.solve(
        gram + 0.005 * np.eye(len(gram)), np.sum((known.conj().T @ seen) * across.conj(), axis=1)
    )
    return (along * gains) @ across


def knowing_the_period(case, made, period):
    """Every other public measurement of the same channel, averaged."""
    recording = case.bob[np.zeros(len(case.bob), dtype=int)]
    recording[made.public] = case.bob[made.public]
    for row in np.setdiff1d(np.arange(len(case.bob)), made.public):
        if len(twins := made.public[made.public % period == row % period]):
            recording[row] = (case.alice[twins] + case.bob[twins]).mean(axis=0) / 2
    return recording


def knowing_the_gain(case, made):
    """The room's shape is public, and the ledger grants her each sounding's gain."""
    shape = np.linalg.svd(case.alice[made.public], full_matrices=False)[2][0]
    return np.outer((case.alice + case.bob) / 2 @ shape.conj(), shape)


def from_her_own(case, made, own, width=0.1):
    """Kernel regression from her own soundings of a fixed room to the public ones. She needs no map."""
    own = own / np.sqrt(np.mean(np.abs(own) ** 2) * own.shape[1])
    known, energy = own[made.public], np.sum(np.abs(own) ** 2, axis=1)
    kernel = np.exp(width * (2 * (own @ known.conj().T).real - energy[:, None] - energy[made.public]))
    inverse = np.linalg.inv(kernel[made.public] + 1e-3 * np.eye(len(known)))
    weights = inverse @ (seen := (case.alice + case.bob)[made.public] / 2)
    recording = kernel @ weights
    recording[made.public] = (
        seen - weights / np.diag(inverse)[:, None]
    )  # each left out, or she would be too sure
    return recording
