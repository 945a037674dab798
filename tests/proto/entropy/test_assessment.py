"""The shortfall that `Assessor` puts in the ledger, against the formulas of docs/auditing.md."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import entropy, norm

from proto.checks.history import History
from proto.entropy import assessment
from proto.entropy.charge import charge
from proto.reasons import ENTANGLED, UNVETTED, Refused
from proto.settings import Settings
from proto.wire.frames import VERSION
from tests.small_blocks import (
    KEYED,
    MODES,
    ROWS,
    VALUES,
    SmallBlock,
    autoregressive,
    model_of,
    sounded,
    white,
)

# Of the block's cells under N(0, 1).
CELL_BITS = VALUES * entropy(np.diff(norm.cdf(1.5 * norm.ppf(np.arange(257) / 256))), base=2)


def assessor_of(small, parts=None, version=VERSION, eve_correlation=0.0, entropy="estimate"):
    history = History()
    history.add(small.rows.stamps, small.soundings, len(small.soundings))
    settings = Settings(eve_correlation=eve_correlation, entropy=entropy)
    parts = parts or [small.model]
    meters = [small.meter(part) for part in parts]
    return assessment.Assessor(parts, meters, settings, history, small.pairing, version)


def assessed(assessor, small, part=0, lookahead_bits=0.0):
    return assessor.assess(part, small.rows, small.values, small.block, lookahead_bits)


@pytest.fixture
def ledger_for(monkeypatch):
    """The ledger of a block whose code and net entropy are found to lack so many bits of `CELL_BITS`."""
    rng = np.random.default_rng(0)
    small = SmallBlock(sounded(rng, white(rng)), model_of())

    def ledger(lacking_bits, lookahead_bits=0.0, version=VERSION):
        bits = CELL_BITS - lacking_bits
        monkeypatch.setattr(
            assessment,
            "charge",
            lambda *given: replace(charge(*given), net_entropy_bits=bits, code_bits=bits),
        )
        return assessed(assessor_of(small, version=version), small, lookahead_bits=lookahead_bits).ledger

    return ledger


@pytest.mark.parametrize(("lacking_bits", "shortfall"), [(0.5, 8), (800.5, 808), (807.5, 808), (-100, 0)])
def test_the_shortfall_is_rounded_up_and_never_negative(ledger_for, lacking_bits, shortfall):
    ledger = ledger_for(lacking_bits)
    assert (ledger.entropy, ledger.eve) == (pytest.approx(CELL_BITS), 0)
    assert ledger.shortfall == shortfall


@pytest.mark.parametrize(("lacking_bits", "shortfall"), [(803, 832), (-100, 32)])
def test_the_look_ahead_adds_to_the_shortfall_and_no_surplus_pays_for_it(ledger_for, lacking_bits, shortfall):
    assert ledger_for(lacking_bits, lookahead_bits=25).shortfall == shortfall


def test_the_shortfall_covers_what_a_version_1_bob_finds(ledger_for):
    """He adds the estimation error of a model from 200 rows, and an allowance for chance. Version 2 has neither."""
    his_bits = 803 + KEYED * MODES**2 / 2 / (200 - MODES) + 60 + 0.01 * VALUES
    assert his_bits <= ledger_for(803, version=1).shortfall < his_bits + 8
    ledger = ledger_for(803, version=2)
    assert ledger.shortfall < 803
    assert 0 <= CELL_BITS - 803 - (ledger.entropy - ledger.shortfall) < 8


@pytest.mark.statistical
@pytest.mark.parametrize("version", [2, VERSION])
def test_the_ledger_credits_the_true_code_length_less_the_assumed_eve(version):
    rng = np.random.default_rng(1)
    gains = autoregressive(rng, 0.6)
    small = SmallBlock(sounded(rng, gains), model_of())
    found = assessed(assessor_of(small, version=version, eve_correlation=0.5), small)
    ledger, s = found.ledger, found.ledger.alpha - 1
    divergence = -VALUES / 2 * (np.log2(1 - 0.5**2) + np.log2(1 - s**2 * 0.5**2) / s)
    credited = ledger.entropy - ledger.eve - ledger.shortfall
    assert divergence > 0.2 * VALUES
    # The lower limit leaves room for the Rényi correction of about 0.06 bit a value.
    assert -0.2 < (credited - (small.true_bits(gains[:-1], 0.6) - divergence)) / VALUES < 0.03
    assert np.array_equal(found.symbols, small.symbols)


def two_antennas(first_gains, second_gains, keyed=KEYED):
    rng, parts = np.random.default_rng(2), [model_of(antenna=0), model_of(antenna=1)]
    soundings = np.hstack([sounded(rng, first_gains), sounded(rng, second_gains)])
    smalls = [SmallBlock(soundings, part, keyed) for part in parts]
    return assessor_of(smalls[0], parts), smalls


def refusal(assessor, small, part):
    try:
        assessed(assessor, small, part)
    except Refused as refused:
        return refused.reason
    return None


def test_a_part_is_known_to_eve_once_it_is_offered_in_this_block():
    gains = white(np.random.default_rng(3))
    assessor, smalls = two_antennas(gains, gains)
    assert refusal(assessor, smalls[1], 1) is None
    assessor.offered(0)
    assert refusal(assessor, smalls[1], 1) == ENTANGLED


def test_a_later_part_stays_known_to_eve_in_the_next_blocks():
    gains = white(np.random.default_rng(4), ROWS + KEYED)
    assessor, smalls = two_antennas(gains[:ROWS], gains[KEYED:])
    assert refusal(assessor, smalls[0], 0) is None
    assessor.offered(1)
    assessor.next_block()
    assert refusal(assessor, smalls[0], 0) == ENTANGLED


@pytest.mark.parametrize(("rows", "reason"), [(6 * MODES - 1, UNVETTED), (6 * MODES, None)])
def test_a_part_needs_two_rows_for_each_column_that_it_is_regressed_on(rows, reason):
    """The columns are the other part's modes, its own last row, and its earlier modes."""
    rng = np.random.default_rng(5)
    assessor, smalls = two_antennas(white(rng, rows), white(rng, rows), keyed=60)
    assessor.offered(0)
    assert refusal(assessor, smalls[1], 1) == reason


@pytest.mark.statistical
def test_the_deficit_is_taken_at_alices_own_signal_to_noise_ratio():
    """The model says that the sides differ by 20 dB. Her own noise is 26 dB down, or too faint to count."""
    rng = np.random.default_rng(20)
    gains, shortfalls = autoregressive(rng, 0.5), []
    for noise in (1e-2, 1e-6):
        small = SmallBlock(sounded(rng, gains, noise), model_of())
        found = assessed(assessor_of(small, entropy="auto"), small)
        assert 5 / 3 < found.kappa < 2.2
        shortfalls.append(found.ledger.shortfall / VALUES)
    cell_snr = 2 * np.pi * np.e / (1.5 * np.sqrt(2 * np.pi) / 256) ** 2
    expected = [(np.log2(snr) - np.log2(1.9 * snr) / 1.9) / 2 for snr in (400, cell_snr)]
    assert shortfalls == pytest.approx(np.add(expected, 0.25), abs=0.4)
