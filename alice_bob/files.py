"""Writing files whole or not at all."""

import contextlib
import os
import tempfile
from pathlib import Path


def write_secret(path: Path, data: bytes, durable: bool = True) -> None:
    """Replace `path` atomically with a file of mode 0600. If that fails, the old file is untouched."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(data)
            file.flush()
            if durable:
                os.fsync(descriptor)
        os.replace(temporary, path)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(temporary)
        raise
