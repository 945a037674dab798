"""Standard output: JSON Lines under `--json`, sentences otherwise. Logs go to standard error."""

import contextlib
import json
import os
import time
from collections.abc import Mapping
from typing import Any, TextIO


def printable(text: str) -> str:
    """Replace control characters, so that text from a file or a peer cannot drive a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def timestamped(text: str, stream: TextIO) -> str:
    """`text` behind the time in UTC, unless `stream` goes to systemd's journal, which adds its own."""
    with contextlib.suppress(OSError, ValueError):
        target = os.fstat(stream.fileno())
        if os.environ.get("JOURNAL_STREAM") == f"{target.st_dev}:{target.st_ino}":
            return text
    return f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime())} {text}"


def counts_text(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} × {what}" for what, count in counts.items())


def emit(as_json: bool, record: Mapping[str, Any], text: str | None) -> None:
    """Print one result: `record` for programs, or `text` (if any) for people."""
    if as_json:
        print(json.dumps(record, allow_nan=False), flush=True)
    elif text is not None:
        print(printable(text), flush=True)
