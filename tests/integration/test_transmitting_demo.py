import json

import pytest

from tests.processes import fadekey


@pytest.mark.long
def test_a_transmitting_eve_wins_the_demo_when_the_pilots_are_public():
    done = fadekey("demo", "--eve-transmits-db", -10, "--keys", 1, "--speed", "max", "--json")
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout.splitlines()[-1])
    assert summary["agree"]
    assert summary["eve"]["blocks_recovered"] == summary["eve"]["blocks_attacked"] > 0
