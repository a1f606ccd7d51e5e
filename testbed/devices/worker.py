"""Runs one driver's calls beside a daemon's loop, so that a slow or hung device never stalls the bus."""

import contextlib
import logging
import os
import queue
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from testbed.devices.base import Driver
from testbed.errors import DeviceError, TestbedError, explain

log = logging.getLogger(__name__)

D = TypeVar("D", bound=Driver)

_CLOSE_S = 8.0


class Worker(Generic[D]):
    """One call at a time: `start` it, wait until it `is_done`, then take its `result`.

    `wake_fd` becomes readable when a call ends. After a failure the driver is closed, as it may hold a stale reply.
    The calls of a driver that `is_instant` run at once, with no thread.
    """

    def __init__(self, name: str) -> None:
        self.driver: D | None = None
        self.busy = False
        self.wake_fd = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self.is_inline = False
        self._name = name
        self._closed_well = True
        self._thread: threading.Thread | None = None

    @property
    def is_closing(self) -> bool:
        """The last driver has not let go yet, and may still write to the device."""
        return self.driver is None and self._thread is not None and self._thread.is_alive()

    def open(self, make_driver: Callable[[], D], limit_s: float) -> None:
        """Starts a call whose result is the device's description."""
        self.close()
        self._calls: queue.SimpleQueue[Callable[[D], Any] | None] = queue.SimpleQueue()
        self._results: list[Any] = []
        driver = _attempt(make_driver)
        if isinstance(driver, BaseException):
            self.busy, self._results = True, [driver]
            return
        self.driver = driver
        self.is_inline = driver.is_instant
        if not self.is_inline:
            # A daemon thread, unlike an executor's, cannot hold up the exit when a driver hangs.
            arguments = (driver, self._calls, self._results, self._thread)
            self._thread = threading.Thread(target=self._serve, args=arguments, name=self._name, daemon=True)
            self._thread.start()
        self.start(lambda opening: str(opening.open() or type(opening).__name__), limit_s)

    def start(self, call: Callable[[D], Any], limit_s: float) -> None:
        self.busy = True
        if self.is_inline:
            self._results.append(_attempt(call, self.driver))
        else:
            self._limit_s, self._deadline = limit_s, time.monotonic() + limit_s
            self._calls.put(call)

    def is_done(self) -> bool:
        if not self._results:
            with contextlib.suppress(BlockingIOError):
                os.eventfd_read(self.wake_fd)
        return bool(self._results) or time.monotonic() > self._deadline

    def result(self) -> Any:
        self.busy = False
        result = self._results.pop() if self._results else DeviceError(f"{self._name} hung for {self._limit_s:g} s")
        if isinstance(result, BaseException):
            self.close()
            raise DeviceError(f"{self._name}: " * (not isinstance(result, TestbedError)) + explain(result))
        return result

    def close(self, wait: bool = False) -> bool:
        """With `wait`, False if the driver could not be closed."""
        driver, self.driver, self.busy = self.driver, None, False
        if driver and self.is_inline:
            self._close(driver)
        elif driver:
            self._calls.put(None)
        if wait and self._thread:
            self._thread.join(_CLOSE_S)
        return self._closed_well and not self.is_closing

    def _serve(
        self, driver: D, calls: queue.SimpleQueue[Any], results: list[Any], earlier: threading.Thread | None
    ) -> None:
        if earlier:
            earlier.join(_CLOSE_S)  # a port may admit only one driver
        while call := calls.get():
            results.append(_attempt(call, driver))
            os.eventfd_write(self.wake_fd, 1)
        self._close(driver)

    def _close(self, driver: D) -> None:
        failure = _attempt(driver.close)
        self._closed_well = not isinstance(failure, BaseException)
        if not self._closed_well:
            log.error("could not close %s: %s", self._name, explain(failure))


def _attempt(call: Callable[..., Any], *arguments: object) -> Any:
    try:
        return call(*arguments)
    except BaseException as error:  # a plug-in may even call sys.exit
        traceback.clear_frames(error.__traceback__)  # which would keep the driver's handles alive
        return error
