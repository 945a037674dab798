"""Bob's endpoint: he welcomes Alice, joins her runs, and answers a retransmission with the same bytes."""

import math
from collections.abc import Generator

from proto.belief.follower import Opened
from proto.errors import PeerError
from proto.generators import resume
from proto.session.bob_run import BobRun
from proto.session.events import Send
from proto.session.party import HEARTBEAT_S, Endpoint, run_key
from proto.session.run import Side
from proto.wire import frames as wire
from proto.wire import messages as m
from proto.wire.fragments import LEAST_FRAME_BYTES
from proto.wire.frames import Dropped, Frame
from proto.wire.negotiation import negotiate, welcome_version

LINGER_S = 1.0  # Bob stays this long after `finish`, in case his last answer was lost
REPLY_GAP_S = 0.1  # the least time between answers to unauthenticated or replayed frames


class Bob(Endpoint):
    _run: BobRun | None

    def __init__(self, side: Side, now: float) -> None:
        super().__init__(side, now)
        self._answering: Generator[None, None, bytes] | None = None
        self._last: tuple[bytes, bytes] = b"", b""  # Alice's last HMAC, and the frame that answered it
        self._provoked_at = self._repeated_at = -math.inf
        self._longest_bytes = 0  # of the frames of Alice's latest message
        self._ending: tuple[str, float] | None = None

    @property
    def patience_s(self) -> float:
        return HEARTBEAT_S if self._answering is None and self._ending is None else REPLY_GAP_S

    @property
    def opened(self) -> Opened | None:
        """The block being reconciled, with his belief before any syndrome. It is secret."""
        return None if self._run is None else self._run.opened

    def _leave(self, reason: str) -> None:
        super()._leave(reason)
        self._answering = None

    def _receive(self, frame: Frame) -> None:
        side, run = self.side, self._run
        if frame.mac == self._last[0]:
            if self._last[1] and side.now - self._repeated_at >= REPLY_GAP_S:
                self._repeated_at = side.now
                side.outputs.append(Send(self._last[1]))
            raise Dropped("repeated")
        if self._ending is not None:
            raise Dropped("stale")
        if frame.number == 0:
            return self._greeted(frame) if frame.run == wire.NO_RUN else self._started(frame)
        if (
            run is None
            or self._answering is not None
            or (frame.run, frame.number) != (run.id, self._number + 1)
        ):
            raise Dropped("stale")
        message = self._open(run, frame)
        self._number += 1
        self._begin_answer(run, message, frame)

    def _greeted(self, frame: Frame) -> None:
        side, hello = self.side, frame.message()
        if not isinstance(hello, m.Hello):
            raise Dropped("malformed")
        authentic = frame.authentic(self._greeting_key, side.link)
        suitable = self._vet(hello, authentic)
        if suitable and hello.echo == self._nonce:
            self._heard()
        # Unauthenticated greetings get a rate-limited answer, so that a side with the wrong key can report it.
        if authentic or side.now - self._provoked_at >= REPLY_GAP_S:
            self._provoked_at = self._provoked_at if authentic else side.now
            run = self._run.id if self._run else b""
            self._greet(
                m.Welcome(
                    nonce=self._nonce,
                    echo=hello.nonce,
                    settings=side.settings,
                    auth_ids=self._auth_ids(),
                    run=run,
                ),
                welcome_version(hello.nonce),
            )
        if not suitable:
            raise Dropped("mismatched" if authentic else "unauthentic")

    def _started(self, frame: Frame) -> None:
        side, start = self.side, frame.message()
        if not isinstance(start, m.Start) or frame.run != wire.run_id(start.nonce, self._nonce):
            raise Dropped("stale")
        nonces = start.nonce, self._nonce
        signers = (
            each
            for each in self._chains()
            if frame.authentic(run_key(each.auth(side.psk), *nonces), side.link)
        )
        chain, agreement = next(signers, None), negotiate(*nonces, peer_speaks_4=frame.version >= 4)
        if chain is None or side.settings.differences(start.settings) or agreement.refused:
            raise Dropped("unauthentic" if chain is None else "mismatched")
        run = BobRun(side, frame.run, agreement, chain)
        self._enter(run, chain, *nonces)
        self._begin_answer(run, self._open(run, frame), frame)

    def _frame_bytes(self) -> int:
        """Alice measures the path, so he follows the size of her frames."""
        return min(max(LEAST_FRAME_BYTES, 2 * self._longest_bytes), wire.MAX_FRAME_BYTES_V2)

    def _begin_answer(self, run: BobRun, message: m.Message, frame: Frame) -> None:
        self._last, self._answering = (frame.mac, b""), None
        if isinstance(message, m.Abort):
            return self._aborted(message.reason)
        continued = isinstance(message, m.More) or (isinstance(message, m.Fragment) and message.offset > 0)
        self._longest_bytes = max(len(frame.body), self._longest_bytes if continued else 0)
        self._answering = self._answer(run, message, frame.body)
        self._tick()

    def _answer(self, run: BobRun, message: m.Message, body: bytes) -> Generator[None, None, bytes]:
        received = self._courier.receive(message, body, self._frame_bytes())
        if isinstance(received, bytes):
            return received
        run.witness(*received, "alice")
        return self._say(run, (yield from run.answer(received[0])))

    def _tick(self) -> None:
        run = self._run
        if self._ending is not None and self.side.now >= self._ending[1]:
            self._finish(self._ending[0])
        if run is None or self._answering is None:
            return
        try:
            if (reply := resume(self._answering)) is not None:
                self._last, self._answering = (self._last[0], self._seal(run, reply.value)), None
                self._retire_key(run)
        except PeerError as error:
            self._last = self._last[0], self._abort(run, error)
        if run.ending is not None:
            self._leave("the run ended")
            self.peer_present = False
            if self._ends_here(run.ending):
                self._ending = run.ending.reason, self.side.now + LINGER_S
