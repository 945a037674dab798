"""One endpoint of the protocol: give it frames, soundings and the time, and act on what it returns.

This layer provides authenticated, ordered runs over an unreliable public channel. Alice greets Bob, starts a run on
fresh nonces from both, and retransmits each message until it is answered. Bob answers a retransmission with the
same bytes. The greeting continues during the run as a heartbeat, and tells Alice when Bob is no longer in it.
"""

import math
from collections import Counter

from proto.errors import PeerError
from proto.session.custody import Chain, auth_id
from proto.session.events import Entered, Finished, Notice, Output, Send
from proto.session.run import Run, Side
from proto.session.states import State
from proto.soundings.stalls import ClockWatch
from proto.wire import frames as wire
from proto.wire import messages as m
from proto.wire import older
from proto.wire.fragments import Courier
from proto.wire.frames import Dropped, Frame
from proto.wire.negotiation import Agreement, marked_nonce, negotiate

HEARTBEAT_S = 2.0  # of quiet in a run, before Bob is asked whether he is still in it
SILENCE_S = 15.0  # longer than the first compilation of the kernels
UNSETTLED_SILENCE_S = 120.0  # Alice waits this long for a Bob who may still need her last commit
FULL_S = 15.0  # of waiting for room in the peer's store, before that is said
MISMATCH_S = 8.0  # a run with a set number of keys gives the right peer this long to turn up


