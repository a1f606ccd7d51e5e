"""An ET's radio: brings it to the state that the daemon wants, one call at a time, and reopens it after a failure."""

import logging
import math
from collections.abc import Callable

from msgspec import Struct

from testbed.devices.base import Radio, send
from testbed.devices.worker import Worker
from testbed.errors import DeviceError
from testbed.findings import Finding

log = logging.getLogger(__name__)

_REOPEN_EVERY_S = _VERIFY_EVERY_S = 1.0
_BUSY_S = 15.0  # a dead daemon's guard, and then `testbed off`, may each take seconds to open the radio
_OPEN_LIMIT_S = 90.0  # opening imports libraries and makes dozens of writes


class RadioState(Struct, frozen=True, gc=False):
    run: int = 0
    gain_db: float | None = None
    phase: float = 0.0
    amplitude: float = 0.0


SILENT = RadioState()
_NOT_OPEN_YET = "its radio is still opening"


class RadioControl:
    """The daemon sets `wanted` and calls `update`. `actual` is what the radio has confirmed, or None if not known."""

    def __init__(self, make_radio: Callable[[], Radio], limit_s: float) -> None:
        """A call that takes longer than `limit_s` is taken to hang."""
        self._limit_s = limit_s
        self.wanted = SILENT
        self.actual: RadioState | None = None
        self.device = ""
        self.problem = _NOT_OPEN_YET
        self.caveats: list[Finding] = []
        self.open_at = math.inf
        self._give_up_at = math.inf
        self.worker: Worker[Radio] = Worker("the radio")
        self._make_radio = make_radio
        self._next = SILENT  # `actual`, once the call in progress succeeds
        self._opening = False
        self._reopen_if_arming_fails = False
        self._emit_again = False
        self._must_verify = False
        self._verify_at = math.inf  # when it is next due anyway
        self._silent_by = 0.0

    def silent_by(self, moment: float) -> None:
        """The lease's end, for a driver that obeys it by itself."""
        self._silent_by = moment
        if self.worker.driver:
            self.worker.driver.silent_by = moment

    @property
    def is_opening(self) -> bool:
        """For the first time."""
        return self.problem is _NOT_OPEN_YET

    def underflows(self) -> int | None:
        return self.worker.driver.stream_underflows() if self.worker.driver else None

    def arm(self, run: int, gain_db: float) -> None:
        """Raises the gain, still muted."""
        self.wanted = RadioState(run, gain_db)
        self._reopen_if_arming_fails, self.open_at = True, 0.0  # it may have been replugged while idle

    def emit(self, phase: float, amplitude: float) -> None:
        settled = self.actual == self.wanted and not self.worker.busy
        self.wanted = RadioState(self.wanted.run, self.wanted.gain_db, phase if amplitude else 0.0, amplitude)
        if settled and self.worker.is_inline and self.worker.driver:  # a mock radio neither waits nor fails
            send(self.worker.driver, phase, amplitude)
            self.actual = self.wanted

    def emit_again(self) -> None:
        self._emit_again = True

    def verify(self) -> None:
        """Has the radio read back before it does anything else. In a run that also happens every second."""
        self._must_verify = not self.worker.is_inline  # nobody else can change a mock

    def silence(self) -> None:
        """Writes even to a radio that should be silent already, so that `actual` is a fresh confirmation."""
        self.wanted, self._reopen_if_arming_fails = SILENT, False
        if not self.worker.busy:
            self.actual = None

    def reopen(self) -> None:
        self.worker.close()
        self.actual, self.open_at = None, 0.0

    def update(self, now: float, answer_due: bool = False) -> bool:
        """True once the radio is as wanted. Raises DeviceError if a call fails; reopening then silences the radio."""
        worker = self.worker
        while not worker.busy or worker.is_done():
            if worker.busy:
                self._take_result(now)
            # One that is merely due waits for the write and its answer: a slot should not.
            is_due = now >= self._verify_at and self.actual == self.wanted and not answer_due
            if (self._must_verify or is_due) and self.actual is not None and self.actual.run == self.wanted.run != 0:
                self._next = self.actual
                self._opening = False
                self._must_verify = False
                self._verify_at = math.inf
                worker.start(lambda radio: radio.verify(), self._limit_s)
                continue
            if self.actual == self.wanted and not (self._emit_again and self.wanted.run):
                return True
            if worker.driver is None and (now < self.open_at or worker.is_closing):
                break
            self._start_next_call()
        return False

    def _start_next_call(self) -> None:
        wanted, actual, worker = self.wanted, self.actual, self.worker
        self._opening = worker.driver is None
        if self._opening:
            self._next, self._reopen_if_arming_fails = SILENT, False
            worker.open(self._make_radio, _OPEN_LIMIT_S)
            self.silent_by(self._silent_by)
        elif actual is not None and actual.run == wanted.run:
            self._next, self._emit_again = wanted, False
            worker.start(lambda radio: send(radio, wanted.phase, wanted.amplitude), self._limit_s)
        elif actual == SILENT:
            self._next = RadioState(wanted.run, wanted.gain_db)
            worker.start(lambda radio: radio.set_gain(wanted.gain_db), self._limit_s)
        else:
            self._next = SILENT
            worker.start(_silence, self._limit_s)

    def _take_result(self, now: float) -> None:
        driver = self.worker.driver
        try:
            result = self.worker.result()
        except DeviceError as error:
            self.actual, self.open_at = None, now + _REOPEN_EVERY_S * self._opening
            if self._reopen_if_arming_fails:
                log.warning("%s; opening it again", error)
                return
            if self.is_opening and driver and driver.may_be_busy() and self._is_worth_waiting(error, now):
                return
            self.problem, self.wanted = str(error), SILENT
            raise
        self.actual = self._next
        if self.actual.run:
            self._reopen_if_arming_fails = False
        if self._verify_at == math.inf and not self.worker.is_inline:
            self._verify_at = now + _VERIFY_EVERY_S
        if self._opening:
            self.device, self.problem = result, ""
            self.caveats = list(driver.found_caveats) if driver else []
            for caveat in self.caveats:
                log.warning("%s", caveat)

    def _is_worth_waiting(self, error: DeviceError, now: float) -> bool:
        if self._give_up_at == math.inf:
            self._give_up_at = now + _BUSY_S
            log.warning("%s; trying again for %g s", error, _BUSY_S)
        return now < self._give_up_at


def _silence(radio: Radio) -> None:
    radio.set_gain(None)
    radio.emit(None)
    radio.verify()  # a write can be acknowledged and have no effect
