"""One level from several readings of one pattern.

The model of a reading is the true level, plus noise, plus now and then a burst from another transmitter. A burst only
adds. So a reading far above the others is left out, and one far below them shows that the others may be the bursts.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import fmean, median, pstdev

from testbed.devices.meters.reading import Reading
from testbed.measure.stimulus import Pattern

_AGREE_WITHIN = 0.3  # of a level, which allows for a meter with steps of 1 dB
_AGREE_DEVIATIONS = 5
_READINGS_TO_OUTVOTE = 6  # one that is far below
_QUIET_SPREADS = 10
_HEARD_DEVIATIONS = 4
_HEARD_DARKS = 2
_FEWEST_COUNTS = 4.5  # at which an ADC's rounding moves a power by a decibel


@dataclass(frozen=True)
class Noise:
    """A meter's level with no RF, the deviation there, and the share of the signal that is added to the deviation."""

    dark: float = 0.0
    floor: float = 0.0
    share: float = 0.0
    negligible: float = 0.0  # a difference that is too small to matter on this bench

    def deviation(self, level: float) -> float:
        return math.hypot(self.floor, self.share * (level - self.dark))

    def tolerance(self, level: float) -> float:
        """How far from `level` a reading of the same power may lie."""
        signal = abs(level - self.dark)
        return max(_AGREE_WITHIN * signal, _AGREE_DEVIATIONS * self.deviation(level), self.negligible)


@dataclass(frozen=True)
class Level:
    """The mean of the readings that agree with the middle one, give or take `error`."""

    value: float
    error: float
    reading: Reading  # the middle one
    agreeing: list[Reading]
    outliers: int
    is_contradicted: bool  # by too many readings far below, or by every other one

    @property
    def is_confirmed(self) -> bool:
        return len(self.agreeing) > 1 and not self.is_contradicted

    def is_heard(self, noise: Noise) -> bool:
        """Whether it stands clear of the dark level, which may be a floor at which the meter stops."""
        signal = self.value - noise.dark
        return signal > max(_HEARD_DEVIATIONS * noise.floor, _HEARD_DARKS * noise.dark) and not self.reading.below_floor


@dataclass
class Series:
    """A pattern, and its readings so far."""

    pattern: Pattern
    readings: list[Reading] = field(default_factory=list)

    def level(self, noise: Noise) -> Level:
        return judge_level(self.readings, noise)


def judge_level(readings: Sequence[Reading], noise: Noise) -> Level:
    middle = middle_of(readings)
    tolerance = noise.tolerance(middle.level)
    agreeing = [reading for reading in readings if abs(reading.level - middle.level) <= tolerance]
    far_below = sum(reading.level < middle.level - tolerance for reading in readings)
    value = fmean(reading.level for reading in agreeing)
    deviation = max(noise.deviation(value), pstdev(reading.level for reading in agreeing))
    return Level(
        value,
        error=deviation / math.sqrt(len(agreeing)),
        reading=middle,
        agreeing=agreeing,
        outliers=len(readings) - len(agreeing),
        is_contradicted=far_below > len(readings) // _READINGS_TO_OUTVOTE or len(agreeing) == 1 < len(readings),
    )


def middle_of(readings: Sequence[Reading]) -> Reading:
    """Of two, the lower."""
    in_order = sorted(readings, key=lambda reading: reading.level)
    return in_order[(len(readings) - 1) // 2]


@dataclass(frozen=True)
class Scatter:
    """Many readings of one pattern: the mean and the deviation of the quiet ones, and the bursts among the others."""

    level: float
    deviation: float
    quiet: list[Reading]
    bursts: list[Reading]


def judge_scatter(readings: Sequence[Reading], negligible: float) -> Scatter:
    """A rise of less than `negligible` is never called a burst."""
    middle = middle_of(readings).level
    levels = [reading.level for reading in readings]
    limit = middle + _QUIET_SPREADS * max(spread(levels), _clipped_spread(levels))
    quiet = [reading for reading in readings if reading.level <= limit]
    bursts = [reading for reading in readings if reading.level > max(limit, middle + negligible)]
    # Differences between neighbours, so that a slow drift is not taken for noise.
    squares = [(later.level - earlier.level) ** 2 for earlier, later in pairwise(quiet)]
    deviation = math.sqrt(fmean(squares or [0.0]) / 2)
    return Scatter(fmean(reading.level for reading in quiet), deviation, quiet, bursts)


def least_resolved(levels: Collection[float]) -> float:
    """The level of a few counts, if these are all the squares of whole counts, as a rectenna's ADC gives. Else 0."""
    roots = sorted({math.sqrt(max(level, 0.0)) for level in levels})
    count = min((higher - lower for lower, higher in pairwise(roots)), default=0.0)
    if not count or any(abs(math.remainder(root, count)) > 0.02 * count for root in roots):
        return 0.0
    return (_FEWEST_COUNTS * count) ** 2


def spread(levels: Sequence[float]) -> float:
    """About the deviation of the noise. It is taken from the lower levels, which have no bursts."""
    return median(levels) - quantile(levels, 0.16)


def _clipped_spread(levels: Sequence[float]) -> float:
    """Likewise, of noise that is clipped at zero and so shows only its upper half. Else 0."""
    above_zero = [level for level in levels if level > 0]
    if min(levels) != 0 or len(above_zero) < len(levels) / 5:
        return 0.0
    are_alike = min(above_zero) > 0.8 * max(above_zero)  # as the bursts of one transmitter are
    return 0.0 if are_alike else median(above_zero)


def quantile(levels: Collection[float], share: float) -> float:
    return sorted(levels)[int(share * len(levels))]
