"""The paper's phase searches: A1 (B bits, no memory) and A2 (B+1 bits, with memory)."""

import math
from collections.abc import Generator, Sequence
from enum import Enum, auto
from typing import Annotated, Literal

from msgspec import Meta

from testbed.training.events import to_bits
from testbed.training.protocol import Settings, Step, slot

Algorithm = Literal["a1", "a2"]


class SearchSettings(Settings, frozen=True):
    algorithm: Algorithm = "a2"
    bits: Annotated[int, Meta(ge=1, le=8)] = 1
    windows: Annotated[int, Meta(ge=1, le=64)] = 5

    @property
    def interval_slots(self) -> int:
        return self.windows << self.bits


class _Best(Enum):
    """Where the best phase lies in the working set. Tracked, since floats cannot be compared for it."""

    UNUSED = auto()  # A1, and the first window of A2
    CENTRE = auto()
    LOW_EDGE = auto()
    HIGH_EDGE = auto()


class Search:
    """The ET's side: the working set [low, high], and the probes that divide it."""

    def __init__(self, settings: SearchSettings) -> None:
        self.low, self.high = -math.pi, math.pi
        self.best = 0.0
        self.done = False
        self._settings = settings
        self._count = 1 << settings.bits
        self._where = _Best.UNUSED
        self._windows_done = 0
        self._sent = 0
        self._place_probes()

    def next_phase(self, feedback: str = "") -> float:
        """The phase for the next slot; once `done`, the result."""
        if self._sent == self._count:
            self.narrow(feedback)
            if self.done:
                return self.best
        self._sent += 1
        return self.probes[self._sent - 1]

    def narrow(self, feedback: str) -> None:
        """Ends a window, given the index of its best probe and then A2's extra bit."""
        bits = self._settings.bits
        expected = bits + (self._where is not _Best.UNUSED)
        if len(feedback) != expected:
            raise ValueError(f"expected {expected} feedback bits, got {len(feedback)}")
        index = int(feedback[:bits], 2)
        if feedback[bits:] == "0":
            self._keep_best(index)
        else:
            self._move_best(index)
        self._windows_done += 1
        self.done = self._windows_done == self._settings.windows
        self._sent = 0
        self._place_probes()

    def _move_best(self, index: int) -> None:
        self.best = self.probes[index]
        if self._where is _Best.LOW_EDGE and index == self._count - 1:
            self._lie_at(_Best.HIGH_EDGE)
        elif self._where is _Best.HIGH_EDGE and index == 0:
            self._lie_at(_Best.LOW_EDGE)
        else:
            self._lie_at(_Best.CENTRE if self._settings.algorithm == "a2" else _Best.UNUSED)

    def _keep_best(self, index: int) -> None:
        # Noise can name a probe far from the best phase, which would empty the paper's set.
        # Its side is still the best hint that there is.
        if self._where is _Best.CENTRE:
            self._lie_at(_Best.HIGH_EDGE if index < self._count // 2 else _Best.LOW_EDGE)
        else:
            self._lie_at(self._where)

    def _lie_at(self, where: _Best) -> None:
        self._where = where
        self.low = self.best if where is _Best.LOW_EDGE else self.best - self._spacing / 2
        self.high = self.best if where is _Best.HIGH_EDGE else self.best + self._spacing / 2

    def _place_probes(self) -> None:
        count, where = self._count, self._where
        if where is _Best.CENTRE:
            self._spacing = (self.high - self.low) / (count + 1)
            places = [cell + 0.5 for cell in range(count + 1) if cell != count // 2]
        else:
            self._spacing = (self.high - self.low) / count
            first = 0.5 if where is _Best.UNUSED else 1.0 if where is _Best.LOW_EDGE else 0.0
            places = [cell + first for cell in range(count)]
        self.probes = [self.low + self._spacing * place for place in places]


class Judge:
    """The ER's side. One serves one interval, so its memory never outlives the interval."""

    def __init__(self, settings: SearchSettings) -> None:
        self._settings = settings
        self._best_level: float | None = None

    def feedback(self, levels: Sequence[float]) -> str:
        top = max(levels)
        bits = to_bits(levels.index(top), self._settings.bits)
        if self._settings.algorithm == "a1":
            return bits
        if self._best_level is None:
            self._best_level = top
            return bits
        improved = top >= self._best_level
        self._best_level = max(top, self._best_level)
        return bits + ("1" if improved else "0")


def judge_interval(settings: SearchSettings, first: Step) -> Generator[Step, float, str]:
    """Reads one interval's slots. Returns the last feedback, to ride on whatever tick comes next."""
    judge = Judge(settings)
    feedback = ""
    for window in range(settings.windows):
        levels = [(yield slot(feedback) if window else first)]
        for _ in range((1 << settings.bits) - 1):
            levels.append((yield slot()))
        feedback = judge.feedback(levels)
    return feedback
