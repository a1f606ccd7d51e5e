"""The ER's positioner: it moves beside the loop, stops when its request ends, and stays stopped after an alarm."""

import contextlib
import logging
import math
from collections.abc import Callable
from typing import Any

from testbed.backend import Backend
from testbed.devices.base import Positioner
from testbed.devices.positioners import ZERO_BY_HAND
from testbed.devices.worker import Worker
from testbed.errors import AlarmError, DeviceError
from testbed.trial.link import pause
from testbed.trial.places import Place

log = logging.getLogger(__name__)

_GRACE_S = 15.0
_OPEN_S = 30.0
_RETRY = "The gantry is left alone until `testbed doctor` or a new campaign asks for it"


class _Alarm(str):
    """As a call's result, since the worker would make any other failure of it."""


class PositionerControl:
    """`watch` raises when the move is no longer wanted."""

    def __init__(self, backend: Backend) -> None:
        self.device = ""
        self.worker: Worker[Positioner] = Worker("the positioner")
        self._backend = backend
        self.is_unhomed = False
        self._alarm = ""
        self._has_guessed = False
        self._is_placed = False  # whether the driver knows where it is

    async def prepare(self) -> None:
        """A person has started a command, and so may clear an alarm, or vouch for a gantry that cannot home."""
        await self._end_abandoned_call()
        if self._alarm:
            log.warning("clearing this, as a new command asks for the positioner: %s", self._alarm)
        self._alarm = ""
        await self._open(lambda: None, may_guess=True)

    async def move(self, place: Place, watch: Callable[[], None]) -> None:
        await self._end_abandoned_call()
        await self._open(watch, may_guess=False)
        await self._call(lambda positioner: positioner.move(place), watch)
        self._backend.moved(place)

    async def _open(self, watch: Callable[[], None], may_guess: bool) -> None:
        if self._alarm:
            raise DeviceError(f"{self._alarm}. {_RETRY}")
        if self.worker.driver and self._is_placed:
            return
        self._is_placed = False
        self.is_unhomed = False
        self.worker.open(self._backend.positioner, _OPEN_S)
        self.device = await self._result(watch)
        log.info("positioner: %s; homing", self.device)
        if await self._call(lambda positioner: positioner.home(), watch) is False:
            if self._has_guessed or not may_guess:
                self._alarm = f"the gantry cannot home, and has lost its position. {ZERO_BY_HAND}"
                self._has_guessed = True
                raise DeviceError(self._alarm)
            self._has_guessed = True
            self.is_unhomed = True
        self._is_placed = True

    async def _call(self, call: Callable[[Positioner], Any], watch: Callable[[], None]) -> Any:
        def noting_alarms(positioner: Positioner) -> Any:
            try:
                return call(positioner)
            except AlarmError as error:
                return _Alarm(error)

        watch()
        driver = self.worker.driver
        assert driver is not None
        driver.halt.clear()
        self.worker.start(noting_alarms, driver.settings.timeout_s + _GRACE_S)
        return await self._result(watch)

    async def _result(self, watch: Callable[[], None]) -> Any:
        driver = self.worker.driver
        try:
            while not self.worker.is_done():
                await pause(math.inf, self.worker.wake_fd)
                watch()
        finally:  # also when the request is abandoned, or the driver hangs
            if driver:
                driver.halt.set()
        result = self.worker.result()
        if isinstance(result, _Alarm):
            self._alarm = result
            self.worker.close()
            raise DeviceError(result)
        return result

    async def _end_abandoned_call(self) -> None:
        if self.worker.busy:
            with contextlib.suppress(DeviceError):
                await self._result(lambda: None)
