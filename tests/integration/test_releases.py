"""Upgrading a link that an earlier release left with a batch pending: one side at a time, or both."""

import numpy as np
import pytest

from tests import channels
from tests.harness import PEER
from tests.release import tours
from tests.release.checkout import COMMITS, FIRST_WITH_MODEM, need_release

pytestmark = pytest.mark.long


def stored(release):
    return [(key["key_id"], key["key"]) for key in tours.pinned(release)["keys"]["alice"]]


def held(folder):
    return [(key["key_id"], key["key"]) for key in tours.run("keys", "export", "--state-dir", folder)]


@pytest.mark.parametrize("upgraded", ["alice", "bob"])
@pytest.mark.parametrize("release", COMMITS)
def test_one_upgraded_side_keeps_keying_on_the_reference_channel(lab, release, upgraded):
    shown = tours.live(lab, release, upgraded, peer=need_release(release), own={})
    assert sorted(set(tours.pinned(release)[f"live {upgraded}"]) - shown) == []
    keys, before = held(lab.folder / "alice"), stored(release)
    assert keys == held(lab.folder / "bob")
    assert keys[: len(before)] == before and len(keys) > len(before)
    (ours,) = [process for process in lab.processes if upgraded in process.command]
    summary = ours.events[-1]
    assert summary["wire_version"] == release
    each_bits = channels.shared_bits(channels.mode_snrs(channels.paths(), 20))
    assert 0 < summary["key_bits"] < summary["soundings"] * each_bits


@pytest.mark.parametrize("upgraded", ["alice", "bob"])
@pytest.mark.parametrize("release", [release for release in COMMITS if release >= FIRST_WITH_MODEM])
def test_one_upgraded_side_keeps_keying_through_the_modem(lab, release, upgraded):
    """The air is Alice's release, so each release's modem meets the other's air."""
    options = {upgraded: {}, PEER[upgraded]: need_release(release)}
    lab.broker()
    lab.start("radio", "--modem", "--listen", lab.air, "--speed", "max", **options["alice"])
    daemons = [lab.daemon(role, "--keys", 3, "--model", "learn", **options[role]) for role in PEER]
    assert [daemon.wait() for daemon in daemons] == [0, 0], [daemon.errors for daemon in daemons]
    assert held(lab.folder / "alice") == held(lab.folder / "bob")
    listed = tours.run("keys", "list", "--state-dir", lab.folder / upgraded)
    assert len(listed) >= 3 and all(key["secret_pilots"] for key in listed)


@pytest.mark.parametrize("upgraded", ["alice", "bob"])
@pytest.mark.parametrize("release", [release for release in COMMITS if release >= 2])
def test_one_upgraded_side_keys_a_slow_channel_and_several_antennas(lab, release, upgraded):
    """As two links of one daemon, since starting a process costs more than either."""
    options, rng = {upgraded: {}, PEER[upgraded]: need_release(release)}, np.random.default_rng(0)
    cases = {"slow": channels.oversampled_doppler(rng, 900), "antennas": channels.antenna_pairs(rng, 160)}
    lab.broker().ready()
    daemons = {}
    for role in ("alice", "bob"):
        config = lab.folder / f"{role}.toml"
        lines = [f'broker = "{lab.url}"', f'state-dir = "{role}"', 'psk-file = "psk"', 'antenna = "all"']
        for name, case in cases.items():
            np.save(lab.folder / f"{name}-{role}.npy", getattr(case, role))
            lines += ["[[links]]", f'link = "{name}"', f'trace = "{name}-{role}.npy"']
        config.write_text("\n".join(lines))
        daemons[role] = lab.start(role, "--config", config, **options[role])
    assert [daemon.wait() for daemon in daemons.values()] == [0, 0], [d.errors for d in daemons.values()]
    summaries = {line["link"]: line for line in daemons[upgraded].named("summary")}
    for name, case in cases.items():
        keys = held(lab.folder / "alice" / name)
        assert keys == held(lab.folder / "bob" / name) != []
        assert 256 * len(keys) <= summaries[name]["key_bits"] < case.bound_bits
        assert summaries[name]["keys_hybrid"] == len(keys)
    for daemon in daemons.values():
        assert {line["parts"] for line in daemon.named("model") if line["link"] == "antennas"} == {4}


def test_a_release_1_bob_finds_no_more_shortfall_than_alice_admits(lab):
    """He repeats her checks, on a channel with memory and bursts. He takes one antenna pair, and no spectrum."""
    release_1 = need_release(1)
    rng = np.random.default_rng(0)
    case = channels.correlated_in_time(rng, 900, 0.98)
    bursts = np.exp(0.2 * np.sin(np.arange(900) / 40))[:, None]
    np.save(lab.folder / "alice.npy", np.stack([case.alice * bursts, case.alice[::-1]], axis=2)[..., None])
    np.save(lab.folder / "bob.npy", case.bob * bursts)
    lab.broker().ready()
    alice = lab.daemon(
        "alice", "--trace", lab.folder / "alice.npy", "--antenna", "all", "--entropy", "estimate"
    )
    bob = lab.daemon("bob", "--trace", lab.folder / "bob.npy", **release_1)
    assert (alice.wait(), bob.wait()) == (0, 0), alice.errors + bob.errors
    assert (bob.events[-1]["blocks_failed"], bob.events[-1]["blocks"] >= 3) == (0, True)
    assert held(lab.folder / "alice") == held(lab.folder / "bob") != []


@pytest.mark.parametrize("release", COMMITS)
def test_both_upgraded_settle_the_pending_batch_and_reuse_no_recording(lab, release):
    tours.copy_states(lab.folder, release)
    lab.secret("psk", tours.PSK)
    lab.broker().ready()
    daemons = [lab.daemon(role, "--trace", tours.files(release) / f"{role}.csv") for role in ("alice", "bob")]
    assert [daemon.wait() for daemon in daemons] == [3, 3]
    assert "no unused soundings" in daemons[0].errors
    assert held(lab.folder / "alice") == held(lab.folder / "bob") == stored(release)


def test_the_demos_json_fields():
    promised = {line for release in COMMITS for line in tours.pinned(release)["demo"]}
    assert sorted(promised - tours.demo({})) == []
