"""A gantry under GRBL 1.1, moved in x and y. We never send $X, nor anything that writes its EEPROM."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Annotated

from msgspec import Meta

from testbed.devices.base import Place, Positioner, PositionerSettings
from testbed.devices.positioners.grbl_link import HOLD, RESET, CommandError, GrblLink, SilenceError, Status
from testbed.errors import AlarmError, DeviceError

# A move is sent in legs, two at a time, so that a gantry which loses us soon stops.
_LEG_S = 0.5
_TOLERANCE_MM = 0.5
_HALT_S, _ASKING_S = 3.0, 0.4
_TOP_RATES, _ACCELERATIONS = (110, 111), (120, 121)
_BRAKING_S = 1.0  # it goes no faster than it can stop from in this time
_HOMING_IS_OFF = "error:5"


class GrblSettings(PositionerSettings, frozen=True):
    port: str | None = None
    baud: Annotated[int, Meta(ge=300, le=12_000_000)] = 115_200
    origin_m: Place | None = None
    speed_m_s: Annotated[float, Meta(ge=0.001, le=1)] = 0.05
    rest_s: Annotated[float, Meta(ge=0, le=60)] = 0.1

    def missing(self) -> str | None:
        return "port" if not self.port else None if self.origin_m else "origin_m"


class _HaltedError(Exception):
    pass


class Grbl(Positioner):
    Settings = GrblSettings
    emulator = "testbed.sim.emulated.grbl:EmulatedGrbl"
    settings: GrblSettings
    _link: GrblLink

    def open(self) -> str:
        link = self._link = GrblLink(str(self.settings.port), self.settings.baud)
        version = link.reset()
        if version.startswith("0."):
            raise DeviceError(f"{link.name} runs GRBL {version}; it needs 1.1")
        with contextlib.suppress(CommandError):
            link.command("$$")
        return f"GRBL {version} on {self.settings.port}"

    def close(self) -> None:
        if hasattr(self, "_link"):
            self._link.close()

    def home(self) -> bool:
        """Also where it is not locked: someone may have unlocked it without homing."""
        link, homed = self._link, True
        deadline = time.monotonic() + self.settings.timeout_s
        link.send("$H")
        try:
            while link.unanswered:  # a failure comes before the `ok`
                if self.halt.is_set() or time.monotonic() > deadline:
                    link.write(RESET)  # homing ignores a hold
                    if self.halt.is_set():
                        raise DeviceError(f"{link.name}: homing was interrupted")
                    raise AlarmError(f"{link.name}: homing did not end within {self.settings.timeout_s:g} s")
                link.listen()
        except CommandError as error:
            if error.answer != _HOMING_IS_OFF:
                raise AlarmError(f"homing failed: {error}") from None
            homed = False
        self._last = self._status()
        self._switches = self._last.machine if homed else 0j
        return homed

    def move(self, place_m: Place) -> None:
        origin = self.settings.origin_m or (0.0, 0.0, 0.0)
        target = 1000 * complex(place_m[0] - origin[0], place_m[1] - origin[1])
        self._deadline = time.monotonic() + self.settings.timeout_s
        # Stock GRBL homes to negative coordinates, and its travel then ends at zero.
        if (self._switches.real < 0 < target.real - 0.001) or (self._switches.imag < 0 < target.imag - 0.001):
            raise AlarmError(f"{self._link.name} cannot go beyond its zero, to {list(place_m)}; correct origin_m")
        with self._halting():
            self._require_rest_at(self._last.machine)
            moves = abs(target - self._last.machine) > 0.01
            if moves:
                self._travel(target)
                self._require_rest_at(target)
            self.halt.wait(self.settings.rest_s * moves)

    def seconds_to_move(self, distance_m: float) -> float:
        return distance_m / self.settings.speed_m_s + self.settings.rest_s + _ASKING_S

    def _require_rest_at(self, target: complex) -> None:
        status = self._last = self._status()
        if status.state != "Idle" or abs(status.machine - target) > _TOLERANCE_MM:
            raise AlarmError(
                f"{self._link.name} is {status.state} at {status.machine.real:.1f}, {status.machine.imag:.1f} mm, "
                f"not at rest at {target.real:.1f}, {target.imag:.1f}"
            )

    def _travel(self, target: complex) -> None:
        link, start = self._link, self._last
        top_rates = [link.settings.get(key) or math.inf for key in _TOP_RATES]
        top_rates += [60 * _BRAKING_S * (link.settings.get(key) or math.inf) for key in _ACCELERATIONS]
        feed = max(min(60_000 * self.settings.speed_m_s, *top_rates), 1.0)
        legs = math.ceil(abs(target - start.machine) / (feed / 60 * _LEG_S))
        leg, travelled = (target - start.machine) / legs, 0.0
        link.command("G21 G90")
        for number in range(1, legs + 1):
            while travelled < (number - 2) * abs(leg):
                self._check_halt()
                travelled = abs(self._status().machine - start.machine)
            self._check_halt()
            to = start.machine + number * leg - start.work_offset
            link.command(f"G1 X{to.real:.3f} Y{to.imag:.3f} F{feed:.0f}")
        link.send("G4 P0.01")  # answered when the motion has ended; the `ok` of a move says only that it is queued
        ask_at = time.monotonic() + 2 * _LEG_S
        while link.unanswered:
            self._check_halt()
            link.listen()
            if link.unanswered and link.status_is_due and time.monotonic() > ask_at:
                self._status()

    def _status(self) -> Status:
        status = self._link.status()
        if status.state not in ("Idle", "Run"):
            raise AlarmError(f"{self._link.name} was stopped, and is in the state {status.state}")
        return status

    def _check_halt(self) -> None:
        if self.halt.is_set():
            raise _HaltedError
        if time.monotonic() > self._deadline:
            raise AlarmError(f"{self._link.name} did not arrive within timeout_s, {self.settings.timeout_s:g} s")

    @contextlib.contextmanager
    def _halting(self) -> Iterator[None]:
        try:
            yield
        except _HaltedError:
            self._stop()
        except BaseException as error:
            try:
                if isinstance(error, SilenceError):
                    self._status()  # a hold or an open door stops it reading commands
            finally:
                with contextlib.suppress(DeviceError):
                    self._link.write(HOLD)
            raise

    def _stop(self) -> None:
        """A reset drops the queued moves, and keeps the position only once the hold is complete."""
        link, deadline = self._link, time.monotonic() + _HALT_S
        link.write(HOLD)
        while link.status().state not in ("Hold:0", "Idle"):
            if time.monotonic() > deadline:
                link.reset()
                raise AlarmError(f"{link.name} did not hold, and was reset")
        link.reset()
        self._last = self._status()
