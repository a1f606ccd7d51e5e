"""Whether a meter's readings follow ETs that are switched on and off.

A burst raises a reading whatever came before it, and carriers that beat pass through every level between dark and
lit. Neither is the meter's fault. A stale reading depends on the state before it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median
from typing import Literal, TypeVar

from msgspec.structs import replace

from testbed.devices.meters.reading import Reading
from testbed.measure.level import Level, Noise, judge_level, judge_scatter, quantile, spread
from testbed.measure.stimulus import IS_ON

T = TypeVar("T")

GLANCE = 6  # readings, the fewest that can show a plain response
LONGEST = len(IS_ON)
LEAST_BURST = 0.25  # of the step

_FEWEST_FOR_A_FAULT = 32
# Chances that noise alone would show as much.
_CERTAIN = 1e-5
_PROBABLE = 1e-3
_LIKELY = 0.1
_PROMISING = 0.5  # a contrast that is worth more readings
_CLEARLY_BETTER = 0.2  # in contrast
_MOST_BEHIND = 16
# Shares of the step. A log detector's filter leaves decibels over, which shows most in the lit readings.
_MOST_LEFT_IN_DARK = 0.05
_MOST_MISSING_IN_LIT = 0.2
_PLAIN_LIT_SPREAD = 0.3
_NEGLIGIBLE = 0.02
_DARK_SPREADS = 6
_MISSES_TO_BELIEVE = 3
# Readings in a row that stand still. Fewer will do if they are the very same, from a meter that shows noise.
_FLAT_READINGS = 12
_IDENTICAL_READINGS = 5

Verdict = Literal["follows", "unsure", "silent", "inverted", "behind", "unsettled", "sometimes", "lapse"]


@dataclass(frozen=True)
class Response:
    verdict: Verdict
    dark: Level
    lit: Level
    noise: Noise
    readings: Sequence[Reading]
    bursts: list[float]  # the rise of each dark reading that had one
    left_in_dark: float  # the share of a step down that has not happened yet at the reading after it
    missing_in_lit: float  # likewise, of a step up
    behind: int

    @property
    def step(self) -> float:
        return self.lit.value - self.dark.value

    @property
    def dark_readings(self) -> list[Reading]:
        return _where(self.readings, on=False)

    @property
    def lit_readings(self) -> list[Reading]:
        return _where(self.readings, on=True)

    @property
    def settled_readings(self) -> list[Reading]:
        return _settled(self.readings)


def judge_response(readings: Sequence[Reading], least_step: float) -> Response:
    """`readings` follow IS_ON. A step of less than the share `least_step` of the level is no response."""
    readings = _clipped(readings)
    switched = _Switched([reading.level for reading in readings], least_step)
    verdict: Verdict
    behind = 0
    if len(readings) < _FEWEST_FOR_A_FAULT:
        verdict = "follows" if switched.is_plain() else "unsure"
    else:
        verdict, behind = switched.what_it_follows()
        if verdict == "follows":
            verdict = switched.how_well()
        if verdict == "unsure" and len(readings) == LONGEST:
            verdict = "follows" if switched.responds() else "silent"
    darks = _where(readings, on=False)
    lits = _where(readings, on=True)
    step = abs(median(switched.lit) - median(switched.dark))
    quiet_dark = judge_scatter(darks, LEAST_BURST * step)
    quiet_lit = judge_scatter(lits if len(readings) <= GLANCE else _settled(readings), math.inf)
    share = quiet_lit.deviation / step if verdict == "follows" and step else 0.0
    noise = Noise(quiet_dark.level, quiet_dark.deviation, share, _NEGLIGIBLE * step)
    return Response(
        verdict,
        dark=judge_level(darks, noise),
        lit=judge_level(lits, noise),
        noise=noise,
        readings=readings,
        bursts=[burst.level - noise.dark for burst in quiet_dark.bursts if verdict == "follows"],
        left_in_dark=switched.left_in_dark(),
        missing_in_lit=switched.missing_in_lit(),
        behind=behind,
    )


@dataclass(frozen=True)
class _Contrast:
    """How well one threshold parts two groups, from 0 to 1, and the chance that noise does as well.

    It is Kolmogorov and Smirnov's, and goes by order alone. So a burst counts as one reading, however strong it is.
    """

    size: float
    chance: float

    @classmethod
    def between(cls, higher: Sequence[float], lower: Sequence[float], margin: float = 0.0) -> "_Contrast":
        marks = [(level, 1 / len(higher)) for level in higher] + [(level + margin, -1 / len(lower)) for level in lower]
        size = 0.0
        ahead = 0.0  # the share of `higher` above the threshold, less that of `lower`
        # The threshold comes down from the top. A tie counts against `higher`.
        for _, weight in sorted(marks, key=lambda mark: (-mark[0], mark[1])):
            ahead += weight
            size = max(size, ahead)
        pairs = len(higher) * len(lower) / len(marks)
        return cls(size, math.exp(-2 * pairs * size**2))


class _Switched:
    """The levels, sorted by the state of the ETs at each and at the one before."""

    def __init__(self, levels: list[float], least_step: float) -> None:
        self._levels = levels
        self.dark = [level for level, on in zip(levels, IS_ON, strict=False) if not on]
        self.lit = [level for level, on in zip(levels, IS_ON, strict=False) if on]
        self._after: dict[tuple[bool, bool], list[float]] = {}
        for level, states in zip(levels[1:], pairwise(IS_ON), strict=False):
            self._after.setdefault(states, []).append(level)
        self._margin = least_step * abs(median(self.dark))
        self._floor = quantile(self.dark, 1 / 4)
        step = median(self.lit) - self._floor
        self._dark_limit = self._floor + _DARK_SPREADS * spread(self.dark) + _NEGLIGIBLE * step

    def is_plain(self) -> bool:
        """Whether they fall into two groups so tight that noise could hardly have made them."""
        step = median(self.lit) - median(self.dark)
        return (
            step > self._margin
            and max(self.dark) - min(self.dark) <= _MOST_LEFT_IN_DARK * step
            and max(self.lit) - min(self.lit) <= _PLAIN_LIT_SPREAD * step
            and self.missing_in_lit() <= _MOST_MISSING_IN_LIT
        )

    def responds(self) -> bool:
        return self._contrast(self._levels).chance < _CERTAIN

    def what_it_follows(self) -> tuple[Verdict, int]:
        """The present state, unless another explanation is clearly better. Also how many readings it is behind."""
        levels = self._levels
        rises = [0.0] + [later - earlier for earlier, later in pairwise(levels)]
        rivals: dict[tuple[Verdict, int], _Contrast] = {
            ("behind", readings): self._contrast(levels[readings:]) for readings in range(1, _MOST_BEHIND + 1)
        }
        rivals["inverted", 0] = self._contrast([-level for level in levels])
        rivals["unsettled", 0] = _Contrast.between(_where(rises, on=True), _where(rises, on=False), self._margin)
        best = min(rivals, key=lambda explanation: rivals[explanation].chance)
        present = self._contrast(levels)
        if rivals[best].size > present.size + _CLEARLY_BETTER:
            if rivals[best].chance < _CERTAIN:
                return best
        elif present.chance < _CERTAIN:
            return "follows", 0
        is_promising = present.size > _PROMISING or rivals[best].chance < _PROBABLE
        return "unsure" if is_promising else "silent", 0

    def how_well(self) -> Verdict:
        """For a meter that responds. A fault is believed once it has shown again, and until then it is unsure."""
        chance = self._chance_that_it_has_settled()
        misses = self._misses()
        repeats = self._repeats_across_a_switch()
        if self._was_stuck():
            return "lapse"
        if len(misses) >= _MISSES_TO_BELIEVE:
            is_one_stretch = sum(IS_ON[misses[0] : misses[-1] + 1]) == len(misses)
            return "lapse" if is_one_stretch else "sometimes"
        if len({*misses, *repeats}) >= _MISSES_TO_BELIEVE:
            return "sometimes"
        if chance < _CERTAIN:
            return "unsettled"
        return "unsure" if misses or repeats or chance < _LIKELY else "follows"

    def _contrast(self, levels: list[float]) -> _Contrast:
        return _Contrast.between(_where(levels, on=True), _where(levels, on=False), self._margin)

    def left_in_dark(self) -> float:
        return self._share_of_step(median(self._after[True, False]) - median(self._after[False, False]))

    def missing_in_lit(self) -> float:
        return self._share_of_step(median(self._after[True, True]) - median(self._after[False, True]))

    def _share_of_step(self, difference: float) -> float:
        step = median(self._after[True, True]) - median(self._after[False, False])
        return difference / step if step > 0 else 0.0

    def _chance_that_it_has_settled(self) -> float:
        chances = [1.0]
        if self.left_in_dark() > _MOST_LEFT_IN_DARK:
            chances.append(_Contrast.between(self._after[True, False], self._after[False, False]).chance)
        if self.missing_in_lit() > _MOST_MISSING_IN_LIT:
            chances.append(_Contrast.between(self._after[True, True], self._after[False, True]).chance)
        return min(chances)

    def _misses(self) -> list[int]:
        """Where a steady beam read as dark, which no burst can explain."""
        seen = [level - self._floor for level in self.lit if level > self._dark_limit]
        if len(seen) < len(self.lit) / 3:
            return []
        step = median(seen)
        is_steady = min(seen) > step / 2 and self._dark_limit - self._floor < step / 4
        if not is_steady or not self._resolves(step):
            return []
        return [index for index, level in enumerate(self._levels) if IS_ON[index] and level <= self._dark_limit]

    def _repeats_across_a_switch(self) -> list[int]:
        """Where a dark reading is the very same as the lit one before it, from a meter whose lit ones all differ."""
        seen = [level for level in self.lit if level > self._dark_limit]
        if len(set(seen)) < 0.8 * len(self.lit):
            return []
        levels = self._levels
        after_lit = [index for index in range(1, len(levels)) if IS_ON[index - 1] and not IS_ON[index]]
        return [index for index in after_lit if levels[index] == levels[index - 1] > self._dark_limit]

    def _was_stuck(self) -> bool:
        """Whether it stood still, above the dark level, while the ETs were switched."""
        step = quantile(self.lit, 1 / 3) - self._floor
        if not self._resolves(step):
            return False
        identical = 1e-6 * step
        changes = sum(later - earlier > identical for earlier, later in pairwise(sorted(self.lit)))
        if changes > len(self.lit) / 2 and self._stands_still(_IDENTICAL_READINGS, identical):
            return True
        return self._stands_still(_FLAT_READINGS, step / 20)

    def _stands_still(self, count: int, within: float) -> bool:
        stretches = (self._levels[first : first + count] for first in range(len(self._levels) - count + 1))
        return any(min(stretch) > self._dark_limit and max(stretch) - min(stretch) < within for stretch in stretches)

    def _resolves(self, step: float) -> bool:
        """Whether `step` is many of the meter's own. One that is a single count may come and go by chance."""
        gaps = [higher - lower for lower, higher in pairwise(sorted(set(self._levels)))]
        return min(gaps) < step / 20 or 0 < 10 * self._floor < step


def _clipped(readings: Sequence[Reading]) -> Sequence[Reading]:
    """An overload's level only ranks it. Where the beam is in range now and then, that shows how high it is."""
    top = max((reading.level for reading in _where(readings, on=True) if not reading.saturated), default=-math.inf)
    if top <= max(reading.level for reading in _where(readings, on=False)):
        return readings
    return [replace(reading, level=min(reading.level, top)) for reading in readings]


def _where(values: Sequence[T], on: bool) -> list[T]:
    return [value for value, is_on in zip(values, IS_ON, strict=False) if is_on == on]


def _settled(readings: Sequence[Reading]) -> list[Reading]:
    """The lit ones that no dark one came just before. A slow meter reads the others a little low."""
    was_on = [True, *IS_ON]
    return [reading for reading, now, before in zip(readings, IS_ON, was_on, strict=False) if now and before]
