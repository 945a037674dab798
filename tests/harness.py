"""Both parties and their real stores on a simulated network and clock, with faults on demand."""

import copy
import heapq
import itertools
import os
import random
import shutil
from contextlib import closing
from unittest import mock

import numpy as np

from alice_bob.daemon.store import FILE_NAME, Store
from alice_bob.daemon.store_seal import SEAL_NAME, Seal
from alice_bob.daemon.store_shelf import StoreShelf
from alice_bob.keying import reference_channel
from proto.eve.wiretap import Wiretap
from proto.session.alice import Alice
from proto.session.alice_run import EXCHANGE_S
from proto.session.bob import Bob
from proto.session.events import BlockDone, Calibrated, Finished, Notice, Offered, Save, Send, Spend
from proto.session.role_guard import OBJECTION_S, Claimant, ranked_nonce
from proto.session.run import Side
from proto.settings import Settings
from proto.soundings.queue import Measured, Queue
from proto.wire import frames as wire
from tests.channels import TONES, fading, paths

PSK = b"a pre-shared key for the tests"
PEER = {"alice": "bob", "bob": "alice"}
TICK_S = 0.1


def small_channel(count=6000, seed=0):
    """Two paths on 52 tones: blocks of 30 give about two keys, and cost little to reconcile."""
    return fading(np.random.default_rng(seed), count, paths(1e9, 400, 2), snr_db=25)


class Crash(Exception):
    pass


class FrailShelf:
    """The process may die just after any call to its shelf."""

    def __init__(self, shelf, world):
        self._shelf, self._world = shelf, world

    def __getattr__(self, name):
        def call(*arguments, **options):
            result = getattr(self._shelf, name)(*arguments, **options)
            if self._world.rng.random() < self._world.crashes:
                raise Crash
            return result

        return call


def speak_version_2(node):
    """Make the node negotiate as if it knew no later version, until it next crashes."""
    node.party._fresh_nonce = lambda: os.urandom(12) + b"FK2a"
    node.party._nonce = node.party._fresh_nonce()


class Node:
    """One side. `crash` loses all but its store, as `kill -9` would."""

    def __init__(self, world, role, rows, folder, psk, settings, hybrid):
        self.world, self.role, self.rows, self.psk, self.settings = world, role, rows, psk, settings
        self.hybrid = hybrid
        self._open(folder / role)
        self.outputs, self.goal, self.capacity = [], None, 10**6
        self.crash()

    def _open(self, directory):
        self.store = Store.for_daemon(directory, "test", self.role)
        self.store._db.execute("PRAGMA synchronous = OFF")  # only the process is made to fail, not the disk

    def backup(self):
        return (self.store.directory / FILE_NAME).read_bytes()

    def replace_store(self, backup=b"", rewind=False, sealed=True):
        """Lose the store, or restore it. The source goes on as a live one would, unless it is to `rewind`.

        A snapshot of the whole disk comes back `sealed`, so that only the peer can notice. A copied file does not.
        """
        directory, used = self.store.directory, self.store.cursor("rows")
        self.store.close()
        (directory / f"{FILE_NAME}-journal").unlink()
        (directory / FILE_NAME).write_bytes(backup)
        (directory / SEAL_NAME).unlink()
        if sealed:
            Seal(directory).create()
        self._open(directory)
        if not rewind:
            self.store.spend("rows", used)
        self.crash()

    def crash(self):
        queue, start = Queue("recorded"), self.store.cursor("rows")
        tones = TONES if self.rows.shape[1] == 52 else np.arange(self.rows.shape[1])
        queue.mirrored = self.role == "bob"
        queue.add(Measured(self.rows[start:], tones, {"row": np.arange(start, len(self.rows))}))
        queue.ended = True
        randomness = self.world.rng.randbytes
        side = Side(
            self.role,
            "test",
            self.settings,
            queue,
            randomness,
            reference_channel(),
            self.psk,
            self.store.memory(),
            hybrid=self.hybrid,
            shelf=FrailShelf(StoreShelf(self.store), self.world),
        )
        self.party = (Alice if self.role == "alice" else Bob)(side, self.world.now)

    def step(self, frames):
        world, inventory, counts = self.world, self.party.side.inventory, self.store.counts()
        inventory.held, inventory.own, inventory.goal, inventory.capacity = (
            counts.held,
            counts.own,
            self.goal,
            self.capacity,
        )
        try:
            outputs = self.party.step(frames, world.now)
        except Crash:
            return self.crash()
        for output in outputs:
            if world.rng.random() < world.crashes:
                return self.crash()
            self.outputs.append(output)
            if isinstance(output, Spend):
                self.store.spend("rows", output.position)
            elif isinstance(output, Save):
                self.store.save(output.memory, output.committed)
                if output.committed:
                    world.committed(self, output.committed)
            elif isinstance(output, Send):
                world.send(self.role, output.frame)

    def of(self, kind):
        return [output for output in self.outputs if isinstance(output, kind)]

    def keys(self):
        return [(key.key_id, key.key, key.owner) for key in self.store.keys()]

    @property
    def said(self):
        return " ".join([o.text for o in self.of(Notice)] + [o.reason for o in self.of(Finished)])


