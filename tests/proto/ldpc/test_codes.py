import hashlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from proto.ldpc import Decoder, code_for
from proto.ldpc.generator import mix, words


def matrix(code, bounds):
    checks = np.zeros(((len(bounds) - 1) * code.lift, code.positions.size), dtype=np.uint8)
    for layer in range(len(bounds) - 1):
        for edge in range(bounds[layer], bounds[layer + 1]):
            for lane in range(code.lift):
                position = code.positions[code.columns[edge], (lane + code.shifts[edge]) % code.lift]
                checks[layer * code.lift + lane, position] += 1
    return checks[:, : code.length]


def syndrome(code, bounds, bits):
    parity = code.running_parity(bits)[bounds]
    return parity[1:] ^ parity[:-1]


def noisy(length, sigma, seed=0):
    rng = np.random.default_rng(seed)
    bits = rng.integers(0, 2, length, dtype=np.uint8)
    return bits, 2 * (1 - 2.0 * bits + sigma * rng.normal(size=length)) / sigma**2


def test_generator_is_splitmix64():
    # The first outputs of the reference implementation from seed 0.
    states = np.arange(1, 3, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    assert mix(states).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]
    assert words(0, np.arange(1)).tolist() == [0x337C5B149F7F386F]


@pytest.mark.parametrize(
    ("length", "size", "expected"),
    [
        (40, 20, "ec054764c54fc126"),
        (1000, 200, "7450df2262eaa1e8"),
        (10000, 9000, "e12c1a740d21f270"),
        (100000, 50000, "9064757531dcf8e2"),
    ],
)
def test_codes_are_those_of_the_wire_format(length, size, expected):
    code = code_for(length, size)
    listed = np.concatenate([code.bounds, code.columns, code.shifts]).astype(">u4")
    assert hashlib.sha256(listed.tobytes()).hexdigest()[:16] == expected


@given(st.integers(32, 200) | st.integers(32, 5000), st.floats(0, 1))
def test_any_size_gives_a_sound_code(length, rate):
    code = code_for(length, 1 + int(rate * (length - 2)))
    layers = np.repeat(np.arange(code.layers), np.diff(code.bounds))
    assert np.diff(code.bounds).min() > 0
    assert len(set(zip(layers, code.columns, strict=True))) == len(layers)
    assert set(code.columns) == set(range(code.width))
    bits = noisy(length, 1)[0]
    assert np.array_equal(code.solve(code.running_parity(bits)[code.bounds], bits[code.free_positions]), bits)


@pytest.mark.parametrize(("length", "size"), [(40, 20), (301, 100), (700, 600), (1001, 500)])
def test_syndromes_are_nested_matrix_products(length, size):
    code, bits = code_for(length, size), noisy(length, 1)[0]
    assert np.array_equal(code.cuts(50)[:7], code.cuts(7))
    bounds = np.union1d(code.bounds, code.cuts(7))
    assert len(bounds) == len(code.bounds) + 7
    assert np.array_equal(syndrome(code, bounds, bits).ravel(), matrix(code, bounds) @ bits % 2)


@pytest.mark.parametrize(("length", "size"), [(100, 40), (301, 100), (1001, 500)])
def test_decoder_matches_textbook_layered_sum_product(length, size):
    code = code_for(length, size)
    bits, llrs = noisy(length, 1.5)
    bounds = np.union1d(code.bounds, code.cuts(3))
    checks, target = matrix(code, bounds), syndrome(code, bounds, bits)
    decoder = Decoder(code, np.exp(llrs))
    for _ in range(3):
        assert decoder.run(bounds, target, 1, 1) == (False, 1)

    beliefs, messages = llrs.copy(), np.zeros(checks.shape)
    for _ in range(3):
        for row, parity in enumerate(target.ravel()):
            members = np.flatnonzero(checks[row])
            inward = beliefs[members] - messages[row, members]
            tanh = np.tanh(inward / 2)
            messages[row, members] = 2 * np.arctanh((1 - 2.0 * parity) * 0.999999 * tanh.prod() / tanh)
            beliefs[members] = inward + messages[row, members]
    np.testing.assert_allclose(np.log(decoder.extrinsic()), beliefs - llrs, atol=2e-3, rtol=2e-2)


@pytest.mark.statistical
def test_rate_half_decodes_at_one_and_a_half_db():
    code = code_for(4096, 2048)
    for seed in range(30):
        bits, llrs = noisy(4096, 10**-0.075, seed)
        decoder = Decoder(code, np.exp(llrs))
        assert decoder.run(code.bounds, syndrome(code, code.bounds, bits), 100, 25)[0]
        assert np.array_equal(decoder.bits(), bits)


@pytest.mark.statistical
def test_saturated_beliefs_do_not_diverge():
    code = code_for(10_000, 400)
    bits, llrs = noisy(10_000, 0.4)
    target = syndrome(code, code.bounds, bits)
    target[0, 0] ^= 1  # so that it goes on iterating after it has settled
    decoder = Decoder(code, np.exp(llrs))
    decoder.run(code.bounds, target, 300, 300)
    assert (decoder.bits() != bits).sum() < 20


def test_decoder_refuses_another_codes_syndrome():
    code = code_for(100, 40)
    with pytest.raises(ValueError):
        Decoder(code, np.ones(100)).run(code.bounds, np.zeros((3, 1), np.uint8), 1, 1)
