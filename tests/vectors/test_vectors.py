"""docs/vectors.md, an independent computation and fadekey's own code all give the same values."""

import re
from pathlib import Path

import numpy as np
import pytest

from proto.offer.notes import Notes
from proto.reconcile.quantizer import Quantizer
from proto.secrecy.amplify import amplify
from proto.secrecy.hybrid import Initiator
from proto.session.custody import Chain, auth_id, cut
from proto.session.party import run_key
from proto.session.role_guard import Claimant
from proto.session.run import BlockTranscript
from proto.settings import Settings
from proto.wire import frames as wire
from proto.wire import messages as m
from proto.wire.negotiation import marked_nonce
from tests.vectors import by_hand
from tests.vectors.by_hand import AFTER, LINK, NONCES, PSK

KNOWN = by_hand.vectors()


def bits(text):
    return np.array(list(map(int, text)), dtype=np.uint8)


def test_the_page_has_exactly_these_values():
    text = (Path(__file__).parents[2] / "docs" / "vectors.md").read_text()
    tables = "".join(re.findall(r"^\| Result .*?\n(?:\n|\Z)", text, re.MULTILINE | re.DOTALL))
    rows = re.findall(r"^\| (.+?) \|(?:.*\|)? `([-0-9a-f ]+)` \|$", tables, re.MULTILINE)
    written = {name: value.hex() if isinstance(value, bytes) else value for name, value in KNOWN.items()}
    assert {name: value.replace(" ", "") for name, value in rows} == written


def test_the_greeting():
    alice = marked_nonce(lambda count: b"\xaa" * count, "auto")
    bob = marked_nonce(lambda count: b"\xbb" * count, "require")
    auth, run = Chain().auth(PSK), wire.run_id(alice, bob)
    shared = {"settings": Settings(), "auth_ids": [auth_id(auth)]}
    greeting = wire.derive(PSK, "greeting")
    frames = {
        "claim": Claimant(LINK, "alice", PSK, bytes(range(16)), 0).claim(),
        "hello": wire.seal(greeting, LINK, "alice", wire.encode(m.Hello(nonce=alice, echo=b"", **shared))),
        "welcome": wire.seal(
            greeting, LINK, "bob", wire.encode(m.Welcome(nonce=bob, echo=alice, run=b"", **shared))
        ),
    }
    start = wire.encode(m.Start(nonce=alice, settings=Settings(), head=AFTER))
    frames["start"] = wire.seal(run_key(auth, alice, bob), LINK, "alice", start, run, 0, 3)
    for name, frame in frames.items():
        assert frame[15:] == KNOWN[f"HMAC of `{name}`"] + KNOWN[f"`{name}`"], name


@pytest.mark.parametrize("name", by_hand.NOTES)
def test_the_notes(name):
    common, departures, segments, shortfall = by_hand.NOTES[name]
    notes = Notes.decode(bits(KNOWN[name]), len(departures), len(segments))
    assert (notes.spread.common, notes.spread.departures, notes.shortfall_bits) == (
        common,
        departures,
        shortfall,
    )
    assert notes.segments.tolist() == segments
    assert notes.encode().tolist() == bits(KNOWN[name]).tolist()


def test_the_exchange_the_context_the_tags_and_the_keys():
    initiator = Initiator(KNOWN["Run id"], {64: by_hand.MLKEM_SEED, 32: by_hand.ALICE_PRIVATE}.get)
    answer = m.Encapsulated(
        ciphertext=by_hand.CIPHERTEXT, x25519=by_hand.BOB_PUBLIC, tag=KNOWN["The exchange's `tag`"]
    )
    masker, transcript = initiator.finish(answer), BlockTranscript(KNOWN["Run id"])
    planes = Quantizer((12,), 110).to_bits(np.array(by_hand.SYMBOLS)[:, None])
    block = [
        m.Offer(notes=m.BitString.of(bits(KNOWN["Plain notes"])), levels=[12], width_percent=110, alpha=8192),
        m.Request(request=m.BitString.of(bits(by_hand.REQUEST))),
        m.Syndrome(syndrome=m.BitString.of(planes)),
        m.Decoded(),
    ]
    assert [wire.encode(message) for message in block] == [KNOWN[f"`{message.name()}`"] for message in block]
    for message in (initiator.message, answer, *block):
        transcript.add(message, wire.encode(message))
    terms = m.Terms(
        key_bits=by_hand.KEY_BITS,
        seed=m.BitString(length=799, data=by_hand.HASH_SEED),
        after=AFTER,
        origin="live",
        lead=by_hand.LEAD,
        refresh=True,
        rotate=False,
    )
    amplified = amplify(planes, terms, transcript.digest())
    assert (amplified.context, amplified.material) == (KNOWN["context"], KNOWN["material"])
    assert (amplified.tag("alice"), amplified.tag("bob")) == (KNOWN["Alice's tag"], KNOWN["Bob's tag"])

    batch = cut(Chain(head=AFTER, leftover=by_hand.LEFTOVER), amplified, terms, PSK, masker)
    assert [(key.key_id, key.key, key.owner) for key in batch.keys] == [
        (KNOWN[f"The id of piece {number}"], KNOWN[f"The key of piece {number}"], "alice")
        for number in (1, 2)
    ]
    assert batch.chain.auth(PSK) == KNOWN["`auth`, renewed by piece 0"]
    assert run_key(batch.chain.auth(PSK), *NONCES) == KNOWN["The run's key from then on"]
