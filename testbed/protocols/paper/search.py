"""The paper's phase searches: A1 (B bits, no memory) and A2 (B+1 bits, with memory)."""

import math
from collections.abc import Generator, Sequence
from functools import cache
from typing import Annotated, Literal

from msgspec import Meta

from testbed import Settings, Step, slot
from testbed.protocols.phases import to_bits

Algorithm = Literal["a1", "a2"]


class SearchSettings(Settings, frozen=True):
    algorithm: Algorithm = "a2"
    """[The search](protocols.md#searches) by which an ET finds its phase."""
    bits: Annotated[int, Meta(ge=1, le=8)] = 1
    """The feedback bits in one window of a search: the paper's B."""
    windows: Annotated[int, Meta(ge=1, le=64)] = 5
    """The windows in one search: the paper's N."""

    @property
    def interval_slots(self) -> int:
        return self.windows << self.bits


# Where the best phase lies in the working set. Tracked, since floats cannot be compared for it. Plain strings, as an
# Enum's members are slow to look up. It is unused in A1, and in the first window of A2.
_Best = Literal["unused", "centre", "low edge", "high edge"]


@cache
def _places(count: int, where: _Best) -> list[float]:
    """Of the probes, in spacings from the low edge."""
    if where == "centre":
        return [cell + 0.5 for cell in range(count + 1) if cell != count // 2]
    return [cell + {"unused": 0.5, "low edge": 1.0, "high edge": 0.0}[where] for cell in range(count)]


class Search:
    """The ET's side: the working set [low, high], and the probes that divide it."""

    def __init__(self, settings: SearchSettings) -> None:
        self.low, self.high = -math.pi, math.pi
        self.best = 0.0
        self.done = False
        self._settings = settings
        self._count = 1 << settings.bits
        self._where: _Best = "unused"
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
        expected = bits + (self._where != "unused")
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
        if self._where == "low edge" and index == self._count - 1:
            self._lie_at("high edge")
        elif self._where == "high edge" and index == 0:
            self._lie_at("low edge")
        else:
            self._lie_at("centre" if self._settings.algorithm == "a2" else "unused")

    def _keep_best(self, index: int) -> None:
        # Noise can name a probe far from the best phase, which would empty the paper's set.
        # Its side is still the best hint that there is.
        if self._where == "centre":
            self._lie_at("high edge" if index < self._count // 2 else "low edge")
        else:
            self._lie_at(self._where)

    def _lie_at(self, where: _Best) -> None:
        self._where = where
        self.low = self.best if where == "low edge" else self.best - self._spacing / 2
        self.high = self.best if where == "high edge" else self.best + self._spacing / 2

    def _place_probes(self) -> None:
        low, count, where = self.low, self._count, self._where
        spacing = self._spacing = (self.high - low) / (count + (where == "centre"))
        self.probes = [low + spacing * place for place in _places(count, where)]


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
