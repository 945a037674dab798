import pytest

from tests.harness import World


@pytest.fixture
def make_world(tmp_path):
    worlds = []

    def make(*arguments, **options):
        worlds.append(World(tmp_path / str(len(worlds)), *arguments, **options))
        return worlds[-1]

    yield make
    for world in worlds:
        world.close()
