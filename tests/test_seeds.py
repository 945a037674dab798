import numpy as np

from sim_radio import Channel, simulate
from tests import seeds


def test_another_seed_changes_the_tests_data_and_not_the_products_own_draws(monkeypatch):
    product = compile("np.random.default_rng(0).random()", "proto/module.py", "eval")

    def draws(variation):
        monkeypatch.setattr(seeds, "VARIATION", variation)
        return np.random.default_rng(0).random(), simulate(Channel(), 1, seed=1).bob[0, 0], eval(product)

    as_written = draws(0)
    seeds.install(monkeypatch)
    assert draws(0) == as_written and draws(1) == draws(1)
    assert [len(set(column)) for column in zip(as_written, draws(1), draws(2), strict=True)] == [3, 3, 1]
