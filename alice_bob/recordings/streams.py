"""Reading bytes as they arrive from a file, a pipe or a serial port."""

import errno
import os
import select
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

CHUNK_BYTES = 2**16


def open_stream(path: str | Path) -> BinaryIO:
    # A serial port must not become the controlling terminal: unplugging it would hang the process up.
    return open(path, "rb", opener=lambda name, flags: os.open(name, flags | getattr(os, "O_NOCTTY", 0)))


def chunks_of(stream: BinaryIO) -> Iterator[bytes]:
    """Whatever is waiting, without waiting for a buffer to fill."""
    read = getattr(stream, "read1", stream.read)
    terminal = stream.isatty()
    while True:
        try:
            chunk: bytes | None = read(CHUNK_BYTES)
        except OSError as error:
            if terminal and error.errno == errno.EIO:  # the other end of the terminal has gone
                return
            raise
        if chunk is None:  # an unbuffered stream in non-blocking mode
            select.select([stream], [], [])
        elif chunk:
            yield chunk
        else:
            return
