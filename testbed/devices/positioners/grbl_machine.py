"""What a controller's own settings say about its gantry. Lengths are in millimetres."""

import contextlib
import math
import re
from dataclasses import dataclass

from testbed.devices.positioners.grbl_firmwares import FLUID_NC
from testbed.devices.positioners.grbl_link import CommandError, GrblLink
from testbed.devices.positioners.grbl_replies import settings_in
from testbed.errors import DeviceError

_INCH_MM = 25.4
_READINGS = 4
_BRAKING_S = 1.0  # it goes no faster than it can stop from in this time
_HOMING_PASSES = ("44", "45", "46", "47", "48", "49")  # in grblHAL, the axes of each
_ZERO_AT_HOME = re.compile(r"\[OPT:[^,]*Z")


@dataclass(frozen=True)
class GantryAxis:
    name: str
    top_rate: float  # a minute
    acceleration: float  # a second squared
    span: tuple[float, float]  # its lowest and highest machine position, once homed
    is_homed: bool  # by $H


@dataclass(frozen=True)
class Gantry:
    axes: tuple[GantryAxis, ...]  # x and y
    reports_inches: bool

    @property
    def unit_mm(self) -> float:
        return _INCH_MM if self.reports_inches else 1.0

    @property
    def can_home(self) -> bool:
        """$H also succeeds if it leaves x or y out."""
        return all(axis.is_homed for axis in self.axes)

    @property
    def top_feed(self) -> float:
        return min(min(axis.top_rate, 60 * _BRAKING_S * axis.acceleration) for axis in self.axes)


def read_machine(link: GrblLink, build_info: list[str]) -> Gantry:
    if link.firmware is FLUID_NC:  # what its $$ lists depends on its version
        axes = tuple(_configured_axis(link, name) for name in "xy")
        return Gantry(axes, reports_inches=bool(_configured(link, "report_inches")))
    settings = _read_settings(link)
    has_zero_at_home = any(map(_ZERO_AT_HOME.match, build_info))
    axes = tuple(_numbered_axis(settings, number, has_zero_at_home) for number in range(2))
    return Gantry(axes, reports_inches=bool(settings.get("13")))


def _read_settings(link: GrblLink) -> dict[str, float]:
    """Until two readings agree, since one lost byte could hide that it can home."""
    earlier = None
    for _ in range(_READINGS):
        settings = settings_in(link.command("$$"))
        if settings == earlier:
            return settings
        earlier = settings
    raise DeviceError(f"{link.name} lists other settings each time that it is asked; check its cable")


def _numbered_axis(settings: dict[str, float], number: int, has_zero_at_home: bool) -> GantryAxis:
    def has_bit(key: str, bit: int) -> bool:
        return bool(int(settings.get(key, 0)) & (1 << bit))

    passes = [key for key in _HOMING_PASSES if key in settings]
    is_in_a_pass = not passes or any(has_bit(key, number) for key in passes)
    travel = settings.get(f"13{number}") or math.inf
    homes_downwards = has_bit("23", number)
    return GantryAxis(
        name="xy"[number],
        top_rate=settings.get(f"11{number}") or math.inf,
        acceleration=settings.get(f"12{number}") or math.inf,
        span=(0.0, travel) if has_zero_at_home and homes_downwards else (-travel, 0.0),
        is_homed=has_bit("22", 0) and is_in_a_pass,
    )


def _configured_axis(link: GrblLink, name: str) -> GantryAxis:
    def value(key: str) -> float:
        return _configured(link, f"axes/{name}/{key}")

    home = value("homing/mpos_mm")
    travel = value("max_travel_mm") or math.inf
    return GantryAxis(
        name=name,
        top_rate=value("max_rate_mm_per_min") or math.inf,
        acceleration=value("acceleration_mm_per_sec2") or math.inf,
        span=(home - travel, home) if value("homing/positive_direction") else (home, home + travel),
        is_homed=value("homing/cycle") > 0,
    )


def _configured(link: GrblLink, path: str) -> float:
    """0 for an item of a section that FluidNC's config file leaves out."""
    with contextlib.suppress(CommandError):
        return settings_in(link.command(f"$/{path}")).get(path, 0.0)
    return 0.0
