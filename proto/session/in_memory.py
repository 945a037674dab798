"""Alice and Bob joined in memory, with no broker and a clock that moves only when both wait."""

from collections.abc import Iterator

from proto.session.alice import Alice
from proto.session.bob import Bob
from proto.session.events import Output, Send
from proto.session.pacing import FIRST_RETRY_S
from proto.session.party import Endpoint
from proto.wire.messages import Role


def converse(alice: Alice, bob: Bob) -> Iterator[tuple[Role, Output]]:
    """Run both until they finish, giving each output as it happens. Their queues must have ended."""
    parties: dict[Role, Endpoint] = {"alice": alice, "bob": bob}
    frames: list[bytes] = []
    now = alice.side.now
    while not (alice.finished and bob.finished):
        for role, party in parties.items():
            outputs = party.step(frames, now)
            frames = [output.frame for output in outputs if isinstance(output, Send)]
            yield from ((role, output) for output in outputs)
        if not frames:
            now += FIRST_RETRY_S
