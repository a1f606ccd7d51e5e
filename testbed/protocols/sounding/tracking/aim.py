"""The offsets that the ETs should add to all their beams, given the paths as the filter has them now."""

from collections.abc import Sequence

import numpy as np

from testbed import Receiver
from testbed.protocols.harvest import TINY, Fields, Harvest, Reals

_STRIDE = 0.1  # of a full step uphill
_PRICE_STRIDE = 0.1
_LEAN = 3.0  # towards an ER that has less than the others just now
_DAMPING = 1e-3  # for nulls that the ETs can hardly move
_LEAST_IMPORTANCE = 0.3  # of that of a usual ET
_LONGEST_STEP = 0.2  # radians


class Aim:
    """The served ERs come first in every array, and the protected ones after them."""

    def __init__(self, goal: str, served: Sequence[Receiver], beams: Fields, shares: Reals, scales_w: Reals) -> None:
        """`scales_w` is the RF power that a power of 1 stands for, at each ER."""
        self.offsets = np.zeros(beams.shape[1])
        self.importances = np.full(beams.shape[1], 1 / beams.shape[1])  # what an error at each ET costs the goal
        self._goal = goal
        self._harvests = [Harvest(er.curve) for er in served]
        self._factors = np.array([er.weight if goal == "sum" else 1 / er.weight for er in served])
        self._beams = beams
        self._shares = shares
        self._scales_w = scales_w[: len(served)]
        self._log_prices = np.zeros(len(served))
        self._followed = np.zeros(beams.shape[1])

    def follow(self, drifted: Reals) -> None:
        """Cancels what each ET's paths have in common."""
        self.offsets -= drifted - self._followed
        self._followed = drifted

    def climb(self, paths: Fields, gains: Reals) -> None:
        """Turns each ET a little towards the fields that the goal values."""
        served = len(self._harvests)
        paths = paths[:served] * np.exp(1j * self.offsets)
        fields = paths @ self._beams.T  # by ER and beam
        values = self._values(np.abs(fields) ** 2, self._scales_w * gains[:served])
        pulls = ((values * fields) @ self._beams.conj() * paths.conj()).sum(axis=0)
        pulls /= np.abs(pulls).sum() + TINY
        self.importances = np.abs(pulls) + _LEAST_IMPORTANCE / len(pulls)
        self.importances /= self.importances.sum()
        if self._goal != "turns":  # whose beams stay those of each ER alone
            self.offsets += _STRIDE * pulls.imag / self.importances

    def spare(self, protected: Fields) -> None:
        """Makes the change that costs the goal least, and puts no field on these ERs."""
        paths = protected * self._beams[0] * np.exp(1j * self.offsets)
        fields = paths.sum(axis=1)
        slopes = np.vstack([-paths.imag, paths.real])
        moves = slopes / (self.importances * len(self.offsets))
        normal = moves @ slopes.T + _DAMPING * np.eye(len(slopes))
        step = np.linalg.solve(normal, np.append(fields.real, fields.imag)) @ moves
        self.offsets -= step * min(1.0, _LONGEST_STEP / (np.abs(step).max() + TINY))

    def _values(self, powers: Reals, scales_w: Reals) -> Reals:
        """By ER and beam: what more power there is worth."""
        if len(self._harvests) == 1:
            return np.asarray(self._shares[None])
        rows = list(zip(self._harvests, powers * scales_w[:, None], strict=True))
        slopes = np.array([harvest.slope(rf_w, 0.1) for harvest, rf_w in rows])
        values = (self._factors * scales_w)[:, None] * slopes * self._shares
        if self._goal == "sum":
            return np.asarray(values)
        worths = self._factors * np.array([harvest(rf_w) @ self._shares for harvest, rf_w in rows])
        return np.asarray(self._prices(worths)[:, None] * values)

    def _prices(self, worths: Reals) -> Reals:
        """An ER that gets more than the others becomes cheaper, until all get the same."""
        logs = np.log(worths + TINY)
        excess = np.clip(logs - logs.mean(), -1, 1)
        self._log_prices = np.clip(self._log_prices - _PRICE_STRIDE * excess, -10, 10)
        return np.asarray(np.exp(self._log_prices - _LEAN * excess))
