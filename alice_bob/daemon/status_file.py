"""The file through which a running daemon tells `fadekey status` what it is doing."""

import contextlib
import json
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from alice_bob.common.files import write_secret

STATUS_NAME = "status.json"
REFRESH_S = 2.0
STALE_S = 15.0  # a file this old no longer describes its daemon


def write_status(directory: Path, status: Mapping[str, Any]) -> None:
    """It never fails, and never leaves an older status in place if it can help it."""
    path, text = directory / STATUS_NAME, json.dumps({"version": 1, "pid": os.getpid(), **status}).encode()
    try:
        write_secret(path, text, durable=False)
    except OSError:
        try:
            with path.open("r+b") as file:  # a full disk still lets a file's own blocks be rewritten
                file.write(text)
                file.truncate()
        except OSError:
            remove_status(directory)


def remove_status(directory: Path) -> None:
    with contextlib.suppress(OSError):
        (directory / STATUS_NAME).unlink()


def read_status(directory: Path) -> dict[str, Any]:
    """Empty if there is no recent one."""
    path = directory / STATUS_NAME
    with contextlib.suppress(OSError, ValueError):
        if time.time() - path.stat().st_mtime < STALE_S:
            return dict(json.loads(path.read_text()))
    return {}
