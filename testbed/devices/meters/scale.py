"""From what a meter reads to power, or at least to a level that rises with power."""

import math
import reprlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from msgspec.structs import force_setattr

from testbed.devices.base import Meter, Sample
from testbed.devices.meters.calibration import Calibration
from testbed.devices.meters.detectors import DETECTORS as DETECTORS
from testbed.devices.meters.detectors import DetectorName as DetectorName
from testbed.devices.meters.detectors import LogDetector
from testbed.devices.meters.reading import BELOW_FLOOR, NO_POWER_DBM, OVERLOAD, SATURATED, Reading, to_dbm, to_watts
from testbed.errors import DeviceError
from testbed.protocols.receivers import PowerKind

Dbm = Annotated[float, Meta(ge=-200, le=100)]

_LARGEST_RAW = 1e12  # more is garbage, or a code that the driver should have understood
_MOST_WATTS = 1000.0  # no receiver gets this much
_CLEARLY_POSITIVE_V = 0.1
_LARGEST_DB = 300.0
_LARGEST_LEVEL = to_watts(_LARGEST_DB)
_ABOVE_TABLE_DB = 0.5  # a table may end at the beam's own level, and noise must not flag that


class ScaleSettings(Struct, frozen=True, forbid_unknown_fields=True):
    detector: DetectorName | Literal["rising", "falling"] | None = None
    """A log detector, with that chip's nominal law. `"rising"` and `"falling"` are uncalibrated ones."""
    slope_mv_per_db: Annotated[float, Meta(ge=-1000, le=1000)] | None = None
    """Of any log detector: dBm = volts / slope + intercept. It may also adjust a `detector`."""
    intercept_dbm: Dbm | None = None
    """The intercept of that law. It too may adjust a `detector`."""
    load_ohm: Annotated[float, Meta(ge=0.001, le=1e9)] | None = None
    """A harvester's load. The power is then DC, V²/R."""
    calibration_file: str | None = None
    """A [table](configuration.md#tables), as `testbed calibrate` writes it. This works with any meter's unit."""
    measures: Literal["rf", "dc"] | None = None
    """Set it if the meter's own label is wrong for your wiring."""
    floor_dbm: Dbm | None = None
    """Readings at or below this are flagged."""
    divider: Annotated[float, Meta(ge=0.001, le=1000)] | None = None
    """Volts at the source over volts at the meter: 2 for two equal resistors, and below 1 for an amplifier.
    By default 1."""

    def __post_init__(self) -> None:
        if self.divider == 1:  # the same as none, also to a campaign that is resumed
            force_setattr(self, "divider", None)

    def conflict(self, unit: str) -> str | None:
        """What is wrong with these keys together, for a meter that reads in `unit`."""
        log_law = self.slope_mv_per_db is not None or self.intercept_dbm is not None
        for_volts = [bool(self.detector) or log_law, self.load_ohm is not None]
        if sum(for_volts) + bool(self.calibration_file) > 1:
            return "give only one of detector, load_ohm and calibration_file"
        if any(for_volts) and unit != "V":
            return f"detector and load_ohm are for a meter that reads volts, and this one reads {unit}"
        if self.divider and unit != "V":
            return f"divider is for a meter that reads volts, and this one reads {unit}"
        if self.slope_mv_per_db == 0:
            return "slope_mv_per_db cannot be 0"
        if log_law and self.detector not in DETECTORS and None in (self.slope_mv_per_db, self.intercept_dbm):
            return "slope_mv_per_db and intercept_dbm go together, unless detector names a preset"
        return None


@dataclass
class Scale:
    """A reading's `raw` is the meter's value times `divider`, and all else follows from that."""

    power_kind: PowerKind
    to_level: Callable[[float], float]
    from_watts: Callable[[float], float]  # the inverse
    floor: float = 0.0
    top: float = math.inf
    divider: float = 1.0
    _highest: Reading | None = field(default=None, init=False)
    _greatest_raw: float = field(default=-math.inf, init=False)

    @property
    def gives_watts(self) -> bool:
        return self.power_kind in ("rf", "dc")

    def read(self, sample: Sample) -> Reading:
        """Trusts nothing about `sample`, which a plug-in may have made."""
        value, saturated, below_floor = _unpack(sample)
        raw = value * self.divider
        level = self.to_level(raw)
        is_code = abs(value) >= OVERLOAD
        if is_code and self._is_dark_end(math.inf):
            return self._no_power()
        if is_code or level >= self._ceiling:
            return self._overload()
        self._greatest_raw = max(self._greatest_raw, raw)
        flags = 0
        if saturated:
            flags |= BELOW_FLOOR if self._is_dark_end(raw) else SATURATED
        if level > self.top:
            flags |= SATURATED
        if below_floor or level <= self.floor:
            flags |= BELOW_FLOOR
        reading = Reading(level, level if self.gives_watts else None, raw, flags, clipped=saturated)
        if self._highest is None or level > self._highest.level:
            self._highest = reading
        return reading

    def to_raw(self, watts: float) -> float:
        """What an emulated meter reads, behind the divider."""
        return self.from_watts(watts) / self.divider

    @property
    def _ceiling(self) -> float:
        """Above every real level."""
        return _MOST_WATTS if self.gives_watts else _LARGEST_LEVEL

    def _overload(self) -> Reading:
        """The meter gave no value. The power is above all that it has measured, so the most of those stands in."""
        known = self._highest or self._no_power()
        return Reading(self._ceiling, known.power_w, known.raw, SATURATED, clipped=True)

    def _no_power(self) -> Reading:
        return Reading(0.0, 0.0 if self.gives_watts else None, self.from_watts(0.0), BELOW_FLOOR, clipped=True)

    def _is_dark_end(self, raw: float) -> bool:
        """A falling log detector leaves a meter's range in the dark. A diode that falls to negative volts does not."""
        falls = self.from_watts(0.0) > self.from_watts(1.0)
        is_negative = -math.inf < self._greatest_raw < _CLEARLY_POSITIVE_V
        return falls and not is_negative and raw >= self._greatest_raw