class Endpoint:
    """`step` is the whole interface; between steps the caller fills `side.queue` and `side.inventory`."""

    def __init__(self, side: Side, now: float) -> None:
        self.side = side
        self.drops: Counter[str] = Counter()
        self.peer_present = False
        self.finished = False
        self._peer = side.peer
        self._greeting_key = wire.derive(side.psk or b"", "greeting")
        self._nonce = self._fresh_nonce()
        self._heard_at = side.now = now
        self._ever_ran = False
        self._mismatch: tuple[str, float] | None = None
        self._complained_at = -math.inf
        self._run: Run | None = None
        self._key, self._run_nonces = b"", (b"", b"")
        self._number = 0
        self._courier = Courier(self._peer)
        self._warned: set[str] = set()
        self._clock = ClockWatch()
        self._reported_peer_full = False
        self._withholding = False
        if (wrapped := side.memory.wrapped(side.psk)) != side.memory:
            side.save(wrapped)

    @property
    def state(self) -> State:
        return State.HELLO if self._run is None else self._run.state

    @property
    def patience_s(self) -> float:
        raise NotImplementedError

    @property
    def version(self) -> int | None:
        """The wire version of the current run, if there is one."""
        return None if self._run is None else self._run.version

    @property
    def hybrid(self) -> bool | None:
        """Whether the current run masks its keys, if there is one."""
        return None if self._run is None else self._run.hybrid

    @property
    def peer_full(self) -> bool:
        return self._run is not None and self.peer_present and self._run.peer_full

    def source_restarted(self) -> None:
        """The source's clock or counter began again. Call it between steps, before queueing what came after.

        The queued soundings are thrown away and the run is left, so that the next run pairs afresh.
        """
        self.side.queue.take(len(self.side.queue))
        self._leave("the source restarted")

    def step(self, frames: list[bytes], now: float) -> list[Output]:
        """Call it when frames or soundings arrive, and otherwise within `patience_s`."""
        self.side.now = now
        self._watch_clock()
        for data in frames:
            auth_key = self.side.memory.chain.auth_key
            try:
                if not self.finished:
                    self._receive(Frame.split(data, self._peer))
            except Dropped as dropped:
                self.drops[dropped.cause] += 1
                if dropped.cause == "version" and not self.peer_present:
                    self._complain(
                        f"a peer speaks wire version {dropped.version}, and this side 1 to {wire.VERSION}"
                    )
            if self.side.memory.chain.auth_key != auth_key:
                # A greeting that names the old key, delivered late, must not pass for a peer that lost the new.
                self._nonce = self._fresh_nonce()
        if not self.finished:
            self._tick()
            self._watch()
        outputs, self.side.outputs = self.side.outputs, []
        return outputs

    def _receive(self, frame: Frame) -> None:
        raise NotImplementedError

    def _tick(self) -> None:
        raise NotImplementedError

    def _watch_clock(self) -> None:
        step = self._clock.step(self.side.queue, self.side.now)
        pairing = None if self._run is None else self._run.pairing
        if step and pairing is not None and pairing.kind == "time":
            self.side.notify(f"the clock of the soundings has stepped {step}; pairing afresh")
            self.source_restarted()

    def _watch_room(self) -> None:
        side, run = self.side, self._run
        if run is None or not (self.peer_full and side.inventory.room):
            self._reported_peer_full = False
        elif run.peer_full_for_s > FULL_S and not self._reported_peer_full:
            self._reported_peer_full = True
            side.notify(
                f"no keys are made, because {self._peer.title()}'s store is full: take keys there, or let those "
                "that were taken here expire there (--unfetched-expiry)"
            )

    def _watch(self) -> None:
        side = self.side
        self._watch_room()
        quiet = side.now - self._heard_at
        if self.peer_present and quiet > SILENCE_S:
            self.peer_present = False
            side.outputs.append(Notice(f"{self._peer.title()} has been silent for {SILENCE_S:g} s"))
        if side.inventory.satisfied and quiet > (
            SILENCE_S if side.memory.acknowledged else UNSETTLED_SILENCE_S
        ):
            self._finish("")
        elif side.inventory.goal is not None and self._mismatch and side.now - self._mismatch[1] > MISMATCH_S:
            self._finish(self._mismatch[0])

    def _finish(self, reason: str) -> None:
        self.finished = True
        self.side.outputs.append(Finished(reason))

    def _ends_here(self, ending: m.Finish) -> bool:
        return ending.final or self.side.inventory.goal is not None

    def _heard(self) -> None:
        self._heard_at, self.peer_present = self.side.now, True
        if self._withholding and self._run is not None:  # the greeting that caused it was not the peer's
            self.side.shelf.release()
            self._withholding = False

    def _complain(self, text: str) -> None:
        if self.side.now - self._complained_at > SILENCE_S:
            self._complained_at = self.side.now
            self.side.outputs.append(Notice(text))

    def _fresh_nonce(self) -> bytes:
        return marked_nonce(self.side.random, self.side.hybrid)

    def _shortcoming(self, agreement: Agreement) -> str:
        """What the peer lacks that this side would use; empty if nothing."""
        if older.lacks_key_exchange(agreement.version):
            return f"{self._peer.title()} speaks only wire version 1"
        if not agreement.hybrid and self.side.hybrid != "off":
            return f"{self._peer.title()} has --hybrid off"
        return ""

    def _chains(self) -> list[Chain]:
        """The current one, and that of a batch which Alice may or may not have committed."""
        memory = self.side.memory
        return [memory.chain] + ([memory.pending.chain] if memory.pending else [])

    def _auth_ids(self) -> list[bytes]:
        psk = self.side.psk
        return [] if psk is None else [auth_id(chain.auth(psk)) for chain in self._chains()]

    def _vet(self, greeting: m.Greeting, authentic: bool) -> bool:
        """Whether a run with this peer could work. Problems are reported only if it echoes our nonce."""
        side, peer = self.side, self._peer.title()
        parted = False
        if bool(greeting.auth_ids) != (side.psk is not None):
            problem = f"only {'this side' if side.psk is not None else peer} has a pre-shared key"
        elif not authentic:
            problem = f"{peer}'s messages fail authentication: the two sides' pre-shared keys differ"
        elif differences := side.settings.differences(greeting.settings):
            problem = f"{peer}'s settings differ: {differences}"
        elif (agreement := negotiate(self._nonce, greeting.nonce)).refused:
            problem = (
                f"this side has --hybrid require, but {self._shortcoming(agreement)}"
                if side.hybrid == "require"
                else f"{peer} has --hybrid require, but this side has --hybrid off"
            )
        elif side.psk is not None and not set(greeting.auth_ids) & set(self._auth_ids()):
            parted = True
            problem = (
                f"{peer} has the pre-shared key but not the same key renewed from it, as when a state directory is "
                "lost or restored from a backup; give both sides a new pre-shared key. Stored keys are withheld "
                "until then"
            )
        else:
            return True
        if greeting.echo != self._nonce:
            return False
        if parted and not self._withholding:
            # The run stays, since the greeting may be a thief's. If so, the peer's next frame releases the keys.
            side.shelf.withhold()
            self._withholding = True
            self._complain(problem)
        if not (self.peer_present and self._run):
            self._complain(problem)
            if not self._ever_ran and self._mismatch is None:
                self._mismatch = problem, side.now
        return False

    def _greet(self, greeting: m.Greeting, version: int = 1) -> None:
        side, body = self.side, wire.encode(greeting)
        side.outputs.append(Send(wire.seal(self._greeting_key, side.link, side.role, body, version=version)))

    def _enter(self, run: Run, chain: Chain, alice_nonce: bytes, bob_nonce: bytes) -> None:
        self._leave("a new run began")
        self._run, self._number, self._withholding = run, 0, False
        self._run_nonces = alice_nonce, bob_nonce
        self._key = run_key(chain.auth(self.side.psk), *self._run_nonces)
        self._nonce, self._courier = self._fresh_nonce(), Courier(self._peer, run.version)
        self.side.outputs.append(Entered(State.HELLO))
        if (lack := self._shortcoming(Agreement(run.version, run.hybrid))) and lack not in self._warned:
            self._warned.add(lack)
            self.side.outputs.append(Notice(f"{lack}, so keys are not hybrid: they rest on the radio alone"))

    def _retire_key(self, run: Run) -> None:
        """Call it just after a `commit` is answered. A renewal replaces the run's key, or ends the run."""
        if not run.renewal_acknowledged:
            return
        run.renewal_acknowledged = False
        if run.outlived:
            self._leave("the authentication key was renewed")
        elif not older.keeps_run_key(run.version):
            self._key = run_key(self.side.memory.chain.auth(self.side.psk), *self._run_nonces)

    def _leave(self, reason: str) -> None:
        if self._run is not None:
            self._run.close_block(reason=reason, failed=self._run.ledger is not None)
        self._run = None

    def _aborted(self, reason: str) -> None:
        self.side.outputs += [Entered(State.ABORT), Notice(f"the run was aborted: {reason}")]
        self._leave("the run was aborted")

    def _frame_bytes(self) -> int:
        """The longest frame to send, where there are fragments."""
        raise NotImplementedError

    def _say(self, run: Run, message: m.Message) -> bytes:
        """The body of the first frame of `message`, which as a rule is all of it."""
        if message.least_version() > run.version:
            raise ValueError(f"this `{message.name()}` cannot be sent in wire version {run.version}")
        body = wire.encode(message)
        if not isinstance(message, m.Abort):
            run.witness(message, body, self.side.role)
        if older.sends_whole_messages(run.version):
            return body
        return self._courier.send(body, self._frame_bytes())

    def _seal(self, run: Run, body: bytes) -> bytes:
        frame = wire.seal(self._key, self.side.link, self.side.role, body, run.id, self._number, run.version)
        self.side.outputs.append(Send(frame))
        return frame

    def _abort(self, run: Run, error: PeerError) -> bytes:
        frame = self._seal(run, self._say(run, m.Abort(reason=str(error))))
        self._aborted(str(error))
        return frame

    def _open(self, run: Run, frame: Frame) -> m.Message:
        if frame.version != run.version or not frame.authentic(self._key, self.side.link):
            raise Dropped("unauthentic")
        message = frame.message()
        self._heard()
        self._ever_ran, self._mismatch = True, None
        return message


def run_key(auth_key: bytes, alice_nonce: bytes, bob_nonce: bytes) -> bytes:
    return wire.derive(auth_key, "run", alice_nonce + bob_nonce)
