"""Chooses the beams and their shares of the time, from the fitted channels."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linprog

from testbed import Receiver
from testbed.protocols.goals import Channels
from testbed.protocols.harvest import TINY, Fields, Harvest, Reals, from_codes, to_codes, unit
from testbed.protocols.sounding.messages import MOST_COUNT

_RANDOM_STARTS = 24
_CLIMBS = 40
_MOST_ROUNDS = 30
_WORTH_A_ROUND = 1.001
_FIRST_SPAN, _LAST_SPAN = 0.6, 0.02  # a curve's slope is taken widely at first, to see past a threshold


def plan(
    goal: str, served: Sequence[Receiver], channels: Channels, phase_bits: int
) -> tuple[list[list[int]], list[int]]:
    """Returns the beams, as codes of phases, and their shares, as whole numbers. The largest share is first."""
    # No beam is known to reach an ER that was never heard, so only taking turns spends time on it.
    heard = [er for er in served if np.any(channels[er.id])]
    if goal == "turns" or len(heard) < 2:
        in_turn = served if goal == "turns" or not heard else heard
        beams = _Planner(goal, in_turn, channels, phase_bits).focused
        shares = np.array([er.weight for er in in_turn])
    elif goal == "sum":
        beams = _Planner(goal, heard, channels, phase_bits).best_sum()
        shares = np.ones(1)
    else:
        beams, shares = _Planner(goal, heard, channels, phase_bits).fairest()
    order = [beam for beam in np.argsort(-shares, kind="stable") if shares[beam] > 0]
    counts = np.ceil(shares[order] / shares.max() * MOST_COUNT)  # up, since an ER may depend on a tiny share
    return to_codes(beams.T[order], phase_bits).tolist(), counts.astype(int).tolist()


class _Planner:
    """Beams are the columns of an array, so that many are improved at once."""

    def __init__(self, goal: str, served: Sequence[Receiver], channels: Channels, phase_bits: int) -> None:
        self._rows = np.array([channels[er.id] for er in served], np.complex128)
        self._harvests = [Harvest(er.curve) for er in served]
        self._factors = np.array([er.weight if goal == "sum" else 1 / er.weight for er in served])
        self._phase_bits = phase_bits
        self._random = np.random.default_rng(0)
        self.focused = self._rounded(self._rows.conj().T)

    def best_sum(self) -> Fields:
        """Sharing the time cannot raise a sum, so this is one beam."""
        climbed = self._climb(np.ones(len(self._rows)), self.focused)
        beams = np.hstack([self.focused, climbed])
        return beams[:, [self._worth(beams).sum(axis=0).argmax()]]

    def fairest(self) -> tuple[Fields, Reals]:
        """Shares the time among the beams so far, and looks for beams that would pay at the resulting prices."""
        beams = self.focused  # so the result is never worse than taking turns
        shares, prices, level = _share_time(self._worth(beams))
        for _ in range(_MOST_ROUNDS):
            new = self._climb(prices, np.hstack([beams[:, shares > 0], self.focused]))
            earned = prices @ self._worth(new)
            if earned.max() <= level * _WORTH_A_ROUND:
                break
            beams = np.hstack([beams, new[:, earned > level]])
            shares, prices, level = _share_time(self._worth(beams))
        return beams, shares

    def _climb(self, prices: Reals, known: Fields) -> Fields:
        """Raises the sum of price times worth, from the known beams and from random mixes of the focused ones."""
        size = (len(self._rows), _RANDOM_STARTS)
        mixes = self._random.normal(size=size) + 1j * self._random.normal(size=size)
        beams = np.hstack([known, unit(self.focused @ mixes)])
        earned = prices @ self._worth(beams)
        strides = np.ones(len(earned))
        for span in np.geomspace(_FIRST_SPAN, _LAST_SPAN, _CLIMBS):
            fields = self._rows @ beams
            rf_w = np.abs(fields) ** 2
            slopes = np.array([harvest.slope(row, span) for harvest, row in zip(self._harvests, rf_w, strict=True)])
            pulls = self._rows.conj().T @ ((prices * self._factors)[:, None] * slopes * fields)
            tried = unit(beams + strides * (unit(pulls) - beams))
            tried_earned = prices @ self._worth(tried)
            better = tried_earned > earned
            beams = np.where(better, tried, beams)
            earned = np.where(better, tried_earned, earned)
            strides = np.where(better, np.minimum(1.5 * strides, 1.5), 0.6 * strides)
        return self._rounded(beams)

    def _worth(self, beams: Fields) -> Reals:
        """By ER and beam."""
        rf_w = np.abs(self._rows @ beams) ** 2
        harvested_w = np.array([harvest(row) for harvest, row in zip(self._harvests, rf_w, strict=True)])
        return np.asarray(self._factors[:, None] * harvested_w)

    def _rounded(self, beams: Fields) -> Fields:
        return from_codes(to_codes(beams, self._phase_bits), self._phase_bits)


def _share_time(worth: Reals) -> tuple[Reals, Reals, float]:
    """The shares that make the least ER's worth greatest, each ER's price, and that worth."""
    scale = worth.max(axis=1).min() + TINY
    capped = np.minimum(worth / scale, MOST_COUNT)  # the least share already satisfies an ER with more
    # The least time in which every ER gets one unit.
    best = linprog(np.ones(worth.shape[1]), A_ub=-capped, b_ub=-np.ones(len(worth)))
    if not best.success:  # some ER harvests nothing from any beam
        return np.asarray(np.arange(worth.shape[1]) < len(worth), float), np.zeros(len(worth)), 0.0
    return best.x / best.fun, -best.ineqlin.marginals / best.fun, scale / best.fun
