"""Holds one meter's readings in a hold against its earlier readings of the same beam.

A beam drifts by degrees. So a leap that comes back is a burst, one that stays is a change of the bench, and a fall to
nothing is a meter that is out.
"""

from collections import deque
from collections.abc import Hashable
from statistics import median

from testbed.devices.meters.reading import Reading
from testbed.findings import Finding, finding
from testbed.measure.response import LEAST_BURST, Response

_RECENT = 5  # readings of a beam
_MOST_BEAMS = 64  # probes and dither never come again, and are forgotten
_LEAP = 2.0  # times the usual level
_DARK = 0.001  # of it
_DARK_SLOTS_TO_BELIEVE = 2


class HoldWatch:
    """`response` is the meter's at the last check, and gives the size of what matters."""

    def __init__(self, response: Response) -> None:
        self._noise = response.noise
        self._least_leap = LEAST_BURST * abs(response.step) + 5 * response.noise.floor
        self._recent: dict[Hashable, deque[float]] = {}
        self._leaps = 0  # in a row
        self._dark_slots = 0

    def note(self, reading: Reading, beam: Hashable) -> Finding | None:
        recent = self._recent.setdefault(beam, deque(maxlen=_RECENT))
        if len(self._recent) > _MOST_BEAMS:
            del self._recent[next(iter(self._recent))]
        level = reading.level - self._noise.dark
        usual = median(recent) if recent else level
        recent.append(level)
        if reading.saturated:
            return finding("saturated")
        return self._judge_leap(level, usual) or self._judge_fall(level, usual)

    def _judge_leap(self, level: float, usual: float) -> Finding | None:
        if level > _LEAP * usual + self._least_leap:
            self._leaps += 1
            return finding("unsteady") if self._leaps > _RECENT // 2 else None
        was_a_burst = 0 < self._leaps <= _RECENT // 2
        self._leaps = 0
        return finding("interference") if was_a_burst else None

    def _judge_fall(self, level: float, usual: float) -> Finding | None:
        if usual <= self._least_leap + 5 * self._noise.floor:  # this beam brings too little to tell
            return None
        is_dark = level < max(_DARK * usual, 5 * self._noise.floor)
        self._dark_slots = self._dark_slots + 1 if is_dark else 0
        return finding("dropout") if self._dark_slots >= _DARK_SLOTS_TO_BELIEVE else None
