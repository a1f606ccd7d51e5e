"""Follows one ER's meter through a hold, whatever its scale, its role and the protocol.

Each reading is held against the latest ones of the most similar beams. A beam drifts by degrees. So a leap that comes
back is a burst, a leap or a fall that stays is a change of the bench, and a fall to nothing is a meter that is out.
It works in amplitudes, the roots of the levels, since a change of phase moves those by about as much at any level.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import islice
from operator import sub
from statistics import median
from typing import NamedTuple

from testbed.devices.meters.reading import Reading
from testbed.findings import Finding, finding
from testbed.measure.level import Noise, quantile
from testbed.trial.link import Outputs

ALIKE = 5  # the readings that each is held against
_SLOTS_KEPT = 48  # enough for five of each beam of a schedule
_MISSES_KEPT = 31
_SIMILAR_WITHIN = 0.5  # the most that any ET's output differs by
_DRIFT_IN_A_READING = 0.03  # radians; allowed until the readings have shown their own scatter
# Times the usual miss.
_SLACK = 12.0
_SLACK_OF_DARKNESS = 5.0
# Times the expected level.
_STANDS_OUT = 1.3
_LEAP = 2.0
_DARK = 0.001
_ABOVE_THE_DARK = 0.3  # times the dark level: a coarse meter steps by as much
_LONGEST_BURST = 8  # readings; a level that lasts longer is the usual one
_FALLS_TO_BELIEVE = 2
_DARK_SLOTS_TO_BELIEVE = 2
_SUDDEN_FALL = 3.0  # times the amplitude of darkness
_SLOTS_AFTER_A_SUDDEN_FALL = 3
_SLOTS_OF_A_STILLED_DITHER = 10
_DARK_BEAMS_TO_BELIEVE = 4
_CLEAR_OF_DARKNESS = 200.0  # then a random beam is dark a few times in a hundred
_FEW_SLOTS = 10  # among which even one dark slot matters


class Earlier(NamedTuple):
    """A slot like the present one."""

    distance: float  # the most that any ET's output differed by
    amplitudes: dict[int, float]  # by ER


class RecentSlots:
    """What the ETs sent in the latest slots, and what each ER read."""

    def __init__(self) -> None:
        self._slots: deque[tuple[Outputs, dict[int, float]]] = deque(maxlen=_SLOTS_KEPT)

    def add(self, outputs: Outputs, amplitudes: dict[int, float]) -> None:
        self._slots.appendleft((outputs, amplitudes))

    def most_like(self, outputs: Outputs) -> list[Earlier]:
        same = list(islice((Earlier(0.0, read) for sent, read in self._slots if sent == outputs), ALIKE))
        if len(same) == ALIKE:
            return same
        found = [Earlier(_distance(sent, outputs), read) for sent, read in self._slots]
        return sorted(found, key=lambda earlier: earlier.distance)[:ALIKE]


class HoldWatch:
    def __init__(self, er: int, noise: Noise, least_seen: float, highest: float, readings_since: int) -> None:
        """`highest` is the highest level that the ETs have brought this ER, and `least_seen` the least that it shows.

        The beams were last read `readings_since` readings ago.
        """
        self.latest = 0.0  # the amplitude of the last slot, without any burst
        self._er = er
        self._dark = noise.dark
        self._floor = max(5 * noise.floor, _ABOVE_THE_DARK * abs(noise.dark))
        self._least_leap = max(self._floor, 2 * least_seen)
        self._reach = math.sqrt(2 * max(highest - noise.dark, 0.0))  # how far a turn of one radian can move it
        self._first_slack = _DRIFT_IN_A_READING * math.sqrt(readings_since + 1) * self._reach
        self._misses: deque[float] = deque(maxlen=_MISSES_KEPT)
        self._slots = 0
        self._dark_slots = 0
        self._dark_since_sudden_fall = 0  # slots
        self._dark_despite_dither = 0  # slots
        self._dark_beams: list[Outputs] = []  # since it last heard one
        self._was_deaf = False
        self._falls = 0
        self._high_in_a_row = 0
        self._has_leapt = False
        self._has_stayed = False
        self._was_saturated = False

    def amplitude(self, reading: Reading) -> float:
        return math.sqrt(max(reading.level - self._dark, 0.0))

    def is_burst(self, reading: Reading, alike: Sequence[Earlier]) -> bool:
        """Notes a slot. True if the reading stands out so far above the others that it says nothing of the beam."""
        level = max(reading.level - self._dark, 0.0)
        usual = _without_bursts(earlier.amplitudes[self._er] for earlier in alike)
        self._reach = max(self._reach, usual)
        lowest = median(earlier.amplitudes[self._er] - earlier.distance * self._reach for earlier in alike)
        highest = _without_bursts(earlier.amplitudes[self._er] + earlier.distance * self._reach for earlier in alike)
        slack = self._slack()
        most = (highest + slack) ** 2
        self._slots += 1
        self._note_fall(level, usual, lowest, slack)
        self._note_sudden_fall(level, alike[0])
        self._note_stilled_dither(level, alike[0])
        if alike[-1].distance < _SIMILAR_WITHIN:
            self._misses.append(abs(self.amplitude(reading) - usual))
        stands_out = level > max(most, _STANDS_OUT * highest**2) + self._least_leap
        self._high_in_a_row = self._high_in_a_row + 1 if stands_out else 0
        is_burst = 0 < self._high_in_a_row <= _LONGEST_BURST
        if level > _LEAP * most + self._least_leap:
            self._has_leapt = True
        if stands_out and not is_burst:
            self._has_stayed = True
        if reading.saturated and not is_burst:
            self._was_saturated = True
        self.latest = usual if is_burst else self.amplitude(reading)
        return is_burst

    def note_beam(self, sent: Outputs) -> None:
        """For a hold whose beams never repeat. One of them may miss this ER, but several that differ widely do not."""
        is_audible = self._reach**2 > _CLEAR_OF_DARKNESS * self._floor
        is_strong = sum(abs(weight) ** 2 for weight in sent) > len(sent) / 2
        if self.latest**2 > self._floor or not is_audible:
            self._dark_beams = []
        elif is_strong and all(_distance(sent, earlier) > _SIMILAR_WITHIN for earlier in self._dark_beams):
            self._dark_beams = [*self._dark_beams[1 - _DARK_BEAMS_TO_BELIEVE :], sent]
            self._was_deaf = self._was_deaf or len(self._dark_beams) == _DARK_BEAMS_TO_BELIEVE

    def doubt(self) -> Finding | None:
        """Only the gravest: the end of a dropout, for one, looks like a leap."""
        if self._was_saturated:
            return finding("saturated")
        if self._was_deaf or self._dark_slots >= (_DARK_SLOTS_TO_BELIEVE if self._slots > _FEW_SLOTS else 1):
            return finding("dropout")
        if self._has_stayed or self._falls >= _FALLS_TO_BELIEVE:
            return finding("unsteady")
        return finding("interference") if self._has_leapt else None

    def _slack(self) -> float:
        """How far noise and drift may take an amplitude from the usual. It is wider while few misses are known."""
        count = len(self._misses)
        if count < 3:
            return self._first_slack
        return _SLACK * quantile(self._misses, 0.4) * (1 + 5 / count)

    def _note_fall(self, level: float, usual: float, lowest: float, slack: float) -> None:
        darkness = max(_DARK * usual**2, self._floor)
        surely_lit = lowest - slack * _SLACK_OF_DARKNESS / _SLACK
        if level <= darkness and surely_lit > 2 * math.sqrt(darkness):
            self._dark_slots += 1
        elif _LEAP * level + self._least_leap < max(lowest - slack, 0.0) ** 2:
            self._falls += 1

    def _note_sudden_fall(self, level: float, last: Earlier) -> None:
        """For a null, which drift can take anywhere. But drift that reaches the dark in one slot does not stay."""
        darkness = max(self._floor, self._least_leap / 2)
        was_lit = last.amplitudes[self._er] - last.distance * self._reach > _SUDDEN_FALL * math.sqrt(darkness)
        if level <= self._floor and (was_lit or self._dark_since_sudden_fall):
            self._dark_since_sudden_fall += 1
        else:
            self._dark_since_sudden_fall = 0
        if self._dark_since_sudden_fall >= _SLOTS_AFTER_A_SUDDEN_FALL:
            self._dark_slots += 1

    def _note_stilled_dither(self, level: float, nearest: Earlier) -> None:
        """A dither that has moved a null's reading well out of the dark does not stop doing so at once."""
        darkness = max(self._floor, self._least_leap / 2)
        has_scattered = len(self._misses) == _MISSES_KEPT and median(self._misses) > math.sqrt(darkness)
        if level <= self._floor and nearest.distance and (has_scattered or self._dark_despite_dither):
            self._dark_despite_dither += 1
        else:
            self._dark_despite_dither = 0
        if self._dark_despite_dither >= _SLOTS_OF_A_STILLED_DITHER:
            self._dark_slots += 1


def _distance(one: Outputs, other: Outputs) -> float:
    return float(max(map(abs, map(sub, one, other))))


def _without_bursts(amplitudes: Iterable[float]) -> float:
    """The second lowest, which is sound even if every other reading has a burst."""
    return sorted(amplitudes)[1]
