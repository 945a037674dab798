"""Messages at or past a link's budget, and a daemon that sends one.

python -m tests.oversized model|maps|largest alice FLAGS
"""

import json
import sys
import time

import numpy as np

from alice_bob import cli
from proto.session.alice_calibration import Calibrator
from proto.session.party import Endpoint
from proto.wire import budget, older
from proto.wire import frames as wire
from proto.wire import messages as m


def empty_maps(count):
    """A `poll` with a list of this many empty maps, each one byte long."""
    return b"\xa2dtypedpollax\x9a" + count.to_bytes(4) + b"\xa0" * count


def model_of(parts, modes, tones):
    """A well-formed model of one antenna pair's complex soundings."""
    rng = np.random.default_rng(0)
    part = {
        "form": "coherent",
        "modes": modes,
        "lags": 0,
        "stride": 1,
        "samples": 1,
        "curved": False,
        "reference": m.pack(np.ones(tones, dtype=complex)),
        "mean": m.pack(np.zeros(2 * tones)),
        "basis": m.pack(rng.standard_normal((2 * tones, modes))),
        "filters": m.pack(np.eye(modes)),
        "correlation": m.pack(np.full(modes, 0.9)),
        "lattice": m.pack(np.zeros(modes)),
    }
    further, streams = [m.PartModel(**part)] * (parts - 1), [m.pack(np.ones(1, dtype=complex))] * parts
    return m.Model(offset=0, tolerance=0, further=further, streams=streams, **part)


def send_the_largest_model():
    """Alice calibrates on 512 soundings, and fills the budget with more parts of 34 modes. She keys only her own."""
    say, disclose = Endpoint._say, Calibrator._disclose

    def enlarged(party, run, message):
        if isinstance(message, m.Model):
            count = min(255, (budget.MAX_SQUARED_MODES - message.modes**2) // 34**2)
            large = model_of(1 + count, 34, len(message.reference) // 8)
            part = large.further[0].model_copy(update={"filters": b"", "fresh": m.pack(np.ones(34))})
            message = message.model_copy(update={"further": [part] * count, "streams": large.streams})
        return say(party, run, message)

    Endpoint._say, older.keys_one_part = enlarged, lambda version: True
    Calibrator._disclose = lambda calibrator, count, since: disclose(calibrator, max(count, 512), since)


def send_past_the_budget(body):
    """Alice sends `body` in place of her model, and prints how long its last frame waited for the refusal."""
    say, seal, sealed_at = Endpoint._say, Endpoint._seal, []

    def greedy(party, run, message):
        if isinstance(message, m.Model):
            return party._courier.send(body, wire.MAX_FRAME_BYTES_V2)
        return say(party, run, message)

    def timed(*arguments):
        sealed_at.append(time.monotonic())
        return seal(*arguments)

    def refused(party, reason):
        record = {"event": "refused", "reason": reason, "seconds": time.monotonic() - sealed_at[-1]}
        print(json.dumps(record), flush=True)
        party._leave(reason)

    Endpoint._say, Endpoint._seal, Endpoint._aborted = greedy, timed, refused


def main():
    kind = sys.argv.pop(1)
    if kind == "largest":
        send_the_largest_model()
    elif kind == "model":
        send_past_the_budget(wire.encode(model_of(130, 128, 52)))
    else:
        send_past_the_budget(empty_maps(budget.MAX_MESSAGE_BYTES - 100))
    return cli.main()


if __name__ == "__main__":
    sys.exit(main())
