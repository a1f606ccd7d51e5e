"""A gantry under GRBL 1.1, grblHAL or FluidNC, moved in x and y. We never send $X, nor write to its EEPROM.

A position is a complex number, x + iy, in millimetres of machine coordinates.
"""

import contextlib
import math
import time
from collections.abc import Iterator, Sequence
from typing import Annotated

from msgspec import Meta

from testbed.devices.base import Place, Positioner, PositionerSettings
from testbed.devices.positioners import ZERO_BY_HAND
from testbed.devices.positioners.grbl_link import HOLD, RESET, CommandError, GrblLink, SilenceError
from testbed.devices.positioners.grbl_machine import Gantry, read_machine
from testbed.devices.positioners.grbl_replies import StatusReport, is_answer_to_another_command, work_offsets_in
from testbed.errors import AlarmError, DeviceError

# A move is sent in legs, two at a time, so that a gantry which loses us soon stops.
_LEG_S = 0.5
_TOLERANCE_MM = 0.5
_HALT_S = 3.0
_ASKING_S = 0.4
_RELEASE = "check its switches, its door and any pendant"


class GrblSettings(PositionerSettings, frozen=True):
    port: str | None = None
    """The path of the controller's serial port. Hardware mode needs this."""
    baud: Annotated[int, Meta(ge=300, le=12_000_000)] = 115_200
    """The port's speed."""
    origin_m: Place | None = None
    """`[x, y, z]`: GRBL's machine zero in the room, whose axes must be parallel to the gantry's. Hardware mode needs
    this."""
    speed_m_s: Annotated[float, Meta(ge=0.001, le=1)] = 0.05
    """The speed of a move. The driver goes slower if this is above GRBL's top rate, or if the gantry could not stop
    from it in 1 s. `--dry-run` does not know those limits."""
    rest_s: Annotated[float, Meta(ge=0, le=60)] = 0.1
    """A wait after GRBL has stopped, for the antenna's mast to stop swaying. `settle_s` follows it."""

    def missing(self) -> str | None:
        return "port" if not self.port else None if self.origin_m else "origin_m"


class _HaltedError(Exception):
    pass


class _OffCourseError(AlarmError):
    """It is still carrying out a move that must not go on."""


