import math
from collections.abc import Sequence

from msgspec import Struct

SATURATED = 1
BELOW_FLOOR = 2

OVERLOAD = 1e9  # a sample this large, of either sign and in any unit, is a code and no measurement
NO_POWER_DBM = -200.0


class Reading(Struct, frozen=True, array_like=True, gc=False):
    """`level` rises with power and is all that a protocol sees. `power_w` is None on an uncalibrated meter."""

    level: float
    power_w: float | None
    raw: float
    flags: int = 0
    clipped: bool = False  # the instrument itself was beyond its range, so even `raw` is only a bound

    def __repr__(self) -> str:
        return f"<Reading {describe(self)}>"

    @property
    def saturated(self) -> bool:
        return bool(self.flags & SATURATED)

    @property
    def below_floor(self) -> bool:
        return bool(self.flags & BELOW_FLOOR)


def average(readings: Sequence[Reading]) -> Reading:
    if len(readings) == 1:
        return readings[0]
    flags = 0
    for reading in readings:
        flags |= reading.flags
    levels = [reading.level for reading in readings]
    level = max(levels) if flags & SATURATED else _mean(levels)  # a mean would rank it among the real readings
    powers = [reading.power_w for reading in readings if reading.power_w is not None]
    raw = _mean([reading.raw for reading in readings])
    return Reading(level, _mean(powers) if powers else None, raw, flags, any(reading.clipped for reading in readings))


def weighted_mean(readings: Sequence[tuple[float, Reading]]) -> Reading:
    """Each comes with its share, and the shares add up to 1. It is below the floor only if all are."""
    if len(readings) == 1:
        return readings[0][1]
    level = sum(share * reading.level for share, reading in readings)
    raw = sum(share * reading.raw for share, reading in readings)
    powers = [share * reading.power_w for share, reading in readings if reading.power_w is not None]
    flags = SATURATED if any(reading.saturated for _, reading in readings) else 0
    if all(reading.below_floor for _, reading in readings):
        flags |= BELOW_FLOOR
    return Reading(level, sum(powers) if powers else None, raw, flags)


def _mean(values: Sequence[float]) -> float:
    return sum(values) / len(values)


def to_watts(dbm: float) -> float:
    return math.pow(10, dbm / 10 - 3)


def to_dbm(watts: float) -> float:
    return 10 * math.log10(watts) + 30 if watts > 0 else -math.inf


def describe(reading: Reading) -> str:
    if reading.power_w is None:
        text = f"raw {reading.raw:.5g}"
    else:
        text = f"{to_dbm(reading.power_w):.2f} dBm" if reading.power_w > 0 else "0 W"
    return text + " (saturated)" * reading.saturated + " (below the floor)" * reading.below_floor
