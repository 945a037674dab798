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
