"""The whole page: no script, and a policy that lets it load nothing."""

import base64
import hashlib
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from importlib.resources import files

from alice_bob.recordings import Recording
from alice_bob.report.digest import MOST_LINKS, Digest
from alice_bob.report.markup import Html, aside, table, tag
from alice_bob.report.outcome import Outcome
from alice_bob.report.sections import link_sections


def render(digest: Digest, outcome: Outcome | None = None, eve: Recording | None = None) -> str:
    style = files("alice_bob.report").joinpath("style.css").read_text(encoding="utf-8")
    fingerprint = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'sha256-{fingerprint}'; base-uri 'none'; form-action 'none'"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", "fadekey report"),
        tag("style", Html(style)),
    )
    body = tag("body", tag("main", _body(digest, outcome, eve)))
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en').source}\n"


def _body(digest: Digest, outcome: Outcome | None, eve: Recording | None) -> Iterator[Html]:
    yield tag("h1", "fadekey report")
    start = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=max(0, digest.first_time))
    span_s = digest.last_time - digest.first_time
    yield aside(f"{digest.messages:,} messages in {span_s:,.1f} s, from {start:%Y-%m-%d %H:%M:%S} UTC")
    if digest.damaged_lines:
        yield tag("p", f"Damaged lines skipped: {digest.damaged_lines:,}.", class_="notice")
    if digest.left_out_messages:
        text = (
            f"At most {MOST_LINKS} links are shown, which leaves out {digest.left_out_messages:,} messages."
        )
        yield tag("p", text, class_="notice")
    if not digest.links:
        yield tag("p", "None of the messages is a frame of this protocol.", class_="notice")
    for link in sorted(digest.links.values(), key=lambda link: not link.runs):
        known = outcome if len(digest.links) == 1 else None
        yield tag("article", tag("h2", "Link ", tag("code", link.name)), link_sections(link, known, eve))
    if digest.foreign_messages:
        yield tag(
            "article",
            tag("h2", "Other traffic"),
            aside(
                f"Messages that are not frames of this protocol: {digest.foreign_messages:,}. "
                f"Here is how the first {len(digest.samples)} begin."
            ),
            table(("Topic", "Bytes", "Payload"), digest.samples),
        )
    yield tag(
        "footer",
        "This page holds no key, and no sounding that entered one. A log cannot check the frames'"
        " authentication, so the page shows what was said on the link, by whoever said it.",
    )
