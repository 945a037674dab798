"""The exact test: the true code length of Alice's keyed symbols, on coherent Gaussian fading of known covariance.

A key under I(Alice; Bob) can still be too long. What a block is credited must not pass −log₂ P(its symbols | the rows
keyed before it) by more than its margin.
"""

from dataclasses import dataclass
from unittest import mock

import numpy as np
from scipy.linalg import cholesky, eigh, solve_triangular

from alice_bob import distill
from proto.entropy.assessment import Assessor
from proto.features.normalization import as_real
from tests import channels


@dataclass
class Fading:
    """Each path fades with the covariance `over_time`, shape (soundings, soundings)."""

    over_time: np.ndarray
    responses: np.ndarray
    alice_snr_db: float
    alice: np.ndarray
    bob: np.ndarray


def fading(rng, over_time, alice_snr_db=35, bob_snr_db=35):
    responses = channels.paths(1e9, 800, 6)
    root = cholesky(over_time + 1e-9 * np.eye(len(over_time)), lower=True)
    channel = root @ channels.gaussian(rng, len(over_time), len(responses)) @ responses
    sides = (channels.heard(rng, channel, snr_db) for snr_db in (alice_snr_db, bob_snr_db))
    return Fading(over_time, responses, alice_snr_db, *sides)


@dataclass
class Block:
    credited_bits: float
    true_bits: float
    margin_bits: float

    @property
    def excess_bits(self):
        return self.credited_bits - self.true_bits - self.margin_bits


def blocks(case, **settings):
    """Run the protocol, with no Eve assumed, and set each block's credit beside its true code length."""
    assess, seen = Assessor.assess, []

    def watched(assessor, part, rows, values, block, lookahead_bits):
        found = assess(assessor, part, rows, values, block, lookahead_bits)
        seen.append((assessor._parts[part], rows, block, found.ledger))
        return found

    with mock.patch.object(Assessor, "assess", watched):
        result = distill(case.alice, case.bob, eve_correlation=0, **settings)
    assert result.alice_key == result.bob_key
    found, weights = [], np.zeros((0, len(case.alice)))
    for model, rows, block, ledger in seen:
        assert model.normalization.is_coherent
        soundings = np.eye(len(case.alice))[rows.stamps[rows.first :]]
        own = model.average(soundings, block.lengths)[block.rows]
        weights = np.vstack([weights, own])
        true_bits = _code_bits(case, model, block, weights, len(own))
        found.append(Block(ledger.entropy - ledger.shortfall, true_bits, ledger.margin))
    return found


def _code_bits(case, model, block, weights, keyed):
    """Of the last `keyed` rows given the others. `weights` (rows, soundings) make the rows of the soundings."""
    basis = model.basis[:, block.modes] / block.scale
    offset = model.mean @ basis
    values = as_real(weights @ case.alice) @ basis
    # A cell's probability is its width times the density, smoothed over the cell, at its middle.
    low, high = block.quantizer.cells(block.quantizer.quantize(values - offset))
    widest = np.nanmax(np.where(np.isfinite(high - low), high - low, np.nan), axis=0)
    widths = np.minimum(high - low, widest)
    middles = np.where(np.isfinite(high - low), (low.clip(-99) + high.clip(max=99)) / 2 + offset, values)

    paths = np.vstack([as_real(case.responses), as_real(1j * case.responses)]) @ basis / np.sqrt(2)
    noise_power = 10 ** (-case.alice_snr_db / 10) / 2
    noise = noise_power * np.mean(np.sum(weights**2, axis=1)) * basis.T @ basis
    rounding = np.diag(np.mean(widths**2, axis=0) / 12)
    # In these coordinates the modes are independent, and each has noise of unit variance in a row of the usual length.
    snrs, mixing = eigh(paths.T @ paths, noise + rounding)
    noise_shares = np.diag(mixing.T @ noise @ mixing)
    over_time = weights @ case.over_time @ weights.T
    row_noise = np.sum(weights**2, axis=1) / np.mean(np.sum(weights**2, axis=1))
    nats = -keyed * np.linalg.slogdet(mixing)[1] - np.log(widths[-keyed:]).sum()
    for snr, share, series in zip(snrs, noise_shares, (middles @ mixing).T, strict=True):
        root = cholesky(snr * over_time + np.diag(share * row_noise + 1 - share), lower=True)
        innovations = solve_triangular(root, series, lower=True)
        nats += np.sum((np.log(2 * np.pi * np.diag(root) ** 2) + innovations**2)[-keyed:]) / 2
    return float(nats / np.log(2))
