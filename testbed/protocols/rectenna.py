"""A harvester's curve, both ways."""

import itertools
import math
from bisect import bisect_right
from collections.abc import Sequence

Curve = list[tuple[float, float]]  # rf_dbm and dc_dbm, by rising rf_dbm

_LEAST_SLOPE = 0.01  # dB for each dB, so that a flat stretch can be read backwards


def interpolate(x: float, xs: Sequence[float], ys: Sequence[float]) -> float:
    """Linear between the points, and along the end segments beyond them. `xs` rises."""
    right = min(max(bisect_right(xs, x), 1), len(xs) - 1)
    return ys[right - 1] + (x - xs[right - 1]) * (ys[right] - ys[right - 1]) / (xs[right] - xs[right - 1])


def thinned(curve: Curve, most_rows: int) -> Curve:
    if len(curve) <= most_rows:
        return curve
    step = len(curve) // most_rows + 1
    return [*curve[:-1:step], curve[-1]]


class Rectenna:
    """Interpolated in dB. Below the curve, a square law; above it, the last row's efficiency."""

    def __init__(self, curve: Curve) -> None:
        first_rf, first_dc = curve[0]
        last_rf, last_dc = curve[-1]
        self.rf_dbm = [first_rf - 1, *(rf for rf, _ in curve), last_rf + 1]
        self.dc_dbm = [first_dc - 2, *(dc for _, dc in curve), last_dc + 1]
        self._rising_dc_dbm = self.dc_dbm[:1]
        for (before, rf), dc in zip(itertools.pairwise(self.rf_dbm), self.dc_dbm[1:], strict=True):
            self._rising_dc_dbm.append(max(dc, self._rising_dc_dbm[-1] + _LEAST_SLOPE * (rf - before)))

    def dc_w(self, rf_w: float) -> float:
        return _through(rf_w, self.rf_dbm, self.dc_dbm)

    def rf_w(self, dc_w: float) -> float:
        return _through(dc_w, self._rising_dc_dbm, self.rf_dbm)


def _through(watts: float, from_dbm: Sequence[float], to_dbm: Sequence[float]) -> float:
    if watts <= 0:
        return 0.0
    return math.pow(10, interpolate(10 * math.log10(watts) + 30, from_dbm, to_dbm) / 10 - 3)
