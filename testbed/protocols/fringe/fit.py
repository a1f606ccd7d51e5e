"""The phase of a fringe, from readings at equally spaced probes; and its rate, where it moves."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

_MOST_STEPS, _HALVINGS = 400, 12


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


def beat_probe(index: int) -> float:
    """A chirp: probes that turned steadily would see nothing of a carrier that turns with them."""
    return math.tau * (index * index * 0.1459 + index * 0.25)


def fit_beat(probes: Sequence[float], levels: Sequence[float], times: Sequence[float]) -> tuple[Fit, float]:
    """The fringe at time 0, and the radians a second by which its peak moves: at most 0.45 of a turn a slot."""
    gaps = sorted(later - earlier for earlier, later in pairwise(times))
    width = 0.45 * math.tau / gaps[len(gaps) // 2]
    spacing = math.pi / 2 / (times[-1] - times[0])

    def at(rate: float) -> tuple[Fit, float]:
        return fit_uneven([probe - rate * time for probe, time in zip(probes, times, strict=True)], levels), rate

    steps = min(math.ceil(width / spacing), _MOST_STEPS)
    best = min((at(n * width / steps) for n in range(-steps, steps + 1)), key=lambda pair: pair[0].scatter)
    for halvings in range(1, _HALVINGS):
        nearby = (at(best[1] + side * width / steps / 2**halvings) for side in (-1, 1))
        best = min((best, *nearby), key=lambda pair: pair[0].scatter)
    return best


def fit_uneven(probes: Sequence[float], levels: Sequence[float]) -> Fit:
    """Least squares, for probes that need not be equally spaced."""
    count = len(levels)
    points = [cmath.rect(1, probe) for probe in probes]
    centre, mean = sum(points) / count, sum(levels) / count
    power = sum(abs(point - centre) ** 2 for point in points) + 1e-9
    skew = sum((point - centre) ** 2 for point in points)
    pull = sum((point - centre) * (level - mean) for point, level in zip(points, levels, strict=True))
    peak = 2 * (power * pull - skew * pull.conjugate()) / (power**2 - abs(skew) ** 2)
    misses = sum((level - mean) ** 2 for level in levels) - (peak.conjugate() * pull).real
    return Fit(mean - (peak.conjugate() * centre).real, *cmath.polar(peak), math.sqrt(max(misses, 0) / (count - 4)))
