"""Log detectors: the law from volts to dBm, and the volts between which it holds."""

import math
from dataclasses import dataclass
from typing import Literal

DetectorName = Literal["ad8318", "ad8317", "adl5513"]

_UNLIMITED = (-math.inf, math.inf)
_SLOPE_TOLERANCE = 0.2  # a slope further than this from the nominal one is not the chip's own


@dataclass(frozen=True)
class LogDetector:
    """Its output never leaves `swing_v`. A reading outside `trusted_v` is flagged, so that must lie within."""

    volts_per_db: float
    intercept_dbm: float
    swing_v: tuple[float, float] = _UNLIMITED
    trusted_v: tuple[float, float] = _UNLIMITED

    @property
    def floor_dbm(self) -> float:
        return min(map(self.to_dbm, self.trusted_v))

    @property
    def top_dbm(self) -> float:
        return max(map(self.to_dbm, self.trusted_v))

    def to_dbm(self, volts: float) -> float:
        return volts / self.volts_per_db + self.intercept_dbm

    def to_volts(self, dbm: float) -> float:
        lowest, highest = self.swing_v
        volts = (dbm - self.intercept_dbm) * self.volts_per_db
        return min(max(volts, lowest), highest)

    def with_slope(self, volts_per_db: float) -> "LogDetector":
        """Chips differ in slope and not in swing. A board that amplifies the output changes both."""
        gain = abs(volts_per_db / self.volts_per_db)
        if abs(gain - 1) < _SLOPE_TOLERANCE:
            gain = 1.0
        return LogDetector(volts_per_db, self.intercept_dbm, _times(self.swing_v, gain), _times(self.trusted_v, gain))


def _times(ends: tuple[float, float], gain: float) -> tuple[float, float]:
    return ends[0] * gain, ends[1] * gain


# Nominal laws; a board needs its own calibration. firmware_notes/wiring.md gives the sources.
DETECTORS = {
    "ad8318": LogDetector(-0.025, 20, swing_v=(0.5, 2.1), trusted_v=(0.525, 2.0)),
    "ad8317": LogDetector(-0.022, 15, swing_v=(0.35, 1.7), trusted_v=(0.396, 1.54)),
    "adl5513": LogDetector(0.021, -88, swing_v=(0.47, 2.0), trusted_v=(0.504, 1.974)),
}
