"""The ER's meter: samples taken beside the loop, and turned into one reading."""

import contextlib
import math
from typing import Any

from testbed.backend import Backend
from testbed.devices.base import Meter
from testbed.devices.meters.reading import Reading, average
from testbed.devices.worker import Worker
from testbed.errors import DeviceError, TestbedError
from testbed.trial.link import pause

_GRACE_S = 2.0  # past twice its own timeout, a driver is taken to hang
_OPEN_GRACE_S = 30.0  # opening imports libraries, which is slow on a Pi


class MeterReader:
    """`problem` is empty while the meter works. After a failure it is opened anew when it is next needed."""

    def __init__(self, backend: Backend) -> None:
        self._modelled = backend.instant_devices
        self.device, self.problem = ("mock meter", "") if self._modelled else ("", "its meter is not open yet")
        self.last: Reading | None = None
        self.unit = "W" if self._modelled else backend.meter().unit
        self.worker: Worker[Meter] = Worker("the meter")
        self._backend, self._scale = backend, backend.scale
        self._tuned_hz = backend.frequency_hz
        self._limit_s = 2 * backend.config.er.driver.timeout_s

    def tune(self, frequency_hz: int) -> None:
        if frequency_hz != self._tuned_hz:
            self.worker.close()
            try:
                self._backend.tune(frequency_hz)
                self._scale, self._tuned_hz = self._backend.scale, frequency_hz
            except TestbedError:  # its table has no such frequency
                self._backend.tune(self._tuned_hz)
                raise

    async def open(self) -> None:
        if self.worker.busy:  # with a call that was abandoned, whose failure is no longer news
            with contextlib.suppress(DeviceError):
                await self._result()
        if self.worker.driver is None and not self._modelled:
            self.worker.open(self._backend.meter, self._limit_s + _OPEN_GRACE_S)
            self.device = await self._result()
            self.problem = ""

    async def read(self, settle_s: float, averages: int) -> Reading:
        self.last = self._backend.before_reading(settle_s, averages) or await self._average(averages)
        return self.last

    async def _average(self, count: int) -> Reading:
        await self.open()
        readings = []
        for _ in range(count):
            self.worker.start(self._sample, self._limit_s + _GRACE_S)
            readings.append(await self._result())
        return average(readings)

    def _sample(self, meter: Meter) -> Reading:
        return self._scale.read(meter.sample())

    async def _result(self) -> Any:
        while not self.worker.is_done():
            await pause(math.inf, self.worker.wake_fd)
        try:
            return self.worker.result()
        except DeviceError as error:
            self.problem = str(error)
            raise
