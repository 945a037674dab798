import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import fftconvolve

from proto.secrecy.toeplitz import toeplitz_hash


def draw(n, m):
    rng = np.random.default_rng([n, m])
    return rng.integers(0, 2, n, dtype=np.uint8), rng.integers(0, 2, n + m - 1, dtype=np.uint8)


def test_check_value():
    bits, seed = (np.array(list(text), dtype=np.uint8) for text in ("1011001110", "11010001011100"))
    assert toeplitz_hash(bits, seed, 5).tolist() == [1, 1, 1, 0, 1]


@given(st.integers(1, 1200), st.integers(0, 600))
def test_matches_the_definition(n, m):
    bits, seed = draw(n, m)
    matrix = seed[np.subtract.outer(np.arange(m), np.arange(n)) % max(len(seed), 1)]
    assert np.array_equal(toeplitz_hash(bits, seed, m), matrix @ bits % 2)


@pytest.mark.long
def test_matches_randextract():
    randextract = pytest.importorskip("randextract")
    from galois import GF2

    for n, m in ((100, 64), (4096, 4096), (9001, 4097), (70_000, 64), (70_000, 31_234)):
        bits, seed = draw(n, m)
        expected = randextract.ToeplitzHashing(n, m).extract(GF2(bits), GF2(seed))
        assert np.array_equal(toeplitz_hash(bits, seed, m), np.asarray(expected))


@pytest.mark.long
def test_is_exact_at_two_million_bits():
    n, m = 2_000_000, 900_001
    bits, seed = draw(n, m)
    sums = fftconvolve(np.roll(seed, n - 1).astype(float), bits.astype(float), mode="valid")
    assert np.array_equal(toeplitz_hash(bits, seed, m), np.rint(sums) % 2)


@pytest.mark.parametrize(
    ("bits", "seed", "m"),
    [([1, 0], [1, 0], 2), ([], [], 1), ([1, 0], [], -1), ([2, 0], [1, 0], 1), ([1], [0.5], 1)],
)
def test_refuses_what_is_not_a_hash(bits, seed, m):
    with pytest.raises(ValueError):
        toeplitz_hash(np.array(bits), np.array(seed), m)
