"""Alice's endpoint: she greets Bob, starts each run, and retransmits each message until it is answered."""

from proto.errors import PeerError
from proto.keying.keyer import Keyer
from proto.session.alice_run import AliceRun
from proto.session.alice_steps import Script
from proto.session.events import Send
from proto.session.pacing import FIRST_RETRY_S, PathEstimate, Unanswered
from proto.session.party import HEARTBEAT_S, Endpoint
from proto.session.run import Side
from proto.wire import frames as wire
from proto.wire import messages as m
from proto.wire.frames import Dropped, Frame
from proto.wire.negotiation import negotiate, offers_version_4

GREETING_S = 0.5  # between greetings, while there is no run
FAREWELL_S = 3.0  # after which Alice stops retransmitting `finish`


class Alice(Endpoint):
    _run: AliceRun | None
    _script: Script[None]

    def __init__(self, side: Side, now: float, earlier: "Alice | None" = None) -> None:
        """If she takes the place of an `earlier` Alice, what that one's checks saw still holds."""
        super().__init__(side, now)
        self._keyer: Keyer | None = None if earlier is None else earlier._keyer  # of the latest run
        self._echo = self._bob_nonce = self._greeted_with = b""
        self._greet_at = self._greeted_at = now
        self._path = PathEstimate()
        self._unanswered: Unanswered | None = None

    @property
    def patience_s(self) -> float:
        return GREETING_S if self._unanswered is None else FIRST_RETRY_S / 2

    @property
    def wanted(self) -> int:
        """How many soundings she would like to have queued. It is 0 while Bob is away, so that her radio is silent."""
        return self._run.steps.wanted if self._run is not None and self.peer_present else 0

    @property
    def missing(self) -> int:
        """How many more soundings would let her go on; 0 if she is not waiting for any."""
        return 0 if self._run is None else max(0, self._run.steps.awaited - len(self.side.queue))

    def hurry(self) -> None:
        """After an outage: make the next key as soon as there are soundings enough, without filling the block."""
        if self._run is not None:
            self._run.steps.hurried = True
        if self._unanswered is not None:
            self._unanswered.again_at = self.side.now

    def greet_soon(self) -> None:
        """Send the next `hello` early, since Bob may have restarted. They stay at least `GREETING_S` apart."""
        self._greet_at = min(self._greet_at, self._greeted_at + GREETING_S)

    def _receive(self, frame: Frame) -> None:
        if frame.run == wire.NO_RUN and frame.number == 0:
            return self._welcomed(frame)
        run, waiting = self._run, self._unanswered
        if run is None or waiting is None or (frame.run, frame.number) != (run.id, self._number):
            raise Dropped("stale")
        message = self._open(run, frame)
        if not waiting.repeated:  # Karn's rule: after a retransmission the round trip is ambiguous
            self._path.measured(len(waiting.frame) + len(frame.body), self.side.now - waiting.first_at)
        if self._number == 0:
            # Welcomes from before Bob entered the run must not be able to end it.
            self._nonce = self._fresh_nonce()
        self._number, self._unanswered = self._number + 1, None
        self._greet_at = self.side.now + HEARTBEAT_S
        if isinstance(message, m.Abort):
            return self._aborted(message.reason)
        try:
            received = self._courier.receive(message, frame.body, self._frame_bytes())
        except PeerError as error:
            self._abort(run, error)
        else:
            if isinstance(received, bytes):
                self._post(run, received, len(frame.body))
            else:
                self._resume(run, *received)

    def _frame_bytes(self) -> int:
        return self._path.frame_bytes()

    def _post(self, run: AliceRun, body: bytes, answer_bytes: int = 0) -> None:
        frame = self._seal(run, body)
        size = max(len(frame), answer_bytes)
        self._unanswered = Unanswered(
            frame, size, self.side.now, self._path.retry_s(size), self._greeted_with
        )

    def _welcomed(self, frame: Frame) -> None:
        side, welcome = self.side, frame.message()
        if not isinstance(welcome, m.Welcome) or welcome.echo != self._nonce:
            raise Dropped("stale")
        authentic = frame.authentic(self._greeting_key, side.link)
        if authentic or self._run is None:
            self._echo = welcome.nonce
        if not self._vet(welcome, authentic):
            raise Dropped("mismatched" if authentic else "unauthentic")
        self._heard()
        nonce, self._nonce = self._nonce, self._fresh_nonce()
        if self._run and (
            welcome.run == self._run.id or (self._number == 0 and welcome.nonce == self._bob_nonce)
        ):
            if self._unanswered is not None and nonce != self._unanswered.greeting:
                self._unanswered.overtaken = True
            return
        if self._run and self._run.ending and self._ends_here(self._run.ending):
            return self._finish(self._run.ending.reason)
        if side.queue.on_demand:
            side.queue.take(len(side.queue))  # a restarted Bob has not received these soundings
        agreement = negotiate(nonce, welcome.nonce, offers_version_4(frame.version))
        self._keyer = Keyer(
            side.settings,
            side.queue,
            side.published,
            agreement.version,
            side.notify,
            self._keyer,
            side.listener,
        )
        run = AliceRun(side, wire.run_id(nonce, welcome.nonce), agreement, self._keyer)
        self._enter(run, side.memory.chain, nonce, welcome.nonce)
        self._bob_nonce, self._unanswered = welcome.nonce, None
        self._script = run.script(m.Start(nonce=nonce, settings=side.settings, head=side.memory.chain.head))
        self._resume(run, None)

    def _resume(self, run: AliceRun, reply: m.Message | None, body: bytes = b"") -> None:
        try:
            if reply is not None:
                run.witness(reply, body, "bob")
            if (message := self._script.send(reply)) is not None:
                self._post(run, self._say(run, message))
            elif run.renewal_acknowledged:
                self._renewed(run)
        except StopIteration:
            self._conclude(run)
        except PeerError as error:
            self._abort(run, error)

    def _renewed(self, run: AliceRun) -> None:
        self._retire_key(run)
        if self._run is None:
            self._greet_at = self.side.now
        else:
            self._resume(run, None)

    def _conclude(self, run: AliceRun) -> None:
        self._leave("the run ended")
        self.peer_present = False
        if run.ending is not None and self._ends_here(run.ending):
            self._finish(run.ending.reason)

    def _tick(self) -> None:
        side, run, waiting = self.side, self._run, self._unanswered
        if run is not None and waiting is None:
            self._resume(run, None)
        elif run is not None and waiting is not None:
            if run.ending is not None and side.now - waiting.first_at > FAREWELL_S:
                self._conclude(run)
            elif side.now >= waiting.again_at and waiting.worth_repeating:
                side.outputs.append(Send(waiting.repeat(side.now, self._greeted_with)))
            elif side.now >= waiting.again_at:
                self.greet_soon()  # the answer to a greeting will show whether the frame is lost or queued
        if side.now >= self._greet_at and not self.finished:
            self._greet(
                m.Hello(nonce=self._nonce, echo=self._echo, settings=side.settings, auth_ids=self._auth_ids())
            )
            self._greeted_at, self._greeted_with = side.now, self._nonce
            overdue = self._unanswered is not None and (
                self._unanswered.repeated or side.now >= self._unanswered.again_at
            )
            self._greet_at = side.now + (HEARTBEAT_S if self._run and not overdue else GREETING_S)