class World:
    """`meddle(sender, frame)` returns the frames to deliver in place of each one sent."""

    def __init__(self, folder, case=None, seed=0, psk=PSK, bob=None, hybrid="auto", **settings):
        self.rng, self.now = random.Random(seed), 0.0
        self.loss = self.doubling = self.delay_s = self.crashes = 0.0
        self.meddle = lambda sender, frame: [frame]
        self.sent, self._flying, self._order = [], [], itertools.count()
        case = case or small_channel()
        # Under the worst case, the first blocks of so few values would give no key.
        keying = Settings(**{"block": 30, "entropy": "estimate", **settings})
        ours = {"psk": psk, "settings": keying, "hybrid": hybrid}
        self.alice = Node(self, "alice", case.alice, folder, **ours)
        self.bob = Node(self, "bob", case.bob, folder, **{**ours, **(bob or {})})
        self.nodes = {"alice": self.alice, "bob": self.bob}

    def close(self):
        for node in self.nodes.values():
            node.store.close()

    def change_psk(self, psk):
        for node in self.nodes.values():
            node.psk = psk
            node.crash()

    def send(self, sender, frame):
        self.sent.append((sender, frame))
        for each in self.meddle(sender, frame) * (1 + (self.rng.random() < self.doubling)):
            if self.rng.random() >= self.loss:
                self.inject(sender, each, self.delay_s * self.rng.random() ** 4)

    def inject(self, sender, frame, delay_s=0.0):
        heapq.heappush(self._flying, (self.now + delay_s, next(self._order), PEER[sender], frame))

    def committed(self, node, batch):
        """A key may become available only while the peer has it on disk."""
        memory = self.nodes[PEER[node.role]].store.memory()
        assert batch.chain.head == memory.chain.head or batch.keys == memory.pending.keys

    def run(self, until, seconds=300):
        """Whether `until()` came true in time."""
        deadline = self.now + seconds
        while not until():
            if self.now > deadline:
                return False
            if self._flying and self._flying[0][0] <= self.now:
                _, _, role, frame = heapq.heappop(self._flying)
                self.nodes[role].step([frame])
            else:
                self.now += TICK_S
                for node in self.nodes.values():
                    node.step([])
        return True

    def make(self, count):
        """Run until both hold the same number of keys, and at least `count` more than now."""
        wanted = self.alice.store.counts().made + count
        return self.run(lambda: self.bob.store.counts().made == self.alice.store.counts().made >= wanted)

    def heard(self):
        """Every distinct message of a run that was sent, as Eve reads it."""
        wiretap = Wiretap()
        return [heard for sender, frame in self.sent if (heard := wiretap.hear(sender, frame)).in_run]

    def check(self):
        """What must hold after any history at all."""
        alice, bob = self.alice.keys(), self.bob.keys()
        assert alice[: len(bob)] == bob, "the stores differ"
        assert len({key for _, key, _ in alice}) == len({key_id for key_id, _, _ in alice}) == len(alice)
        heard, bodies, used, spent = self.heard(), {}, [], {}
        for each in heard:
            frame, message = each.frame, each.message
            assert bodies.setdefault((frame.run, frame.sender, frame.number), frame.body) == frame.body
            if message.name() in ("calibrate", "sound") and frame.sender == "alice":
                used += np.cumsum(message.stamps).tolist()
            if message.name() == "probe" and frame.sender == "alice":
                used += np.cumsum(message.stamps["row"]).tolist()
            if message.name() == "offer":
                spent[frame.run] = 0
            if frame.run in spent:
                spent[frame.run] += wire_bits(message)
            if message.name() == "commit":
                spent[message.batch] = spent[frame.run]
        assert len(used) == len(set(used)), "a sounding was used twice"
        offered = [row.tobytes() for output in self.alice.of(Offered) for row in output.soundings]
        assert len(offered) == len(set(offered))
        for node in self.nodes.values():
            head = None
            for output in node.outputs:
                if isinstance(output, Save) and output.committed:
                    head = output.committed.chain.head
                elif isinstance(output, BlockDone) and output.key_bits:
                    ledger = output.ledger
                    assert ledger.disclosed_bits == spent[head], "a public bit was not charged"
                    assert (
                        output.key_bits
                        <= ledger.entropy - ledger.eve - ledger.shortfall - spent[head] - ledger.margin
                    )


