"""An extended Kalman filter that follows the phase of every path, from the powers that the ERs read.

The state is each path's phase, ER by ER; then each ER's log gain; then, on separate clocks, each ET's rate. Every
channel has unit norm here, so random phases bring a power of 1.
"""

import math
from dataclasses import dataclass

import numpy as np

from testbed.protocols.harvest import TINY, Fields, Reals
from testbed.protocols.sounding.tracking.learning import Drift, MeterNoise

_MOST_FIRST_VARIANCE = 0.3  # of a path's phase, in square radians
_FIRST_RATE = math.radians(0.2)  # a slot
_OUTLIER = 9.0  # the square of a miss, in deviations
_MOST_REPEATS = 8
_MOST_DOUBT = 10.0  # times the variance of the field


@dataclass(frozen=True)
class Forecast:
    """Of one beam, by ER."""

    paths: Fields  # by ER and ET; each is shrunk by the doubt about its phase
    fields: Fields
    spread: Reals  # the 2 x 2 covariance of each field

    @property
    def variances(self) -> Reals:
        return self.spread[:, 0, 0] + self.spread[:, 1, 1]


class PhaseFilter:
    def __init__(self, channels: Fields, errors: Reals, has_rates: bool) -> None:
        """`errors` are those of the fits, as shares of the channels' powers."""
        self._channels = channels
        ers, ets = channels.shape
        self._paths = slice(0, ers * ets)
        self._gains = slice(ers * ets, ers * ets + ers)
        self._rates = slice(ers * ets + ers, ers * ets + ers + ets * has_rates)
        self._state = np.zeros(self._rates.stop)
        self._has_rates = has_rates
        self._rows = np.repeat(np.arange(ers), ets)  # the ER of each path
        self._columns = np.arange(ers * ets)

        # No reading shows a phase that all paths to an ER share, so every change is taken without it.
        own_turns = np.zeros((len(self._state), ers * ets))
        for er, weights in enumerate(np.abs(channels) ** 2):
            block = slice(er * ets, (er + 1) * ets)
            own_turns[block, block] = np.eye(ets) - weights
        self._et_turns = own_turns @ np.tile(np.eye(ets), (ers, 1))

        of_ets = self._et_turns @ self._et_turns.T
        of_paths = own_turns @ own_turns.T + self._diagonal(self._gains, 1 / ets)
        first = 3 * errors.mean() / (4 * ets)
        shapes = [of_ets, of_paths, self._diagonal(self._rates, 1.0)]
        variances = [first, first / 25, first * 1e-4]
        self.drift = Drift(shapes[: 2 + has_rates], variances[: 2 + has_rates])
        self._noise = MeterNoise(ers)
        self._recent_outliers = np.zeros(ers)

        of_fits = np.minimum(errors[:, None] / (2 * ets * np.abs(channels) ** 2 + TINY), _MOST_FIRST_VARIANCE)
        self._covariance = (own_turns * of_fits.ravel()) @ own_turns.T + errors.mean() * of_ets
        self._covariance += self._diagonal(self._gains, errors / 2)
        self._covariance += self._diagonal(self._rates, _FIRST_RATE**2)

    @property
    def phases(self) -> Reals:
        """By ER and ET: how far each path has turned since it was fitted."""
        return self._state[self._paths].reshape(self._channels.shape)

    @property
    def phase_variances(self) -> Reals:
        return np.asarray(self._covariance.diagonal()[self._paths].reshape(self._channels.shape))

    @property
    def gains(self) -> Reals:
        return np.asarray(np.exp(self._state[self._gains]))

    def paths(self) -> Fields:
        """Each ET's field at each ER, at phase 0."""
        return np.asarray(self._channels * np.exp(1j * self.phases - self.phase_variances / 2))

    def wait(self, slots: float) -> None:
        """So much time passes."""
        self._covariance += self.drift.covariance(slots)
        if self._has_rates:
            turns = slots * self._et_turns
            self._state += turns @ self._state[self._rates]
            self._covariance += turns @ self._covariance[self._rates]
            self._covariance += self._covariance[:, self._rates] @ turns.T
            self.drift.carry(turns, self._rates)

    def forecast(self, beam: Fields) -> Forecast:
        paths = self.paths() * beam
        ers, ets = paths.shape
        slopes = np.stack([-paths.imag, paths.real], axis=1)
        blocks = self._covariance[self._paths, self._paths].reshape(ers, ets, ers, ets)
        own = blocks[np.arange(ers), :, np.arange(ers)]
        return Forecast(paths, paths.sum(axis=1), slopes @ own @ slopes.swapaxes(1, 2))

    def update(self, forecast: Forecast, powers: Reals, at_least: np.ndarray, at_most: np.ndarray) -> None:
        """A saturated reading says only that the power was `at_least` that, and a dark one `at_most`."""
        gains = self.gains
        expected = gains * (np.abs(forecast.fields) ** 2 + forecast.variances)
        misses = powers - expected
        counts = ~((at_least & (misses < 0)) | (at_most & (misses > 0)))
        pulls = forecast.fields.conj()[:, None] * forecast.paths
        slopes = np.zeros((len(powers), len(self._state)))
        slopes[self._rows, self._columns] = (-2 * gains[:, None] * pulls.imag).ravel()
        slopes[:, self._gains] = np.diag(expected)

        # A power is no straight line in the phases, least of all at a null. What the line leaves out counts as noise.
        curving = (forecast.spread**2).sum(axis=(1, 2)) + ((pulls.real * self.phase_variances) ** 2).sum(axis=1)
        noise = self._noise.variances(expected) + 2 * gains**2 * curving
        across = slopes @ self._covariance
        variances = (across * slopes).sum(axis=1) + noise
        surprises = misses**2 / variances * counts
        self._noise.learn(surprises, expected, variances / counts.clip(TINY))

        noise += variances * (np.maximum(surprises / _OUTLIER, 1) ** 2 - 1)  # most likely a burst
        noise[~counts] = 1 / TINY
        inverse = np.linalg.inv(across @ slopes.T + np.diag(noise))
        gain = across.T @ inverse
        self._state += gain @ misses
        self._covariance -= gain @ across
        self._covariance = (self._covariance + self._covariance.T) / 2
        self.drift.learn(slopes, inverse @ misses, gain)
        self._doubt_after_outliers(forecast, np.abs(np.sqrt(powers) - np.sqrt(expected)), surprises)

    def _doubt_after_outliers(self, forecast: Forecast, misses: Reals, surprises: Reals) -> None:
        """Outliers that repeat show that the filter is too sure, and would else be shut out.

        But bursts may come in pairs too. So the larger a miss is, the more often it must repeat.
        """
        are_outliers = surprises > _OUTLIER
        have_repeated = self._recent_outliers > np.log10(np.maximum(surprises / _OUTLIER, 1))
        ets = self._channels.shape[1]
        for er in np.flatnonzero(are_outliers & have_repeated):
            slopes = np.array([-forecast.paths[er].imag, forecast.paths[er].real])
            variance = min(misses[er] ** 2, _MOST_DOUBT * forecast.variances[er])
            block = slice(er * ets, (er + 1) * ets)
            self._covariance[block, block] += variance * 2 * slopes.T @ slopes
            self.drift.quicken()
        self._recent_outliers = np.clip(self._recent_outliers + np.where(are_outliers, 1, -0.5), 0, _MOST_REPEATS)

    def _diagonal(self, part: slice, variances: float | Reals) -> Reals:
        diagonal = np.zeros(len(self._state))
        diagonal[part] = variances
        return np.diag(diagonal)
