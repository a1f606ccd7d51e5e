"""One ER's meter: samples taken beside the loop, and turned into one reading."""

import contextlib
import math
from typing import Any

from msgspec.structs import replace

from testbed.backend import Backend
from testbed.bus.identity import this_node
from testbed.bus.messages import ErState
from testbed.devices.base import Meter
from testbed.devices.meters import METERS
from testbed.devices.meters.reading import Reading, average
from testbed.devices.positioners import POSITIONERS
from testbed.devices.worker import Worker
from testbed.errors import DeviceError, RefusedError, TestbedError
from testbed.presence import Presence, present
from testbed.protocols.receivers import HUB
from testbed.trial.link import pause
from testbed.trial.protocol_code import Code, load_protocols

_GRACE_S = 2.0  # past twice its own timeout, a driver is taken to hang
_OPEN_GRACE_S = 30.0  # opening imports libraries, which is slow on a Pi


def longest_job_s(timeout_s: float, averages: int) -> float:
    """What a MeterReader's own deadlines add up to: for a call that was abandoned, an opening, and the samples."""
    opening_s = 2 * timeout_s + _OPEN_GRACE_S
    return 2 * opening_s + averages * (2 * timeout_s + _GRACE_S)


def reserve_meter(stack: contextlib.ExitStack, backend: Backend) -> None:
    """Two ERs on one device would each take its readings for their own."""
    name = backend.meter_name()
    if name is None:
        return
    er = backend.er.section.id
    bench = backend.config.address.to_connect
    try:
        stack.enter_context(contextlib.closing(Presence("meter", bench, name, alone=True)))
    except OSError:
        if present("er", bench, er):
            raise RefusedError(f"id {er} is already in use by a daemon on this machine; stop it first") from None
        raise RefusedError(
            f"ER {er}: the meter {name} is already in use by another ER on this machine; give each its own"
        ) from None
    stack.enter_context(contextlib.closing(Presence("er", bench, er)))


def _code_of(backend: Backend) -> Code:
    """Of the ERs, only the hub runs a protocol and moves the positioner."""
    config = backend.config
    is_hub = backend.er.section.id == HUB
    code = dict(load_protocols()) if is_hub else {}
    code |= backend.code_of(METERS, backend.er.section.meter)
    if is_hub and config.positioner:
        code |= backend.code_of(POSITIONERS, config.positioner.section.kind)
    return code


class MeterReader:
    """`problem` is empty while the meter works. After a failure it is opened anew when it is next needed."""

    def __init__(self, backend: Backend) -> None:
        self.device = ""
        self.problem = "its meter is not open yet"
        self.unit = backend.meter().unit
        self.worker: Worker[Meter] = Worker("the meter")
        self._backend, self._scale = backend, backend.scale
        self._tuned_hz = backend.frequency_hz
        self._limit_s = 2 * backend.er.driver.timeout_s
        self._scale_keys = backend.scale_keys()  # now, while the table on disk is the one that was read
        self._own_keys = backend.er.own_keys()
        self._code = _code_of(backend)

    def state(self) -> ErState:
        return ErState(
            node=replace(this_node(self.device, self.problem, code=self._code), is_opening=not self.device),
            meter_config=self._own_keys,
            scale=self._scale_keys,
            power_kind=self._backend.power_kind,
            unit=self.unit,
            scale_kind=self._scale.power_kind,
            timeout_s=self._backend.er.driver.timeout_s,
        )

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
        if self.worker.driver is None:
            self.worker.open(self._backend.meter, self._limit_s + _OPEN_GRACE_S)
            self.device = await self._result()
            self.problem = ""

    async def read(self, averages: int) -> Reading:
        await self.open()
        readings = []
        for _ in range(averages):
            self.worker.start(self._sample, self._limit_s + _GRACE_S)
            readings.append(await self._result())
        self.problem = ""  # an opening that was abandoned has not said so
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
