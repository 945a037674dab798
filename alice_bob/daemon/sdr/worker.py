"""The process that serves a software radio. It reads a `Job` and then single bytes, and writes `Report`s.

It transmits only while its standard input is open, so it falls silent with its daemon however that ends.
"""

import contextlib
import os
import signal
import threading
import time
from collections import Counter
from typing import BinaryIO

import numpy as np

from alice_bob.daemon.sdr.messages import PAUSE, SOUND, Job, Report
from alice_bob.daemon.sdr.schedule import PERIOD_S, AliceSchedule, BobSchedule, Schedule
from alice_bob.daemon.sdr.soapy import Device, DeviceError, Overflow
from alice_bob.errors import InputError
from sim_radio.modem import frame
from sim_radio.modem.header import NONCE_BYTES, Header, Role
from sim_radio.modem.receiver import Aligner, Detector, ReceivedFrame

_AMPLITUDE = 0.2  # full scale is then 7.8 standard deviations of an I or a Q
_FULL_SCALE = 0.99  # a 12-bit converter stops just short of 1
_RAMP = 64  # silent samples on each side of a frame, in which the amplifier and the filters settle
_REPORT_S = 0.1
_SILENT_S = 2.0  # without a sample, after which the device is taken to have gone
_RETRY_S = 0.5
_ROUNDING = 2  # samples by which a timestamp may be off without any having been lost


class _Daemon:
    """The daemon, as this process sees it."""

    def __init__(self, orders: BinaryIO, reports: BinaryIO) -> None:
        self.gone, self.wants_soundings = threading.Event(), False
        self.counts: Counter[str] = Counter()
        self.soundings: list[ReceivedFrame] = []
        self._reports = reports
        threading.Thread(target=self._listen, args=[orders], daemon=True).start()

    def _listen(self, orders: BinaryIO) -> None:
        while (order := orders.read(1)) in (SOUND, PAUSE):
            self.wants_soundings = order == SOUND
        self.gone.set()

    def report(self, trouble: str = "", final: bool = False) -> None:
        report = Report(
            counters=[each.header.counter for each in self.soundings if each.header],
            csi=b"".join(each.csi.astype("<c8").tobytes() for each in self.soundings),
            counts=self.counts,
            trouble=trouble,
            final=final,
        )
        self.soundings, self.counts = [], Counter()
        try:
            self._reports.write(report.line())
            self._reports.flush()
        except OSError:
            self.gone.set()


class _Radio:
    """One opening of the device, whose clock may begin anywhere."""

    def __init__(self, job: Job, device: Device, daemon: _Daemon) -> None:
        self._job, self._device, self._daemon = job, device, daemon
        rate = job.options.sample_rate
        self._detector = Detector(rate, job.key, _FULL_SCALE, only=job.sender)
        self._aligner = Aligner(job.sender, rate)
        self._schedule = (AliceSchedule if job.role == "alice" else BobSchedule)(rate)
        self._buffer = np.empty(round(PERIOD_S * rate), np.complex64)
        self._position: int | None = (
            None  # of the next sample; None at the start, and after a loss was counted
        )
        self._read_at = time.monotonic()

    def run(self) -> None:
        reported_at = 0.0
        while not self._daemon.gone.is_set():
            self._take(self._receive())
            if self._job.role != "eve":
                self._transmit(self._job.role, self._schedule)
            if time.monotonic() - reported_at > _REPORT_S:
                self._daemon.report()
                reported_at = time.monotonic()

    def _receive(self) -> list[ReceivedFrame]:
        """About a period's samples. A driver may hand them over in small packets."""
        filled, heard, start = 0, [], self._position
        while filled < len(self._buffer):
            try:
                count, position = self._device.read(self._buffer[filled:])
            except Overflow:
                self._daemon.counts["overflows"] += 1
                self._position, self._read_at = None, time.monotonic()
                break
            if not count:
                break
            if position is not None and (
                self._position is None or abs(position - self._position) > _ROUNDING
            ):
                self._daemon.counts["overflows"] += self._position is not None
                heard += self._detector.push(self._buffer[:filled], start)
                self._buffer[:count] = self._buffer[filled : filled + count]
                filled, start, self._position = 0, position, position
            filled += count
            if self._position is not None:
                self._position += count
        if filled:
            self._read_at = time.monotonic()
        elif time.monotonic() - self._read_at > _SILENT_S:
            raise DeviceError("it sends no samples")
        return heard + self._detector.push(self._buffer[:filled], start)

    def _take(self, heard: list[ReceivedFrame]) -> None:
        schedule = self._schedule
        frames = [(each, each.header.counter) for each in heard if each.header]
        if isinstance(schedule, AliceSchedule):
            frames = [(each, counter) for each, counter in frames if schedule.is_answer(counter, each.start)]
        else:
            for each, counter in frames:
                schedule.heard(counter, each.start)
        self._daemon.soundings += self._aligner.push([each for each, _ in frames])
        self._daemon.counts.update(self._detector.take_dropped())

    def _transmit(self, role: Role, schedule: Schedule) -> None:
        now = self._device.now()
        if isinstance(schedule, AliceSchedule):
            if not self._daemon.wants_soundings:
                schedule.stop()
            elif not schedule.started:
                # The time of day in milliseconds rises faster than the counter, so it is ahead after any restart.
                schedule.start(max(self._job.first_counter, time.time_ns() // 10**6), now)
        slots, late = schedule.due(now)
        for slot in slots:
            header = Header(role, slot.counter, slot.time, os.urandom(NONCE_BYTES))
            burst = np.pad(frame.modulate([header], self._job.key or b"")[0] * np.float32(_AMPLITUDE), _RAMP)
            late += not self._device.send(burst, slot.time - _RAMP)
        self._daemon.counts["late_bursts"] += late + self._device.late_bursts()


def _serve(job: Job, daemon: _Daemon) -> None:
    # The kernels are compiled before samples start to arrive.
    Detector().push(np.pad(frame.PREAMBLE, 2 * frame.FRAME))
    while not daemon.gone.is_set():
        try:
            with Device(job.options) as device:
                _Radio(job, device, daemon).run()
        except DeviceError as error:
            daemon.report(str(error) or "it failed")
            daemon.gone.wait(_RETRY_S)
        except InputError as error:
            return daemon.report(str(error), final=True)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the daemon too, which then closes the pipe
    # Reports get the pipe to themselves, and whatever a driver prints goes to standard error.
    with (
        contextlib.suppress(BrokenPipeError),
        open(os.dup(1), "wb") as reports,
        open(0, "rb", buffering=0, closefd=False) as orders,
    ):
        os.dup2(2, 1)
        if line := orders.readline():
            _serve(Job.model_validate_json(line), _Daemon(orders, reports))


if __name__ == "__main__":
    main()
