"""The thread that keeps a radio's queue fed with one sample for each channel, for as long as the lease allows."""

import contextlib
import math
import struct
import threading
import time
from collections.abc import Callable

from testbed.devices.radios.soapy import library
from testbed.devices.radios.soapy.library import Stream, StreamReport
from testbed.devices.radios.soapy.queues import Queue, TimedQueue
from testbed.errors import DeviceError, explain

Sample = tuple[complex, ...]  # by channel

_CHECK_EVERY_S = 0.1
_WRITE_WAIT_S = 0.05  # between two looks at the lease
_POLL_S = 0.0005
_REPORT_S = 0.001  # for word of a gap to reach us
_LAST_SAMPLES = bytes(16 * library.SAMPLE_BYTES)


def end_burst(stream: Stream, wait_s: float) -> bool:
    """True once the device says that the burst has ended. It ends in zeros, as a DAC may hold its last sample."""
    for _ in range(2):  # after an underflow a B2xx discards one packet, and does not acknowledge it
        stream.write([_LAST_SAMPLES] * stream.channels, library.END_BURST, 0.0, max(wait_s, _WRITE_WAIT_S))
    give_up_at = time.monotonic() + wait_s
    while wait_s:
        is_late = time.monotonic() > give_up_at
        if any(report.ends_burst for report in stream.reports()):
            return True
        if is_late:
            break
        time.sleep(_POLL_S)
    return False


