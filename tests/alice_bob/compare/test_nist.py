"""The library, as it is called here, against the results that SP 800-22 rev. 1a prints."""

import numpy as np
import pytest

from alice_bob.compare import nist

pytestmark = pytest.mark.slow

pytest.importorskip("sp80022suite")

PI = np.array(list(f"{0xC90FDAA22168C234C4C6628B8:b}"), np.uint8)  # its first 100 binary digits


def digits_of_e(count):
    def series(low, high):
        """The sum of low!/k! for k from low + 1 to high, as a fraction."""
        if high - low == 1:
            return 1, high
        (p, q), (r, s) = series(low, (low + high) // 2), series((low + high) // 2, high)
        return p * s + r, q * s

    p, q = series(0, count // 14)
    return np.frombuffer(f"{((p + q) << count - 2) // q:b}".encode(), np.uint8) - ord("0")


def test_the_worked_examples_on_pi():
    expected = {"frequency": 0.109599, "runs": 0.500798, "cumulative_sums": 0.114866}
    found = nist.p_values(PI)
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-6)
    assert set(found) == {*expected, "block_frequency"}


@pytest.mark.long
def test_appendix_b_on_a_million_digits_of_e():
    bits = digits_of_e(1_000_000)
    found = nist.p_values(bits)
    expected = {
        "frequency": 0.953749,
        "block_frequency": 0.211072,
        "runs": 0.561917,
        "cumulative_sums": 0.669887,
        "longest_run_of_ones": 0.718945,
        "rank": 0.306156,
        "discrete_fourier_transform": 0.847187,
        "overlapping_template_matchings": 0.110434,
        "universal": 0.282568,
        "approximate_entropy": 0.700073,
        "linear_complexity": 0.826335,
        # The smallest of the p-values in sections 2.14.8 and 2.15.8.
        "random_excursions": 0.007779,
        "random_excursions_variant": 0.137861,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=2e-6)
    # The appendix prints only the first p-value of these two.
    assert (
        0.01 < found["serial"] <= 0.766182
        and 0.01 / 148 < found["non_overlapping_template_matchings"] <= 0.07879
    )


def test_bad_bits_fail_quietly_and_few_bits_run_nothing(capfd):
    record = nist.record(np.zeros(5003, np.uint8))
    assert (record["nist_passed"], record["nist_run"]) == (0, 8)
    assert nist.record(PI[:99])["nist_run"] == 0
    assert capfd.readouterr() == ("", "")
