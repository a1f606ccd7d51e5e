"""A rectenna's curve for whole arrays, and its concave envelope."""

import numpy as np
from numpy.typing import NDArray

from testbed.protocols.rectenna import Curve, Rectenna

Reals = NDArray[np.float64]
Fields = NDArray[np.complex128]
Codes = NDArray[np.int64]

TINY = 1e-100  # in place of a zero that would be divided by
_FAR_DB = 1500.0
_ENVELOPE_STEP_DB = 0.1
_ENVELOPE_MARGIN = 1.0001  # more than the curve can bulge between two points that far apart


class Harvest:
    """The power that an ER gets from the RF at its antenna: as `Rectenna.dc_w`, or all of it without a curve."""

    def __init__(self, curve: Curve | None) -> None:
        self._rectenna = Rectenna(curve) if curve else None
        if self._rectenna:
            rf_dbm = self._rectenna.rf_dbm
            dc_dbm = self._rectenna.dc_dbm
            self._log_rf = _log_watts([rf_dbm[0] - _FAR_DB, *rf_dbm, rf_dbm[-1] + _FAR_DB])
            self._log_dc = _log_watts([dc_dbm[0] - 2 * _FAR_DB, *dc_dbm, dc_dbm[-1] + _FAR_DB])

    def __call__(self, rf_w: Reals) -> Reals:
        if not self._rectenna:
            return rf_w
        dc_w = np.exp(np.interp(np.log(rf_w + TINY), self._log_rf, self._log_dc))
        return np.where(rf_w > 0, dc_w, 0.0)

    def slope(self, rf_w: Reals, span: float) -> Reals:
        """Watts for each watt, between `span` below and above, as a share of the power."""
        rf_w = rf_w + TINY
        return (self(rf_w * (1 + span)) - self(rf_w * (1 - span))) / (2 * span * rf_w)

    def most(self, most_rf_w: float) -> float:
        """The most that any RF up to this gives. A measured curve need not rise everywhere."""
        return float(self(self._grid(most_rf_w)).max())

    def envelope(self, most_rf_w: float) -> tuple[Reals, Reals]:
        """The corners of a rising concave line over the curve: no mix of RF powers with that mean harvests more."""
        grid = self._grid(most_rf_w)
        heights = self(grid) * (_ENVELOPE_MARGIN if self._rectenna else 1.0)
        corners = [(0.0, 0.0)]
        for x, y in zip(grid.tolist(), heights.tolist(), strict=True):
            if y <= corners[-1][1]:
                continue
            while len(corners) > 1:
                (x0, y0), (x1, y1) = corners[-2:]
                if (y1 - y0) * (x - x0) > (y - y0) * (x1 - x0):
                    break
                corners.pop()
            corners.append((x, y))
        rf_w, harvested_w = np.array(corners).T
        return rf_w, harvested_w

    def _grid(self, most_rf_w: float) -> Reals:
        if not self._rectenna:
            return np.array([most_rf_w])
        knots = self._log_rf[1:-1]
        between = np.arange(knots[0], knots[-1], _ENVELOPE_STEP_DB * np.log(10) / 10)
        rf_w = np.exp(np.union1d(knots, between))
        return np.append(rf_w[rf_w < most_rf_w], most_rf_w)


def _log_watts(dbm: list[float]) -> Reals:
    return np.asarray((np.array(dbm) - 30) * np.log(10) / 10)


def unit(fields: Fields) -> Fields:
    """The same phases at amplitude 1."""
    sizes = np.abs(fields)
    return np.divide(fields, sizes, out=np.ones_like(fields), where=sizes > 0)


def to_codes(beams: Fields, phase_bits: int) -> Codes:
    levels = 1 << phase_bits
    return np.asarray(np.rint(np.angle(beams) * levels / (2 * np.pi)).astype(np.int64) % levels)


def from_codes(codes: Codes, phase_bits: int) -> Fields:
    return np.asarray(np.exp(2j * np.pi * codes / (1 << phase_bits)))
