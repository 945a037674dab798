"""Every call that differs between POSIX and Windows. The Windows half is type-checked, and has not been run."""

import asyncio
import contextlib
import ctypes
import os
import signal
import stat
import subprocess
import sys
from collections.abc import Callable
from typing import BinaryIO

_M_ARENA_MAX = -8  # from glibc's malloc.h

if sys.platform == "win32":
    import msvcrt

    NOT_CONTROLLING = 0

    def try_lock(descriptor: int, shared: bool) -> bool:
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)  # Windows' C library has no shared lock
        except PermissionError:
            return False
        return True

    def others_can_read(mode: int) -> bool:
        return False  # access lists decide, and the mode does not show them

    def allow_many_files() -> None:
        """There is no such limit to raise."""

    def on_stop_signal(stop: Callable[[], object]) -> None:
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGBREAK):
            signal.signal(number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(stop))

    def on_reload_signal(reload: Callable[[], object]) -> None:
        """There is no SIGHUP."""

    def kill_with_children(pid: int) -> None:
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)

    def stop_echo(terminal: BinaryIO) -> None:
        """A COM port has no echo."""

else:
    import fcntl
    import resource
    import termios

    # A flag for `os.open`. A serial port that became the controlling terminal would hang the process up
    # when it is unplugged.
    NOT_CONTROLLING = os.O_NOCTTY

    def try_lock(descriptor: int, shared: bool) -> bool:
        """Whether the file could be locked. The lock lasts until it is closed, or its process dies."""
        try:
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def others_can_read(mode: int) -> bool:
        return bool(mode & stat.S_IROTH)

    def allow_many_files() -> None:
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        with contextlib.suppress(ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    def on_stop_signal(stop: Callable[[], object]) -> None:
        """Call `stop` on the running event loop at SIGTERM or Ctrl-C."""
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop)

    def on_reload_signal(reload: Callable[[], object]) -> None:
        """Call `reload` on the running event loop at SIGHUP."""
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload)

    def kill_with_children(pid: int) -> None:
        """Of a process that was started with `start_new_session`."""
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)

    def stop_echo(terminal: BinaryIO) -> None:
        """Keep a terminal from sending what it receives back, unless it is the one that the user types on."""
        with contextlib.suppress(OSError):
            os.tcgetpgrp(terminal.fileno())  # succeeds only on the controlling terminal
            return
        with contextlib.suppress(termios.error):
            attributes = termios.tcgetattr(terminal)
            attributes[3] &= ~(termios.ECHO | termios.ECHONL)
            termios.tcsetattr(terminal, termios.TCSANOW, attributes)


def share_one_heap() -> None:
    """Keep glibc from reserving a heap of 64 MB for each thread. What one link frees, another can then reuse."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):  # another C library
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def can_watch_sockets() -> bool:
    """Whether the running event loop can serve aiomqtt, which Windows' default one cannot."""
    if sys.platform == "win32":
        return not isinstance(asyncio.get_running_loop(), asyncio.ProactorEventLoop)
    return True
