"""The phase of a fringe, from readings at equally spaced probes."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Fit:
    """level = mean + amplitude cos(probe - phase), give or take `scatter`."""

    mean: float
    amplitude: float
    phase: float
    scatter: float


def fit_fringe(probes: Sequence[float], levels: Sequence[float]) -> Fit:
    """Needs at least four probes.

    Whatever rising curve the meter has, the fringe stays symmetric about its peak. So its first harmonic
    points at the peak with no calibration, up to the harmonics that this many probes alias onto it.
    """
    count = len(levels)
    mean = sum(levels) / count
    amplitude, phase = cmath.polar(2 / count * sum(map(cmath.rect, levels, probes)))
    misses = (level - mean - amplitude * math.cos(probe - phase) for probe, level in zip(probes, levels, strict=True))
    return Fit(mean, amplitude, phase, math.hypot(*misses) / math.sqrt(count - 3))
