"""How far a reading may lie from the truth. Nothing is known of that beforehand, so it is fitted with the channel."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.protocols.harvest import TINY, Harvest, Reals
from testbed.protocols.rectenna import Curve, Rectenna
from testbed.protocols.sounding.readings import ProbeReading

TAILS = 4  # the degrees of freedom of Student's t, whose long tails allow for a burst

_RELATIVE = np.geomspace(0.003, 0.4, 8)
_FIELD = (0.001, 0.005, 0.015, 0.04, 0.1, 0.25)
_FLOOR_QUANTILES = (0.0, 0.05, 0.15, 0.4, 0.7)
_TABLE = np.append(0.0, np.geomspace(1e-3, 100, 500))  # of amplitudes


@dataclass(frozen=True)
class NoiseModel:
    relative: float  # a share of the reading
    floor: float  # in the readings' unit
    field: float  # an amplitude: what drift and a wrong scale do


class ScaledReadings:
    """One ER's readings, scaled so that a usual reading, and the amplitude that gives it, are 1."""

    def __init__(self, samples: Sequence[ProbeReading], curve: Curve | None) -> None:
        read_w = np.array([sample.power_w for sample in samples])
        self.dark = np.array([sample.dark for sample in samples])
        self.saturated = np.array([sample.saturated for sample in samples]) & ~self.dark
        # A dark reading says only that the power was less than any that the meter has shown.
        read_w[self.dark] = np.maximum(read_w[self.dark], read_w[~self.dark].min())
        rf_w = np.array(list(map(Rectenna(curve).rf_w, read_w))) if curve else read_w
        self._usual_w = np.quantile(read_w, 0.7, method="higher")
        self.usual_rf_w = float(np.quantile(rf_w, 0.7, method="higher"))
        self.levels: Reals = read_w / self._usual_w
        self.amplitudes: Reals = np.sqrt(rf_w / self.usual_rf_w)
        self._harvest = Harvest(curve)

    def level_at(self, amplitudes: Reals) -> tuple[Reals, Reals]:
        """What a perfect meter would read, and how fast that rises with the amplitude."""
        rf_w = amplitudes**2 * self.usual_rf_w
        slope = np.abs(self._harvest.slope(rf_w, 0.02)) * 2 * amplitudes * self.usual_rf_w
        return self._harvest(rf_w) / self._usual_w, slope / self._usual_w

    def is_allowed(self, excess: Reals) -> np.ndarray:
        """Whether a model that is this far above each reading still agrees with a dark or saturated one."""
        return np.asarray((self.dark & (excess < 0)) | (self.saturated & (excess > 0)))


class Ruler:
    """Measures amplitudes in deviations of the noise. It is flat where the meter cannot tell them apart."""

    def __init__(self, readings: ScaledReadings, noise: NoiseModel) -> None:
        levels, slopes = readings.level_at(_TABLE)
        variances = (noise.relative * levels) ** 2 + noise.floor**2 + (noise.field * slopes) ** 2
        densities = slopes / np.sqrt(variances + TINY)
        self._densities = (densities[1:] + densities[:-1]) / 2
        self._marks = np.append(0.0, np.cumsum(self._densities * np.diff(_TABLE)))
        self._readings = readings
        self._read = self._measure(readings.amplitudes)[0]

    def misfits(self, amplitudes: Reals) -> tuple[Reals, Reals]:
        """How many deviations each amplitude lies above its reading, and how fast that changes."""
        marks, densities = self._measure(amplitudes)
        misfits = marks - self._read
        counts = ~self._readings.is_allowed(misfits)
        return misfits * counts, densities * counts

    def _measure(self, amplitudes: Reals) -> tuple[Reals, Reals]:
        cells = np.minimum(np.searchsorted(_TABLE, amplitudes, "right"), len(_TABLE) - 1) - 1
        densities = self._densities[cells]
        return self._marks[cells] + densities * (amplitudes - _TABLE[cells]), densities


def likeliest_noise(readings: ScaledReadings, amplitudes: Reals, leverages: Reals) -> tuple[NoiseModel, float]:
    """Also its cost. A reading's leverage is the share of its own noise that the fit has absorbed."""
    floors = [0.0, *np.quantile(readings.levels[~readings.dark], _FLOOR_QUANTILES)]
    choices = np.array(list(itertools.product(_RELATIVE, floors, _FIELD)))
    levels, slopes = readings.level_at(amplitudes)
    parts = np.array([levels, np.ones(len(levels)), slopes])
    deviations = np.sqrt(choices**2 @ parts**2 + TINY)
    excess = (levels - readings.levels) / np.sqrt(1 - leverages) / deviations
    costs = np.log(deviations) + surprise(excess)
    costs[:, readings.dark] = -np.log(_chance_above(excess[:, readings.dark]))
    costs[:, readings.saturated] = -np.log(_chance_above(-excess[:, readings.saturated]))
    totals = costs.sum(axis=1)
    return NoiseModel(*choices[totals.argmin()]), float(totals.min())


def surprise(misfits: Reals) -> Reals:
    """Minus the logarithm of Student's density, up to a constant."""
    return np.asarray((TAILS + 1) / 2 * np.log1p(misfits**2 / TAILS))


def _chance_above(deviations: Reals) -> Reals:
    """For four degrees of freedom this has a closed form, which is far quicker than scipy's general one."""
    sine = deviations / np.sqrt(TAILS + deviations**2)
    return np.asarray((1 - sine) ** 2 * (2 + sine) / 4 + 1e-30)
