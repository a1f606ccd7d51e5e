"""How fast the phases drift, and how noisy the meters are. The filter learns both from its own misses."""

import math
from collections.abc import Sequence

import numpy as np

from testbed.protocols.harvest import TINY, Reals

_LEAST_PACE = 0.015
_MEMORY = 0.998  # of the past corrections, in each slot
_SLOTS_IN_SIZE = 100
_QUICKER = 1.2
_MOST_SURPRISE = 4.0  # so that a burst teaches little
_USUAL_SURPRISE = 0.92  # the mean of a squared normal deviate that is capped so
_DRIFTS = (1e-12, 0.02)  # the least and the most variance in a slot
_FIRST_RELATIVE = 0.05
_RELATIVES = (0.003, 0.5)
_FIRST_FLOOR = 1e-5
_FLOORS = (1e-9, 1.0)


def _pace(slots: int) -> float:
    """Quick at first."""
    return max(_LEAST_PACE, 0.3 / math.sqrt(slots + 10))


class Drift:
    """Each kind of drift has a shape, which is its covariance in the state, and a variance in each slot.

    If a kind is faster than we think, the corrections that it has called for predict the next ones.
    """

    def __init__(self, shapes: Sequence[Reals], variances: Sequence[float]) -> None:
        self.variances = np.array(variances)
        self._shapes = np.array(shapes)
        self._past = np.zeros(self._shapes.shape[:2])  # by kind: those corrections, less what readings have undone
        self._squares = np.zeros(len(shapes))
        self._slots = 0

    def covariance(self, slots: float) -> Reals:
        return np.tensordot(slots * self.variances, self._shapes, 1)

    def carry(self, turns: Reals, rates: slice) -> None:
        """A correction of a rate goes on to turn the phases."""
        self._past += self._past[:, rates] @ turns.T

    def quicken(self) -> None:
        """Outliers count for little in `learn`, so a drift that is far too slow would else stay so."""
        self.variances = np.clip(self.variances * _QUICKER, *_DRIFTS)

    def learn(self, slopes: Reals, weighted_misses: Reals, gain: Reals) -> None:
        self._slots += 1
        pull = weighted_misses @ slopes
        agreements = self._past @ pull
        self._squares += (agreements**2 - self._squares) / min(self._slots, _SLOTS_IN_SIZE)
        evidence = np.clip(agreements / np.sqrt(self._squares + TINY), -3, 3)
        self.variances = np.clip(self.variances * np.exp(2 * _pace(self._slots) * evidence), *_DRIFTS)
        self._past += self._shapes @ pull
        self._past = _MEMORY * (self._past - self._past @ slopes.T @ gain.T)


class MeterNoise:
    """By ER: a share of the reading, and a floor."""

    def __init__(self, ers: int) -> None:
        self._relative = np.full(ers, _FIRST_RELATIVE)
        self._floor = np.full(ers, _FIRST_FLOOR)
        self._slots = 0

    def variances(self, powers: Reals) -> Reals:
        return np.asarray((self._relative * powers) ** 2 + self._floor**2)

    def learn(self, surprises: Reals, powers: Reals, variances: Reals) -> None:
        """Each part moves as far as it has a share in the `variances` of the misses."""
        self._slots += 1
        excess = _pace(self._slots) * (np.minimum(surprises, _MOST_SURPRISE) - _USUAL_SURPRISE)
        self._relative *= np.exp(excess * (self._relative * powers) ** 2 / variances)
        self._floor *= np.exp(excess * (self._floor**2 / variances))
        self._relative = np.clip(self._relative, *_RELATIVES)
        self._floor = np.clip(self._floor, *_FLOORS)
