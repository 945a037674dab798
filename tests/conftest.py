import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop(
    "PYTHONDONTWRITEBYTECODE", None
)  # or each of hundreds of processes would compile the source anew
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_configure():
    from tests import seeds  # imports NumPy, which must come after the number of threads is set

    if seeds.VARIATION:
        seeds.install(pytest.MonkeyPatch())


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Apply `long_except` to the cases of one test function."""
    made = yield
    if isinstance(made, list) and made and (marker := made[0].get_closest_marker("long_except")):
        cases = {item.callspec.id: item for item in made}
        if unknown := set(marker.args) - set(cases):
            pytest.fail(f"{made[0].originalname} has no case {min(unknown)!r} to keep", pytrace=False)
        for name in set(cases) - set(marker.args):
            cases[name].add_marker("long")
    return made


@pytest.fixture
def pinned_seeds(monkeypatch):
    """For a test that compares seeded data with recorded values: FADEKEY_TEST_SEED does not apply."""
    monkeypatch.setattr("tests.seeds.VARIATION", 0)


@pytest.fixture(scope="session")
def measured():
    """The folder of measured recordings, which is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the measured recordings are not beside this checkout, in ../shared/data")
    return folder
