"""The thread that keeps a radio's queue fed with one sample, for as long as the lease allows."""

import contextlib
import math
import struct
import threading
import time
from collections.abc import Callable

from testbed.devices.base import StreamState
from testbed.devices.radios.soapy import library
from testbed.devices.radios.soapy.library import Stream
from testbed.devices.radios.soapy.queues import Queue, TimedQueue
from testbed.errors import DeviceError, explain

_CHECK_EVERY_S = 0.1
_WRITE_WAIT_S = 0.05  # between two looks at the lease
_POLL_S = 0.0005
_MOST_REPORTS = 64
_LAST_SAMPLES = bytes(16 * library.SAMPLE_BYTES)


def end_burst(stream: Stream, wait_s: float) -> bool:
    """True once the device says that the burst has ended. It ends in zeros, as a DAC may hold its last sample."""
    for _ in range(2):  # after an underflow a B2xx discards one packet, and does not acknowledge it
        stream.write(_LAST_SAMPLES, library.END_BURST, 0.0, max(wait_s, _WRITE_WAIT_S))
    give_up_at = time.monotonic() + wait_s
    while wait_s:
        is_late = time.monotonic() > give_up_at
        if any(code == 0 and flags & library.END_BURST for code, flags in _reports(stream)):
            return True
        if is_late:
            break
        time.sleep(_POLL_S)
    return False


class Feeder:
    """Streams from its making until `stop` or a failure. It then calls `mute` and ends the burst.

    `check` is called ten times a second, and stops it by raising. `acknowledges` is what `end_burst` found.
    """

    def __init__(
        self,
        stream: Stream,
        queue: Queue,
        sample: complex,
        *,
        silent_by: Callable[[], float],
        check: Callable[[], None],
        mute: Callable[[], None],
        acknowledges: bool,
        timeout_s: float,
    ) -> None:
        self._stream, self._queue, self._wanted = stream, queue, sample
        self._silent_by, self._check, self._mute = silent_by, check, mute
        self._acknowledges, self._timeout_s = acknowledges, timeout_s
        self._changed = threading.Condition()
        self._on_air: complex | None = None
        self._written: complex | None = None
        self._due = math.inf  # when `_written` comes on the air, until it has
        self._underflows, self._in_gap = 0, False
        self._state = (0, -math.inf)  # the underflows that are over, and until when the carrier is sure
        self._failure, self._stopping = "", False
        self._thread = threading.Thread(target=self._run, name="the feeder", daemon=True)
        self._thread.start()

    def send(self, sample: complex) -> None:
        """Returns when this sample is on the air."""
        with self._changed:
            self._wanted = sample
            arrived = self._changed.wait_for(lambda: self._failure or self._on_air == sample, self._timeout_s)
        self.raise_failure()
        if not arrived:
            raise DeviceError(f"its stream did not run for long enough to change the phase in {self._timeout_s:g} s")

    def state(self) -> StreamState:
        underflows, fed_until = self._state
        return StreamState(underflows, max(0.0, fed_until - self._queue.now()) if fed_until > -math.inf else 0.0)

    def raise_failure(self) -> None:
        if self._failure:
            raise DeviceError(self._failure)

    def stop(self) -> bool:
        """False if the thread hangs in the library."""
        self._stopping = True
        self._thread.join(self._timeout_s + 1)
        return not self._thread.is_alive()

    def _run(self) -> None:
        try:
            self._feed()
        except Exception as error:
            with self._changed:
                self._failure, self._state = explain(error), (self._underflows, -math.inf)
                self._changed.notify_all()
        for last_step in (self._mute, self._drain):
            with contextlib.suppress(DeviceError):  # the driver reads the gain back
                last_step()

    def _feed(self) -> None:
        queue = self._queue
        self._begin()
        self._taken_at = check_at = time.monotonic()
        while not self._stopping:
            if time.monotonic() >= self._silent_by():
                raise DeviceError("its lease ran out")
            now = queue.read_clock() if queue.now() >= self._due else queue.now()
            troubles = [code for code, _ in _reports(self._stream) if code]
            if troubles or now > queue.fed_until:
                self._restart(troubles)
                continue
            if now >= self._due:
                self._confirm()
            if self._on_air is not None:
                self._state = (self._underflows, queue.fed_until)
            if queue.now() >= queue.write_at:
                self._write()
            if time.monotonic() >= check_at:
                self._check()
                queue.read_clock()
                check_at = time.monotonic() + _CHECK_EVERY_S
            if (idle_s := min(queue.write_at, self._due) - queue.now()) > 0:
                time.sleep(min(idle_s, _WRITE_WAIT_S))

    def _write(self) -> None:
        queue, sample = self._queue, self._wanted
        has_time = isinstance(queue, TimedQueue) and queue.end == queue.start
        samples = struct.pack("2f", sample.real, sample.imag) * queue.write_samples
        taken = self._stream.write(samples, library.HAS_TIME * has_time, queue.start * has_time, _WRITE_WAIT_S)
        if taken > 0:
            if sample != self._written:
                self._written, self._due = sample, queue.end + queue.latency_s
            self._taken_at, now, fed_until = time.monotonic(), queue.now(), queue.fed_until
            queue.wrote(taken, now)
            if now > fed_until and not isinstance(queue, TimedQueue):  # which would report it
                self._restart([])
        elif time.monotonic() - self._taken_at > self._timeout_s:
            raise DeviceError(f"it has taken no samples for {self._timeout_s:g} s")
        elif taken in (0, library.TIMEOUT):
            time.sleep(_POLL_S)  # in case the module did not wait
        else:
            self._restart([taken])

    def _confirm(self) -> None:
        self._underflows += self._in_gap
        self._due, self._in_gap = math.inf, False
        self._state = (self._underflows, self._queue.fed_until)
        with self._changed:
            self._on_air = self._written
            self._changed.notify_all()

    def _restart(self, troubles: list[int]) -> None:
        """After a gap the count of samples is void, and only an empty queue makes it exact again."""
        self._in_gap |= self._on_air is not None
        self._on_air, self._state = None, (self._underflows, -math.inf)
        if isinstance(self._queue, TimedQueue):
            if library.TIME_ERROR in troubles:
                self._queue.started_late()
            self._drain()
        self._begin()

    def _begin(self) -> None:
        self._written, self._due = None, math.inf
        self._queue.begin(self._queue.read_clock())

    def _drain(self) -> None:
        queue = self._queue
        if not self._acknowledges:
            end_burst(self._stream, 0.0)
            time.sleep(max(queue.depth_s, min(queue.end - queue.now(), self._timeout_s)) + queue.latency_s)
            _reports(self._stream)
        elif not end_burst(self._stream, self._timeout_s):
            raise DeviceError(f"its stream has stood still for {self._timeout_s:g} s")


def _reports(stream: Stream) -> list[tuple[int, int]]:
    reports = []
    while (report := stream.status())[0] not in (library.TIMEOUT, library.NOT_SUPPORTED):
        reports.append(report)
        if len(reports) == _MOST_REPORTS:
            break
    return reports
