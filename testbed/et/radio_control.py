"""The daemon's radio: brings it to the state that its ETs want, one call at a time, and reopens it after a failure."""

import logging
import math
from collections.abc import Callable
from typing import TypeVar

from msgspec import Struct

from testbed.devices.base import MUTED, Output, Radio
from testbed.devices.worker import Worker
from testbed.errors import DeviceError
from testbed.findings import Finding

log = logging.getLogger(__name__)

T = TypeVar("T")

_REOPEN_EVERY_S = _VERIFY_EVERY_S = 1.0
_BUSY_S = 15.0  # a dead daemon's guard, and then `testbed off`, may each take seconds to open the radio
_OPEN_LIMIT_S = 90.0  # opening imports libraries and makes dozens of writes


class RadioState(Struct, frozen=True, gc=False):
    """Its channels count from 0. One that takes no part in the run has neither a gain nor an output."""

    run: int = 0
    gains_db: dict[int, float] = {}
    outputs: dict[int, Output] = {}


SILENT = RadioState()
_NOT_OPEN_YET = "its radio is still opening"


class RadioControl:
    """The ETs set `wanted`, and the daemon calls `update`. `actual` is what it has confirmed, or None if not known."""

    def __init__(self, make_radio: Callable[[], Radio], limit_s: float) -> None:
        """A call that takes longer than `limit_s` is taken to hang."""
        self._limit_s = limit_s
        self.wanted = SILENT
        self.actual: RadioState | None = None
        self.why_the_run_ended: str | None = None  # None if the ER ended it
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

    @property
    def is_silent(self) -> bool:
        return self.actual == SILENT == self.wanted

    def underflows(self) -> int | None:
        return self.worker.driver.stream_underflows() if self.worker.driver else None

    def arm(self, run: int, channel: int, gain_db: float) -> None:
        """Raises the gain, still muted."""
        if self.wanted.run != run:
            self.wanted = RadioState(run)
            self.why_the_run_ended = "another run began on its radio"
            self._reopen_if_arming_fails = True  # it may have been replugged while idle
            self.open_at = 0.0
        self.wanted = RadioState(run, self.wanted.gains_db | {channel: gain_db}, self.wanted.outputs | {channel: MUTED})

    def emit(self, channel: int, phase: float, amplitude: float) -> None:
        wanted = self.wanted
        output = {channel: (phase, amplitude) if amplitude else MUTED}
        self.wanted = RadioState(wanted.run, wanted.gains_db, wanted.outputs | output)
        worker = self.worker
        if worker.is_inline and worker.driver and self.actual == wanted and not worker.busy:
            worker.driver.emit_on_channels(output)  # a mock radio neither waits nor fails
            self.actual = self.wanted

    def emit_again(self) -> None:
        self._emit_again = True

    def verify(self) -> None:
        """Has the radio read back before it does anything else. In a run that also happens every second."""
        self._must_verify = not self.worker.is_inline  # nobody else can change a mock

    def silence(self, fault: str | None = None) -> None:
        """Writes even to a radio that should be silent already, so that `actual` is a fresh confirmation."""
        if self.wanted.run:
            self.why_the_run_ended = fault
        self.wanted = SILENT
        self._reopen_if_arming_fails = False
        if not self.worker.busy:
            self.actual = None

    def confirm_silence(self) -> None:
        """For an ET that is in no run. The radio's other ET may have begun the next one already."""
        if self.wanted.run:
            self.verify()
        else:
            self.silence()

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
        elif actual is None or actual.run not in (0, wanted.run):
            self._next = SILENT
            worker.start(_silence, self._limit_s)
        elif gains_db := _changed(actual.gains_db, wanted.gains_db):
            self._next = RadioState(wanted.run, wanted.gains_db, dict.fromkeys(gains_db, MUTED) | actual.outputs)
            worker.start(lambda radio: radio.set_channel_gains(gains_db), self._limit_s)
        else:
            outputs = _changed(actual.outputs, wanted.outputs) or wanted.outputs
            self._next = wanted
            self._emit_again = False
            worker.start(lambda radio: radio.emit_on_channels(outputs), self._limit_s)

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
            self.problem = str(error)
            self.silence(self.problem)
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


def _changed(before: dict[int, T], after: dict[int, T]) -> dict[int, T]:
    return {channel: value for channel, value in after.items() if before.get(channel) != value}


def _silence(radio: Radio) -> None:
    channels = range(radio.channels_in_use)
    radio.set_channel_gains(dict.fromkeys(channels))
    radio.emit_on_channels(dict.fromkeys(channels, MUTED))
    radio.verify()  # a write can be acknowledged and have no effect