def wire_bits(message):
    """What a message discloses, read from its fields by the rules of docs/protocol.md."""
    fields = message.model_dump()
    strings = sum(fields[name]["length"] for name in ("notes", "request", "syndrome") if name in fields)
    tag = fields["tag"] if message.name() in ("amplify", "confirm") else b""
    strings += 8 * bool(fields.get("diversity"))
    return strings + 8 * len(tag) + (message.name() in ("offer", "request", "decoded"))


def forged(world, sender, frame, change):
    """`frame` with its message changed and its HMAC made good, as anyone can do without a pre-shared key."""
    parts = wire.Frame.split(frame, sender)
    body = wire.encode(change(parts.message()))
    return wire.seal(
        world.nodes[sender].party._key, "test", sender, body, parts.run, parts.number, parts.version
    )


def kind_of(sender, frame):
    return wire.Frame.split(frame, sender).message().name()


def stormy_schedule(folder, seed, case):
    """25% loss, duplication, reordering and crashes between any two effects; then calm. Returns keys made.

    Crashes fall on key exchanges too, which half the seeds repeat within blocks, and on the first
    renewal of the authentication key. Four seeds in five go on to lose or restore a store, to restore both, or to
    give a role a second holder.
    """
    world = World(folder, case, seed, psk=PSK if seed % 4 else None)
    with closing(world), mock.patch("proto.session.alice_run.EXCHANGE_S", 5 if seed % 2 else EXCHANGE_S):
        if seed % 3:  # past calibration, so that most storms fall on blocks
            world.run(lambda: world.bob.of(Calibrated))
        world.loss = world.doubling = 0.25
        world.delay_s, world.crashes = 4.0, world.rng.choice([0.001, 0.004, 0.015])
        world.run(lambda: False, seconds=50)
        world.check()
        during = world.alice.store.counts().made
        world.loss = world.doubling = world.delay_s = world.crashes = 0
        calm = world.now
        assert world.make(2), "no progress after the faults stopped"
        assert world.now - calm < 15
        world.check()
        assert world.alice.keys() == world.bob.keys()
        assert world.bob.store.memory().chain.hybrid
        if seed % 5 < 2:
            part_and_mend(world, lost=seed % 5 == 0)
        elif seed % 5 == 2:
            restore_both(world, sealed=seed % 10 == 2)
        elif seed % 5 == 3:
            start_a_standby(world)
        return during


