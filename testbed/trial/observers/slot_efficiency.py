"""The efficiency of a single slot on hardware. It is one reading, so it is held against what is possible."""

import math
from collections import deque
from collections.abc import Mapping, Sequence

from testbed.devices.meters.reading import Reading
from testbed.measure.balance import optimum_of
from testbed.measure.level import Noise
from testbed.results.quantities import IMPOSSIBLE

_SLACK = 0.1  # of the optimum
_SCALE_ALLOWANCE = 2  # on a few ETs, which a detector's ripple may read too high
_SUSTAINED_SLOTS = 5


class SlotEfficiency:
    """Of the training, or of what follows it. `alone` are the ETs' levels above `offset`, and `optimum` is theirs."""

    def __init__(self, alone: Mapping[int, float], offset: float, optimum: float, noise: Noise) -> None:
        self.optimum = optimum
        self.highest = -math.inf  # of the levels above the offset
        self.highest_sustained = -math.inf  # likewise, for several slots running
        self.saw_impossible = False
        self._alone = alone
        self._offset = offset
        self._noise = noise
        self._recent: deque[float] = deque(maxlen=_SUSTAINED_SLOTS)

    def of(self, reading: Reading, on: Sequence[int]) -> float | None:
        """None for a reading that the ETs which are on could not have made."""
        if reading.saturated:  # its level may only rank it
            return None
        level = reading.level - self._offset
        self._recent.append(level)
        self.highest = max(self.highest, level)
        if len(self._recent) == _SUSTAINED_SLOTS:
            self.highest_sustained = max(self.highest_sustained, min(self._recent))
        if level > self.most_possible(on):
            self.saw_impossible = True
            return None
        return max(0.0, level) / self.optimum if self.optimum else None

    def most_possible(self, on: Sequence[int]) -> float:
        aligned = optimum_of([self._alone[et] for et in on])
        most = min(_SCALE_ALLOWANCE * aligned + _SLACK * self.optimum, IMPOSSIBLE * self.optimum)
        return most + 5 * self._noise.deviation(self._noise.dark + most)
