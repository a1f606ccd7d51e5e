"""The efficiency of a single slot on hardware. It is one reading, so it is held against what is possible."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from statistics import median

from testbed.devices.meters.reading import Reading
from testbed.measure.balance import optimum_of
from testbed.measure.level import Noise

# Shares of the optimum.
IMPOSSIBLE = 1.5
_SLACK = 0.1
_LEAST_JUMP_IF_STILL = 0.2
_LIT = 0.2
_DARK = 0.001

_SCALE_ALLOWANCE = 2  # on a few ETs, which a detector's ripple may read too high
_RECENT_SLOTS = 5
_DARK_SLOTS_TO_BELIEVE = 2


class SlotEfficiency:
    """Of the training, or of what follows it. `alone` are the ETs' levels above `offset`, and `optimum` is theirs."""

    def __init__(self, alone: Mapping[int, float], offset: float, optimum: float, noise: Noise) -> None:
        self.optimum = optimum
        self.highest = -math.inf  # of the levels above the offset
        self.highest_sustained = -math.inf  # likewise, for several slots running
        self.saw_impossible = False
        self.saw_dropout = False
        self._alone = alone
        self._offset = offset
        self._noise = noise
        self._least_jump = math.inf
        self._recent: deque[float] = deque(maxlen=_RECENT_SLOTS)
        self._dark_slots = 0

    def expect_bursts(self, rises: Sequence[float]) -> None:
        self._least_jump = min(self._least_jump, min(rises) / 2)

    def expect_no_change(self) -> None:
        """Where the ETs do nothing more, any large jump is a burst."""
        self._least_jump = min(self._least_jump, _LEAST_JUMP_IF_STILL * self.optimum)

    def of(self, reading: Reading, on: Sequence[int]) -> float | None:
        """None for a reading that has a burst in it, as it says nothing of the beam."""
        if reading.saturated:  # its level may only rank it
            return None
        level = reading.level - self._offset
        is_impossible = level > self.most_possible(on)
        has_jumped = self._has_jumped(level)
        self.saw_impossible |= is_impossible
        self._watch_for_dropout(reading, on)
        self._recent.append(level)
        self.highest = max(self.highest, level)
        if len(self._recent) == _RECENT_SLOTS:
            self.highest_sustained = max(self.highest_sustained, min(self._recent))
        if not self.optimum or is_impossible or has_jumped:
            return None
        return max(0.0, level) / self.optimum

    def most_possible(self, on: Sequence[int]) -> float:
        aligned = optimum_of([self._alone[et] for et in on])
        most = min(_SCALE_ALLOWANCE * aligned + _SLACK * self.optimum, IMPOSSIBLE * self.optimum)
        return most + 5 * self._noise.deviation(self._noise.dark + most)

    def _has_jumped(self, level: float) -> bool:
        usual = median(self._recent or [level])
        return level - usual > max(self._least_jump, self._noise.tolerance(self._offset + usual))

    def _watch_for_dropout(self, reading: Reading, on: Sequence[int]) -> None:
        """A beam that drifts into a null passes through the levels between. One that drops out does not."""
        noise = self._noise
        is_dark = reading.level - noise.dark < max(_DARK * self.optimum, 5 * noise.floor)
        was_lit = bool(self._recent) and self._recent[-1] > _LIT * self.optimum + 10 * noise.floor
        if is_dark and len(on) == len(self._alone) and (was_lit or self._dark_slots):
            self._dark_slots += 1
        else:
            self._dark_slots = 0
        self.saw_dropout |= self._dark_slots >= _DARK_SLOTS_TO_BELIEVE