def part_and_mend(world, lost):
    """Keys are taken, one store is lost or restored, and the two must mend that in a storm."""
    rng, given, nodes = world.rng, set(), list(world.nodes.values())
    victim = rng.choice(nodes)

    def hand_out():
        node, peer = rng.sample(nodes, 2)
        ids = [key.key_id for key in node.store.take(1, node.role)]
        given.update(ids)
        if ids and rng.random() < 0.5:
            peer.store.take_ids(ids)

    hand_out()
    world.run(lambda: rng.random() < 0.1)  # so that a backup may fall within a commit
    backup = victim.backup()
    hand_out()
    assert world.make(4)
    victim.replace_store(b"" if lost else backup)
    mend(world, given)


def restore_both(world, sealed):
    """Each side goes back to a moment of its own, and the keys that both held at those moments have been used."""
    first, second = world.rng.sample(list(world.nodes.values()), 2)
    backups = {first: first.backup()}
    assert world.make(6)
    backups[second] = second.backup()
    given = {key.key_id for node in backups for key in node.store.take(node.store.counts().held)}
    for node, backup in backups.items():
        node.replace_store(backup, sealed=sealed)
    mend(world, given)


def start_a_standby(world):
    """A role's store is copied, and the copy meets the peer while the original is cut off and hands out keys."""
    original = world.rng.choice(list(world.nodes.values()))
    role, standby = original.role, copy.copy(original)
    folder = shutil.copytree(original.store.directory, original.store.directory.with_name("standby"))
    (folder / SEAL_NAME).unlink()  # the copy may fall within one tick of the file system's clock
    standby._open(folder)
    with closing(standby.store):
        given = {key.key_id for key in original.store.take(2)}
        assert given and standby.store.take(1) == []
        world.nodes[role] = standby
        standby.crash()
        mend(world, given)
        original.store.spend("rows", standby.store.cursor("rows"))
    # The original reconnects and claims its role.
    claimants = [
        Claimant("test", role, original.psk, ranked_nonce(started, world.rng.randbytes), started)
        for started in (0, 1)
    ]
    frames = [claimants[0].claim()]
    while frames:
        frame = frames.pop()
        frames += filter(None, (claimant.receive(frame, 1 + OBJECTION_S) for claimant in claimants))
    assert [claimant.refused for claimant in claimants] == [False, True]
    world.nodes[role], original.psk = original, standby.psk
    original.crash()
    mend(world, given)


def mend(world, given):
    """The stores have parted. After a storm they must agree again, on new keys and on none that was `given`."""
    rng, nodes = world.rng, list(world.nodes.values())
    # What a side commits before it hears of this is lost with the rest.
    world.committed, checking = (lambda node, batch: None), world.committed
    psk, memories = nodes[0].psk, [node.store.memory() for node in nodes]
    if psk and (
        any(each.pending for each in memories) or len({each.chain.auth(psk) for each in memories}) > 1
    ):
        world.change_psk(psk + b", changed")
    world.loss = world.doubling = 0.25
    world.delay_s, world.crashes = 4.0, rng.choice([0.004, 0.015, 0.05])
    world.run(lambda: False, seconds=20)
    world.loss = world.doubling = world.delay_s = world.crashes = 0
    world.committed, before = checking, {key for node in nodes for key in node.keys()}
    mended = world.run(lambda: nodes[0].keys() == nodes[1].keys() and set(nodes[0].keys()) - before, 15)
    assert mended, "the stores were not mended"
    assert not given & {key_id for key_id, _, _ in nodes[0].keys()}, "a key could be handed out again"
    assert any(node.store.counts().unmatched for node in nodes)
    assert nodes[0].store.take(1)[0].key == nodes[1].store.take(1)[0].key
