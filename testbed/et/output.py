"""An ET's radio: brings it to the state that the daemon wants, one call at a time, and reopens it after a failure."""

import logging
from collections.abc import Callable

from msgspec import Struct

from testbed.devices.base import Radio
from testbed.devices.worker import Worker
from testbed.errors import DeviceError

log = logging.getLogger(__name__)

_REOPEN_EVERY_S = 1.0
# Past these a driver is taken to hang. Opening imports libraries and makes dozens of writes.
_CALL_LIMIT_S, _OPEN_LIMIT_S = 20.0, 90.0


class RadioState(Struct, frozen=True, gc=False):
    run: int = 0
    gain_db: float | None = None
    phase: float | None = None


SILENT = RadioState()


class Output:
    """The daemon sets `wanted` and calls `update`. `actual` is what the radio has confirmed, or None if not known."""

    def __init__(self, make_radio: Callable[[], Radio], instant: bool) -> None:
        self.wanted = SILENT
        self.actual: RadioState | None = None
        self.device = ""
        self.problem = "its radio is not open yet"
        self.open_at = float("inf")
        self.worker: Worker[Radio] = Worker("the radio", instant)
        self._make_radio = make_radio
        self._next = SILENT  # `actual`, once the call in progress succeeds
        self._opening = self._may_reopen = False

    def arm(self, run: int, gain_db: float) -> None:
        """Raises the gain, still muted."""
        self.wanted = RadioState(run, gain_db)
        self._may_reopen, self.open_at = True, 0.0  # it may have been replugged while idle

    def emit(self, phase: float | None) -> None:
        settled = self.actual == self.wanted and not self.worker.busy
        self.wanted = RadioState(self.wanted.run, self.wanted.gain_db, phase)
        if settled and self.worker.instant and self.worker.driver:  # a mock radio neither waits nor fails
            self.worker.driver.emit(phase)
            self.actual = self.wanted

    def silence(self) -> None:
        """Writes even to a radio that should be silent already, so that `actual` is a fresh confirmation."""
        self.wanted = SILENT
        if not self.worker.busy:
            self.actual = None

    def reopen(self) -> None:
        self.worker.close()
        self.actual, self.open_at = None, 0.0

    def update(self, now: float) -> bool:
        """True once the radio is as wanted. Raises DeviceError if a call fails; reopening then silences the radio."""
        worker = self.worker
        while not worker.busy or worker.is_done():
            if worker.busy:
                self._take_result(now)
            if self.actual == self.wanted:
                return True
            if worker.driver is None and now < self.open_at:
                break
            self._start_next_call()
        return False

    def _start_next_call(self) -> None:
        wanted, actual, worker = self.wanted, self.actual, self.worker
        self._opening = worker.driver is None
        if self._opening:
            self._next, self._may_reopen = SILENT, False
            worker.open(self._make_radio, _OPEN_LIMIT_S)
        elif actual is not None and actual.run == wanted.run:
            self._next = wanted
            worker.start(lambda radio: radio.emit(wanted.phase), _CALL_LIMIT_S)
        elif actual == SILENT:
            self._next = RadioState(wanted.run, wanted.gain_db)
            worker.start(lambda radio: radio.set_gain(wanted.gain_db), _CALL_LIMIT_S)
        else:
            self._next = SILENT
            worker.start(_silence, _CALL_LIMIT_S)

    def _take_result(self, now: float) -> None:
        try:
            result = self.worker.result()
        except DeviceError as error:
            self.actual, self.open_at = None, now + _REOPEN_EVERY_S * self._opening
            if self._may_reopen:
                log.warning("%s; opening it again", error)
                return
            self.problem, self.wanted = str(error), SILENT
            raise
        self.actual = self._next
        self._may_reopen &= not self.actual.run
        if self._opening:
            self.device, self.problem = result, ""


def _silence(radio: Radio) -> None:
    radio.set_gain(None)
    radio.emit(None)
