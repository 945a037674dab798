"""The LDPC decoder beside PyPI's `ldpc`, on one core: python -m benchmarks.decoder

Both get the same rate-½ matrix, the same noisy words at Eb/N0 = 2 dB and the same iteration limit. Our time
covers everything from log-likelihood ratios to bits. The peer's covers `decode` alone, without its priors.
"""

import argparse
import time

import numpy as np
from ldpc import BpDecoder
from scipy import sparse
from scipy.special import expit

from proto.ldpc import Decoder, code_for

LENGTH, EBN0_DB, ITERATIONS = 4096, 2.0, 50
PEER_MODES = [
    (method, schedule, scale)
    for method, scales in (("product_sum", [1.0]), ("minimum_sum", [0.75, 0.9, 1.0]))
    for scale in scales
    for schedule in ("parallel", "serial")
]


def matrix(code):
    lanes = np.arange(code.lift)
    rows = np.repeat(np.arange(code.layers), np.diff(code.bounds))[:, None] * code.lift + lanes
    columns = code.positions[code.columns[:, None], (lanes + code.shifts[:, None]) % code.lift]
    return sparse.csr_matrix((np.ones(rows.size, dtype=np.uint8), (rows.ravel(), columns.ravel())))


def ours(code, checks):
    def decode(llrs, word):
        syndrome = (checks @ word % 2).reshape(code.layers, code.lift)
        start = time.process_time()
        decoder = Decoder(code, np.exp(llrs))
        decoder.run(code.bounds, syndrome, ITERATIONS, ITERATIONS)
        return decoder.bits(), time.process_time() - start

    return decode


def peer(checks, method, schedule, scale):
    decoder = BpDecoder(
        checks, error_rate=0.1, max_iter=ITERATIONS, bp_method=method, schedule=schedule,
        ms_scaling_factor=scale, input_vector_type="syndrome",
    )  # fmt: skip

    def decode(llrs, word):
        hard = (llrs < 0).astype(np.uint8)
        syndrome = checks @ (word ^ hard) % 2
        decoder.update_channel_probs(expit(-np.abs(llrs)))
        start = time.process_time()
        errors = decoder.decode(syndrome)
        return hard ^ errors, time.process_time() - start

    return decode


def main(frames):
    code = code_for(LENGTH, LENGTH // 2)
    checks = matrix(code)
    rng = np.random.default_rng(0)
    variance = 10 ** (-EBN0_DB / 10)  # at rate ½
    words = rng.integers(0, 2, (frames, LENGTH), dtype=np.uint8)
    llrs = 2 * (1 - 2.0 * words + np.sqrt(variance) * rng.normal(size=words.shape)) / variance

    decoders = {"fadekey": ours(code, checks)}
    decoders |= {f"ldpc {m} {s} ×{scale}": peer(checks, m, s, scale) for m, s, scale in PEER_MODES}
    print(f"{checks.shape[0]} × {checks.shape[1]} matrix with {checks.nnz} ones, {frames} frames\n")
    print("| Decoder | Mbit/s of code bits | Frame errors |\n|---|---|---|")
    speeds = []
    for name, decode in decoders.items():
        decode(llrs[0], words[0])  # compiles ours
        results = [decode(*frame) for frame in zip(llrs, words, strict=True)]
        errors = sum((bits != word).any() for (bits, _), word in zip(results, words, strict=True))
        speeds.append(words.size / sum(seconds for _, seconds in results) / 1e6)
        print(f"| {name} | {speeds[-1]:.2f} | {errors} |", flush=True)
    print(f"\n{speeds[0] / max(speeds[1:]):.1f}× the peer's fastest mode")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--frames", type=int, default=500)
    main(parser.parse_args().frames)