class Grbl(Positioner):
    Settings = GrblSettings
    emulator = "testbed.sim.emulated.grbl:EmulatedGrbl"
    settings: GrblSettings
    _link: GrblLink
    _machine: Gantry
    _at: complex
    _work_offsets: Sequence[complex] = ()

    def open(self) -> str:
        link = self._link = GrblLink(str(self.settings.port), self.settings.baud)
        version = link.reset()
        if version.startswith("0."):
            raise DeviceError(f"{link.name} runs GRBL {version}; it needs 1.1")
        self._start_clock()
        report = self._await_stillness()
        if report.activity != "Alarm":  # which homing clears
            self._require_freedom(report)
        build_info = link.identify()
        self._machine = read_machine(link, build_info)
        return f"{link.firmware.name} {version} on {self.settings.port}"

    def close(self) -> None:
        if hasattr(self, "_link"):
            self._link.close()

    def home(self) -> bool:
        """Also where it is not locked: someone may have unlocked it without homing."""
        self._start_clock()
        if not self._machine.can_home:
            self._trust_its_zero()
            return False
        self._run_homing()
        self._await_stillness()
        self._at = self._resting_position()
        return True

    def move(self, place_m: Place) -> None:
        origin = self.settings.origin_m or (0.0, 0.0, 0.0)
        target = 1000 * complex(place_m[0] - origin[0], place_m[1] - origin[1])
        self._require_within_travel(target)
        self._start_clock()
        with self._holding_on_failure(), self._halting():
            self._require_rest_at(self._at)
            if abs(target - self._at) > 0.01:
                self._travel(target)
                self._require_rest_at(target)
                self.halt.wait(self.settings.rest_s)

    def seconds_to_move(self, distance_m: float) -> float:
        return distance_m / self.settings.speed_m_s + self.settings.rest_s + _ASKING_S

    def _run_homing(self) -> None:
        link = self._link
        link.send("$H")
        try:
            while link.unanswered:  # a failure comes before the `ok`
                if self.halt.is_set() or time.monotonic() > self._deadline:
                    link.write(RESET)  # homing ignores a hold
                    if self.halt.is_set():
                        raise DeviceError(f"{link.name}: homing was interrupted")
                    raise AlarmError(f"{link.name}: homing did not end within {self.settings.timeout_s:g} s")
                link.listen()
        except CommandError as error:
            raise AlarmError(f"homing failed: {error}") from None
        if any(map(is_answer_to_another_command, link.answer)):
            raise DeviceError(f"{link.name} did not home, as the command was garbled; check its cable")

    def _trust_its_zero(self) -> None:
        """A count other than zero is from earlier moves, and the carriage may have been put back by hand since."""
        name = self._link.name
        if self._link.status().activity == "Alarm":
            raise AlarmError(f"{name} cannot home, and is locked by an alarm. {ZERO_BY_HAND}")
        self._at = self._resting_position()
        if abs(self._at) > _TOLERANCE_MM:
            raise AlarmError(f"{name} cannot home, and counts {_text(self._at)} mm from its zero. {ZERO_BY_HAND}")

    def _require_within_travel(self, target: complex) -> None:
        if not self._machine.can_home:  # its zero may then be anywhere
            return
        for axis, wanted in zip(self._machine.axes, (target.real, target.imag), strict=True):
            lowest, highest = axis.span
            if not lowest <= round(wanted, 3) <= highest:
                raise AlarmError(
                    f"{self._link.name} cannot go to {axis.name} = {wanted:.1f} mm, as its travel is from "
                    f"{lowest:.1f} to {highest:.1f}; correct origin_m, or the travel in its settings"
                )

    def _require_rest_at(self, *places: complex) -> None:
        """At any one of them."""
        self._at = self._resting_position()
        if all(abs(self._at - place) > _TOLERANCE_MM for place in places):
            raise AlarmError(f"{self._link.name} is at {_text(self._at)} mm, not at rest at {_text(places[0])}")

    def _travel(self, target: complex) -> None:
        link = self._link
        start = self._at
        feed = max(min(60_000 * self.settings.speed_m_s, self._machine.top_feed), 1.0)
        legs = math.ceil(abs(target - start) / (feed / 60 * _LEG_S))
        leg = (target - start) / legs
        travelled = 0.0
        link.command("G21 G90 G94")  # a startup line may have chosen other modes
        for number in range(1, legs + 1):
            while travelled < (number - 2) * abs(leg):
                self._check_halt()
                travelled = self._progress(start, target)
            self._check_halt()
            to = start + number * leg
            link.command(f"G53 G1 X{to.real:.3f} Y{to.imag:.3f} F{feed:.0f}")  # G53 ignores every work offset
        link.send("G4 P0.01")  # answered when the motion has ended; the `ok` of a move says only that it is queued
        while link.unanswered:
            self._check_halt()
            if link.status_is_due:
                self._progress(start, target)
            link.listen()

    def _progress(self, start: complex, target: complex) -> float:
        """How far it has come along the straight path. Raises if it is anywhere else."""
        positions = self._positions_in(self._status())
        distances = [_distance_along(start, target, position) for position in positions]
        on_path = [distance for distance in distances if distance is not None]
        if not on_path:
            raise _OffCourseError(
                f"{self._link.name} left its path from {_text(start)} to {_text(target)} mm, "
                f"and was stopped near {_text(positions[0])}"
            )
        return min(on_path)

    def _resting_position(self) -> complex:
        """A report may never carry the work offset, so it is asked for, which is possible only at rest."""
        link = self._link
        report = self._status()
        if report.activity != "Idle":
            raise AlarmError(f"{link.name} is moving unasked")
        if report.is_work_position:
            self._work_offsets = work_offsets_in(link.command("$G") + link.command("$#"))
        return self._positions_in(report)[0]

    def _positions_in(self, report: StatusReport) -> list[complex]:
        """All that the report can mean. At rest, it means the first."""
        offsets = self._work_offsets if report.is_work_position else [0j]
        if not offsets:
            raise AlarmError(f"{self._link.name} reports work positions without their offset; set $10=1")
        return [(report.position + offset) * self._machine.unit_mm for offset in offsets]

    def _await_stillness(self) -> StatusReport:
        """The owner's startup line or macro may move it after a reset or homing."""
        while (report := self._link.status()).activity == "Run":
            if self.halt.is_set() or time.monotonic() > self._deadline:
                self._link.write(HOLD)
                raise AlarmError(f"{self._link.name} was held in a move of its own")
        return report

    def _status(self) -> StatusReport:
        report = self._link.status()
        self._require_freedom(report)
        return report

    def _require_freedom(self, report: StatusReport) -> None:
        if report.activity not in ("Idle", "Run"):
            raise AlarmError(f"{self._link.name} was stopped, and is in the state {report.state}; {_RELEASE}")

    def _start_clock(self) -> None:
        self._deadline = time.monotonic() + self.settings.timeout_s

    def _check_halt(self) -> None:
        if self.halt.is_set():
            raise _HaltedError
        if time.monotonic() > self._deadline:
            raise _OffCourseError(f"{self._link.name} did not arrive within timeout_s, {self.settings.timeout_s:g} s")

    @contextlib.contextmanager
    def _halting(self) -> Iterator[None]:
        try:
            yield
        except _HaltedError:
            self._stop()
        except (_OffCourseError, CommandError, SilenceError) as error:
            if isinstance(error, SilenceError):
                self._status()  # a hold or an open door stops it reading commands, and is not ours to release
            with contextlib.suppress(DeviceError):
                self._stop()  # or a garbled move would go on when someone resumes it
            raise

    @contextlib.contextmanager
    def _holding_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            with contextlib.suppress(DeviceError):
                self._link.write(HOLD)
            raise

    def _stop(self) -> None:
        """A reset drops the queued moves, and keeps the position only once the hold is complete."""
        link = self._link
        deadline = time.monotonic() + _HALT_S
        link.write(HOLD)
        while (held := link.status()).state not in ("Hold:0", "Idle"):
            if time.monotonic() > deadline:
                link.reset()
                raise AlarmError(f"{link.name} did not hold, and was reset")
            if held.activity == "Run":  # the byte was lost
                link.write(HOLD)
        link.reset()
        self._require_rest_at(*self._positions_in(held))  # a reboot greets just as a reset does


def _distance_along(start: complex, end: complex, position: complex) -> float | None:
    """None if the position is not on the straight path."""
    length = abs(end - start)
    direction = (end - start) / length
    along = min(max(((position - start) / direction).real, 0.0), length)
    return along if abs(position - (start + along * direction)) <= _TOLERANCE_MM else None


def _text(position: complex) -> str:
    return f"{position.real:.1f}, {position.imag:.1f}"
