"""A meter driver at work on its own thread, so that a slow or hung one never stalls the bus."""

import contextlib
import queue
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from testbed.errors import DeviceError, explain
from testbed.meters import Meter
from testbed.meters.reading import Reading, average
from testbed.meters.scale import Scale

T = TypeVar("T")

_ATTEND_EVERY_S = 0.01
_GRACE_S = 2.0  # past its own timeout, a driver is taken to hang
_OPEN_GRACE_S = 30.0  # opening imports libraries, which is slow on a Pi


class Instrument:
    """`attend` is called while waiting. After any failure the meter is opened anew, as it may hold a stale reply."""

    def __init__(self, make_meter: Callable[[], Meter], scale: Scale, attend: Callable[[], None]) -> None:
        self.device = ""
        self.problem = ""
        self._make_meter, self._scale, self._attend = make_meter, scale, attend
        self._worker: _Worker | None = None

    def open(self) -> "_Worker":
        if self._worker is None:
            self._worker = _Worker(self._make_meter())
            self.device = self._call(self._worker, self._worker.meter.open, _OPEN_GRACE_S)
            self.problem = ""
        return self._worker

    def read(self, averages: int) -> Reading:
        worker = self.open()

        def one() -> Reading:
            return self._scale.read(worker.meter.sample())

        readings = [self._call(worker, one, _GRACE_S)]
        while len(readings) < averages:
            self._attend()  # quick samples never wait long enough to attend, and many can outlast a lease
            readings.append(self._call(worker, one, _GRACE_S))
        return average(readings)

    def close(self) -> None:
        if self._worker:
            self._worker.finish()
            self._worker = None

    def _call(self, worker: "_Worker", function: Callable[[], T], grace_s: float) -> T:
        limit_s = 2 * worker.meter.settings.timeout_s + grace_s
        deadline = time.monotonic() + limit_s
        answer: queue.SimpleQueue[T | Exception] = queue.SimpleQueue()
        worker.calls.put((function, answer))
        result: T | Exception = DeviceError(f"the meter ({self.device or 'opening'}) hung for {limit_s:g} s")
        while time.monotonic() < deadline:
            with contextlib.suppress(queue.Empty):
                result = answer.get(timeout=_ATTEND_EVERY_S)
                break
            self._attend()
        if isinstance(result, Exception):
            self.problem = explain(result)
            self.close()
            raise DeviceError(self.problem)
        return result


class _Worker:
    def __init__(self, meter: Meter) -> None:
        self.meter = meter
        self.calls: queue.SimpleQueue[tuple[Callable[[], Any], queue.SimpleQueue[Any]] | None] = queue.SimpleQueue()
        # A daemon thread, unlike an executor's, cannot hold up the exit when a driver hangs.
        self._thread = threading.Thread(target=self._work, name="meter", daemon=True)
        self._thread.start()

    def finish(self) -> None:
        self.calls.put(None)
        self._thread.join(0.2)

    def _work(self) -> None:
        while call := self.calls.get():
            function, answer = call
            try:
                answer.put(function())
            except Exception as error:
                answer.put(DeviceError(explain(error)))
        with contextlib.suppress(Exception):
            self.meter.close()
