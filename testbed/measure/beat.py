"""The fringe of two carriers that may differ in frequency. It moves, so no reading of it can be taken twice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median

from testbed.measure.level import quantile
from testbed.protocols.fringe.fit import Fit, fit_beat, fit_uneven
from testbed.protocols.phases import wrap

_CLIP_AT = 2 / 3  # of the readings
_BURST_ABOVE = 0.6  # of the fringe's amplitude


@dataclass(frozen=True)
class Beat:
    """The fringe at `time_s`. Its peak moves by `rate` radians a second, give or take `rate_error`."""

    fit: Fit
    time_s: float
    rate: float
    phase_error: float
    rate_error: float
    slot_s: float

    @property
    def hz(self) -> float:
        return -self.rate / math.tau

    def peak_at(self, time_s: float) -> float:
        return wrap(self.fit.phase + self.rate * (time_s - self.time_s))


def judge_beat(turns: Sequence[float], levels: Sequence[float], times_s: Sequence[float], rate: float | None) -> Beat:
    """With no `rate`, it finds that too."""
    middle_s = fmean(times_s)
    # A fringe whose top is cut off still points at its peak, and a burst then weighs no more than the peak does.
    top = quantile(levels, _CLIP_AT)
    points = [(turn, min(level, top), at - middle_s) for turn, level, at in zip(turns, levels, times_s, strict=True)]
    fit, found_rate = _fit(points, rate)
    quiet = [point for point in points if _excess(point, fit, found_rate) <= _BURST_ABOVE * fit.amplitude]
    if len(quiet) >= _CLIP_AT * len(points):
        fit, found_rate = _fit(quiet, rate)
    phase_error = fit.scatter * math.sqrt(2 / len(points)) / fit.amplitude if fit.amplitude else math.pi
    return Beat(
        fit,
        middle_s,
        found_rate,
        phase_error,
        rate_error=phase_error * math.sqrt(12) / (times_s[-1] - times_s[0]),
        slot_s=median(later - earlier for earlier, later in pairwise(times_s)),
    )


def _fit(points: Sequence[tuple[float, float, float]], rate: float | None) -> tuple[Fit, float]:
    turns, levels, times_s = zip(*points, strict=True)
    if rate is None:
        return fit_beat(turns, levels, times_s)
    return fit_uneven([turn - rate * at for turn, at in zip(turns, times_s, strict=True)], levels), rate


def _excess(point: tuple[float, float, float], fit: Fit, rate: float) -> float:
    turn, level, time_s = point
    return level - fit.mean - fit.amplitude * math.cos(turn - rate * time_s - fit.phase)