class Feeder:
    """Streams from its making until `stop` or a failure. It then calls `mute` and ends the burst.

    `check` is called ten times a second, and stops it by raising. It has a second thread, so that a slow sensor
    causes no gap. `acknowledges` is what `end_burst` found. `silent_by` gives a time of `lease_clock`.
    """

    def __init__(
        self,
        stream: Stream,
        queue: Queue,
        *,
        silent_by: Callable[[], float],
        check: Callable[[], None],
        mute: Callable[[], None],
        acknowledges: bool,
        timeout_s: float,
        lease_clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.underflows = 0  # as of the last `send`, so that a gap which is still going on is counted later
        self._stream, self._queue = stream, queue
        self._silent_by, self._lease_clock = silent_by, lease_clock
        self._check, self._mute = check, mute
        self._acknowledges, self._timeout_s = acknowledges, timeout_s
        self._is_timed = isinstance(queue, TimedQueue)
        self._lock = threading.Lock()  # for the stream's reports, and what follows from them
        self._wanted: Sample = (0j,) * stream.channels
        self._written: Sample | None = None
        self._due = math.inf  # when `_written` is on the air
        self._confirmed_at = -math.inf
        self._gaps, self._is_broken = 0, True
        self._failure, self._stopping = "", threading.Event()
        self._threads = [
            threading.Thread(target=self._run, args=(job,), daemon=True) for job in (self._feed, self._watch)
        ]
        for thread in self._threads:
            thread.start()

    def send(self, sample: Sample) -> None:
        """Returns when this sample is on the air. For the one that already is, that proves it anew."""
        queue, give_up_at = self._queue, time.monotonic() + self._timeout_s
        self._wanted = sample
        while time.monotonic() < give_up_at:
            self.raise_failure()
            if self._is_broken:
                time.sleep(_POLL_S)
                continue
            due = self._due if self._written == sample else queue.end + queue.latency_s
            if (wait_s := due - queue.now()) > 0:
                time.sleep(min(wait_s, _WRITE_WAIT_S))
            elif self._confirm(sample):
                return
            else:
                time.sleep(_POLL_S)
        raise DeviceError(
            f"its stream did not run for long enough to change the phase in {self._timeout_s:g} s; "
            "raise queue_s, or lighten this machine's load"
        )

    def raise_failure(self) -> None:
        if self._failure:
            raise DeviceError(self._failure)

    def stop(self) -> bool:
        """False if a thread hangs in the library."""
        self._stopping.set()
        for thread in self._threads:
            thread.join(self._timeout_s + 1)
        return not any(thread.is_alive() for thread in self._threads)

    def _confirm(self, sample: Sample) -> bool:
        now = self._queue.read_clock()  # a round trip, so any report from before it has arrived
        with self._lock:
            if not self._is_broken:
                # The other modules' reports may be read only by the thread that writes.
                self._look_for_gap(self._stream.reports() if self._is_timed else [])
            if self._is_broken or self._failure or self._written != sample or now < self._due:
                return False
            self._confirmed_at, self.underflows = now, self._gaps
            return True

    def _look_for_gap(self, reports: list[StreamReport]) -> None:
        queue, troubles = self._queue, [report for report in reports if report.code]
        if not troubles and queue.now() <= queue.fed_until:
            return
        self._is_broken = True
        began_late = self._is_timed and any(report.code == library.TIME_ERROR for report in troubles)
        if began_late:
            queue.started_late()
        self._gaps += self._written is not None and not began_late
        times = [queue.start] if began_late else [report.time_s for report in troubles if report.time_s >= queue.start]
        if self._is_timed and min(times, default=math.inf) < self._confirmed_at - _REPORT_S:
            self._fail("its link stalled and told of the gap late, so readings may have seen it; check its USB port")

    def _fail(self, cause: str) -> None:
        self._failure = self._failure or cause
        self._stopping.set()

    def _run(self, job: Callable[[], None]) -> None:
        try:
            job()
        except Exception as error:
            self._fail(explain(error))

    def _watch(self) -> None:
        while not self._stopping.wait(_CHECK_EVERY_S):
            self._check()
            self._queue.read_clock()

    def _feed(self) -> None:
        self._run(self._keep_feeding)
        with self._lock:
            self._is_broken = True
        for last_step in (self._mute, self._drain):
            with contextlib.suppress(DeviceError):  # the driver reads the gain back
                last_step()

    def _keep_feeding(self) -> None:
        queue = self._queue
        self._begin()
        self._taken_at = time.monotonic()
        while not self._stopping.is_set():
            if self._lease_clock() >= self._silent_by():
                raise DeviceError("its lease ran out")
            with self._lock:
                if not self._is_broken:
                    self._look_for_gap(self._stream.reports())
            if not self._is_broken:
                self._write()
                if (idle_s := queue.write_at - queue.now()) > 0:
                    time.sleep(min(idle_s, _WRITE_WAIT_S))
            elif not self._failure:
                if self._is_timed:  # its count of samples is void, and only an empty queue makes it exact again
                    self._drain()
                self._begin()

    def _write(self) -> None:
        queue, sample = self._queue, self._wanted
        has_time = self._is_timed and self._written is None
        samples = [struct.pack("2f", each.real, each.imag) * queue.write_samples for each in sample]
        taken = self._stream.write(samples, library.HAS_TIME * has_time, queue.start * has_time, _WRITE_WAIT_S)
        if taken <= 0 and time.monotonic() - self._taken_at > self._timeout_s:
            raise DeviceError(f"it has taken no samples for {self._timeout_s:g} s")
        if taken in (0, library.TIMEOUT):
            time.sleep(_POLL_S)  # in case the module did not wait
            return
        with self._lock:
            if not self._is_broken and (taken < 0 or not self._is_timed):  # a late write is then the only sign
                self._look_for_gap([StreamReport(taken)] * (taken < 0))
            if taken > 0:
                if sample != self._written:
                    self._written, self._due = sample, queue.end + queue.latency_s
                self._taken_at = time.monotonic()
                queue.wrote(taken, queue.now())

    def _begin(self) -> None:
        self._queue.read_clock()
        with self._lock:
            self._queue.begin()
            self._written, self._due, self._is_broken = None, math.inf, False

    def _drain(self) -> None:
        queue = self._queue
        if not self._acknowledges:
            end_burst(self._stream, 0.0)
            time.sleep(max(queue.depth_s, min(queue.end - queue.now(), self._timeout_s)) + queue.latency_s)
            self._stream.reports()
        elif not end_burst(self._stream, self._timeout_s):
            raise DeviceError(f"its stream has stood still for {self._timeout_s:g} s")