def _unpack(sample: object) -> tuple[float, bool, bool]:
    if not isinstance(sample, Sample):
        raise DeviceError(f"the meter's sample() returned {_show(sample)}, not a Sample")
    value: Any = sample.value
    if type(value) is not float and (isinstance(value, bool) or not isinstance(value, Real)):
        raise DeviceError(f"the meter read {_show(value)}, not one real number")
    try:
        raw = float(value)
    except (OverflowError, TypeError, ValueError):
        raw = math.nan
    if not abs(raw) <= _LARGEST_RAW:
        raise DeviceError(f"the meter read {_show(value)}")
    return raw, _flag(sample.saturated, "saturated"), _flag(sample.below_floor, "below_floor")


def _flag(value: Any, name: str) -> bool:
    """A masked status word or numpy's bool will do. Text will not: "False" is true."""
    if isinstance(value, int | Integral) or (type(value).__module__ == "numpy" and type(value).__name__[:4] == "bool"):
        return bool(value)
    raise DeviceError(f"the meter's sample has {name} = {_show(value)}, not True or False")


def _show(value: object) -> str:
    try:
        return reprlib.repr(value)
    except ValueError:  # an integer too long to print
        return f"a huge {type(value).__name__}"


def make_scale(settings: ScaleSettings, meter: Meter) -> Scale:
    scale = replace(_base_scale(settings, meter), divider=settings.divider or 1.0)
    if scale.gives_watts:
        floor = scale.floor if settings.floor_dbm is None else to_watts(settings.floor_dbm)
        return replace(scale, power_kind=settings.measures or scale.power_kind, floor=floor)
    return scale


def _base_scale(settings: ScaleSettings, meter: Meter) -> Scale:
    if settings.calibration_file:
        table = Calibration.from_file(Path(settings.calibration_file), meter.frequency_hz)
        kind: PowerKind = "relative" if table.column == "relative_db" else "dc" if table.column == "dc_dbm" else "rf"
        top_db = table.decibels[-1] + _ABOVE_TABLE_DB
        floor_db = table.decibels[0]

        def flattening(db: float) -> float:
            """As a real detector does, a little beyond its range."""
            return table.to_raw(min(max(db, floor_db - 3), top_db + 3))

        return _in_decibels(kind, table.to_db, flattening, floor_db, top_db)
    if meter.unit in ("dBm", "dBFS"):
        return _in_decibels(meter.measures if meter.unit == "dBm" else "relative", float, float)
    if meter.unit in ("W", "mW"):
        per_watt = 1000 if meter.unit == "mW" else 1
        return Scale(meter.measures, lambda raw: max(raw, 0.0) / per_watt, lambda watts: watts * per_watt)
    if ohm := settings.load_ohm:
        return Scale("dc", lambda volts: max(volts, 0.0) ** 2 / ohm, lambda watts: math.sqrt(watts * ohm))
    if settings.detector in DETECTORS or settings.slope_mv_per_db:
        law = DETECTORS.get(settings.detector or "", LogDetector(1, 0))
        if settings.slope_mv_per_db:
            law = law.with_slope(settings.slope_mv_per_db / 1000)
        if settings.intercept_dbm is not None:
            law = replace(law, intercept_dbm=settings.intercept_dbm)
        return _in_decibels("rf", law.to_dbm, law.to_volts, law.floor_dbm, law.top_dbm)
    # Any monotonic map serves the protocols. These two are positive, so that shares of a level mean something.
    if settings.detector == "falling":
        falling = DETECTORS["ad8318"]
        return _in_decibels("uncalibrated", falling.to_dbm, falling.to_volts)
    return Scale("uncalibrated", float, lambda watts: math.sqrt(watts * 1000), floor=-math.inf)


def _in_decibels(
    power_kind: PowerKind,
    to_db: Callable[[float], float],
    from_db: Callable[[float], float],
    floor_db: float = -math.inf,
    top_db: float = math.inf,
) -> Scale:
    return Scale(
        power_kind,
        lambda raw: to_watts(min(max(to_db(raw), -_LARGEST_DB), _LARGEST_DB)),
        lambda watts: from_db(max(to_dbm(watts), NO_POWER_DBM)),
        to_watts(floor_db),
        to_watts(top_db),
    )
