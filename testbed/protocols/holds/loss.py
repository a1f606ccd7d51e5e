"""How much power a held beam is losing to its phase errors, as far as pairs of readings can tell."""

import math
from collections import deque
from statistics import median

_LEVEL_PAIRS, _NOISE_PAIRS, _FORGET_PAIRS = 24, 32, 4000
_SPIKE_ABOVE = 4.0  # times the root mean square of the differences
_TRUST_IN_STEPS = 0.56
_LOST_READINGS = 15
_MOST_LOSS, _MOST_UNRESOLVED = 0.6, 0.2
_UNRESOLVED_PER_ET = 1.3  # times the spread, over the root of the pairs so far


class BeamLostError(Exception):
    pass


class LossWatch:
    """The loss is how far the level lies below a perfect beam's, which the steps help to judge.

    The level goes as the power to the `exponent`, near enough to its present value.
    """

    def __init__(self, ets: int, lost_below: float) -> None:
        self.exponent = 1.0
        self.persistence = 0.0  # above 0 while the steps keep going one way
        self.level = self._first = self._perfect = self._best = self._mean_square = 0.0
        self._ets, self._lost_below, self._pairs = ets, lost_below, 0
        self._recent: deque[float] = deque(maxlen=_LOST_READINGS)
        self._means: deque[float] = deque(maxlen=3)  # their median does not move for a spike
        self._walks = [0.0] * ets

    def note(self, ahead: float, behind: float) -> float:
        """Returns the pair's difference in units of its usual size; 0 for a spike."""
        self._pairs += 1
        self._watch_for_loss_of_beam(ahead, behind)
        self._means.append((ahead + behind) / 2)
        self.level += (median(self._means) - self.level) / min(self._pairs, _LEVEL_PAIRS)
        if self._pairs <= _LEVEL_PAIRS // 2:
            self._perfect = self._first = self.level
        gap = self._perfect - self.level
        self._perfect -= gap / (_FORGET_PAIRS if gap > 0 else 4 * _LEVEL_PAIRS)
        difference = (ahead - behind) / 2 / (abs(self.level) or 1.0)
        limit = _SPIKE_ABOVE * math.sqrt(self._mean_square) if self._pairs > 4 and self._mean_square else math.inf
        self._mean_square += (min(abs(difference), limit) ** 2 - self._mean_square) / min(self._pairs, _NOISE_PAIRS)
        return difference / math.sqrt(self._mean_square) if self._mean_square and abs(difference) <= limit else 0.0

    def note_steps(self, signs: list[int], slope: float, bandwidth: float) -> None:
        """Steps that keep going one way show more error than we believed. Steps that undo each other show less."""
        walks = self._walks
        agreement = (
            slope * sum(sign * walk for sign, walk in zip(signs, walks, strict=True)) / (math.hypot(*walks) or 1)
        )
        self._walks = [walk + sign * slope - bandwidth * walk for sign, walk in zip(signs, walks, strict=True)]
        self.persistence += (agreement - self.persistence) / _NOISE_PAIRS
        share = _TRUST_IN_STEPS * math.sqrt(bandwidth / self._ets) * agreement
        self._perfect += share * self.loss() * self.exponent * abs(self.level)

    def believe_in(self, loss: float) -> None:
        """Takes the loss to be at least this."""
        self._perfect = max(self._perfect, self.level + min(loss, _MOST_LOSS) * self.exponent * abs(self.level))

    def allow_for_training(self, slots: int) -> None:
        """The first level was no perfect beam's: the drift that shows now had been at work for half the training."""
        drifted = min(self.loss(), self._fall_since_first()) * slots / 2 / (2 * self._pairs)
        self.believe_in(self._fall_since_first() + max(drifted, 0.0))

    def spread(self) -> float:
        """The root mean square of the differences, as a share of the power."""
        return max(math.sqrt(self._mean_square), 1e-9) / self.exponent

    def loss(self) -> float:
        return min(max(self._fall() - 2 * self._level_noise(), 0.0), _MOST_LOSS)

    def most_loss(self) -> float:
        """Phase errors would show in the differences too. A fall beyond this is the meter's or the room's."""
        return math.sqrt(self._ets / 2) * self.spread()

    def unresolved_loss(self) -> float:
        """What the readings so far could not have removed from an unknown beam."""
        return min(_UNRESOLVED_PER_ET * self._ets * self.spread() / math.sqrt(self._pairs), _MOST_UNRESOLVED)

    def knows_enough(self) -> bool:
        """To leave the first rest: the noise is known, or the level is plainly falling, whatever the exponent."""
        return self._pairs >= _NOISE_PAIRS or self._fall() > 3 * self._level_noise()

    def _fall(self) -> float:
        return (self._perfect - self.level) / (abs(self._perfect + self.level) / 2 or 1.0) / self.exponent

    def _fall_since_first(self) -> float:
        return (self._first - self.level) / (abs(self._first) or 1.0) / self.exponent

    def _level_noise(self) -> float:
        return self.spread() / math.sqrt(2 * _LEVEL_PAIRS)

    def _watch_for_loss_of_beam(self, *levels: float) -> None:
        self._recent.extend(levels)
        if len(self._recent) == _LOST_READINGS:
            level = median(self._recent)
            self._best = max(self._best, level)
            if level < self._lost_below * self._best and self._best > 0:
                raise BeamLostError
