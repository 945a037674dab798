"""spin finds nothing wrong with the model of custody, and each fault that is planted in it."""

import pytest

from tests.model import checker
from tests.processes import need

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def verifier(tmp_path_factory):
    need("spin", "gcc")
    return checker.build(tmp_path_factory.mktemp("model"))


@pytest.mark.long_except("2-1-0")
@pytest.mark.parametrize(
    ("batches", "capacity", "disaster"),
    [
        (2, 1, checker.NO_DISASTER),
        (2, 2, checker.NO_DISASTER),
        (1, 1, checker.ONE_SNAPSHOT),
        (1, 1, checker.TWO_SNAPSHOTS),
        (1, 1, checker.SECOND_HOLDER),
    ],
)
def test_no_history_breaks_a_rule_or_stalls(verifier, batches, capacity, disaster):
    """benchmarks/model.py has wider bounds."""
    assert checker.search(verifier, batches, capacity, disaster).violated == set()


@pytest.mark.long_except("NO_REKEY")
@pytest.mark.timeout(900)  # two restores need millions of states
@pytest.mark.parametrize("fault", checker.faults())
def test_a_planted_fault_is_found(verifier, fault):
    (first,) = checker.plant(verifier, fault, first_only=True)
    assert first in checker.EXPECTED[fault]
