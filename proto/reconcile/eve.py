"""The eavesdropper's decoder: Bob's own, with her belief and whatever he happened to ask for."""

from collections.abc import Sequence

from proto.arrays import Bits, Ints
from proto.reconcile.belief import Belief
from proto.reconcile.posterior import Posterior
from proto.reconcile.quantizer import Quantizer
from proto.reconcile.requests import Cursor
from proto.reconcile.search import OrderedStatistics
from proto.reconcile.stage import Stage
from proto.reconcile.transcript import Transcript


def overhear(belief: Belief, quantizer: Quantizer, exchanges: Sequence[tuple[Bits, Bits]]) -> Ints:
    """The best guess at all symbols, shape (rows, modes), from a block's (request, answer) pairs in order.

    Raises PeerError if they are not a block's exchanges, or the start of them.
    """
    posterior = Posterior.start(belief, quantizer)
    cursor, transcript = Cursor(quantizer, len(belief.mean)), Transcript()
    for request, answer in exchanges:
        transcript.record(cursor.advance(request), answer)
    for plane in range(cursor.planes):
        if (bits := transcript.plain.get(plane)) is None:
            stage = Stage(posterior.next_plane(), transcript.syndromes[plane])
            # She cannot ask for more, so she tries for longer, and then goes on with her likeliest bits.
            decoded = any(stage.attempt() for _ in range(3))
            posterior = posterior.given(stage.bits())
            if decoded and stage.surprising(stage.bits()):
                posterior = posterior.refit()
        else:
            posterior = posterior.given(bits)
    search = OrderedStatistics(*posterior.candidates(posterior.next_plane()))
    symbols, cost_bits = search.find(transcript.check)
    return (symbols if cost_bits <= len(transcript.check) else search.guess).reshape(belief.mean.shape)
