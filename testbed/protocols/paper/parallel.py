"""Parallel training: in each interval, the ETs whose coin says so turn together.

They add a common offset to their own phases. The paper has them send one common phase, which
throws away their earlier alignment and does not converge.
"""

from typing import Annotated

from msgspec import Meta

from testbed import Protocol, Steps, Training, Transmitter, read, slot, tell
from testbed.protocols.paper.search import Search, SearchSettings, judge_interval


class ParallelSettings(SearchSettings, frozen=True):
    probability: Annotated[float, Meta(gt=0, lt=1)] = 0.5
    """The chance that an ET searches in an interval."""
    intervals: Annotated[int, Meta(ge=1, le=100_000)] = 20
    """How many intervals the training has."""


class _ParallelEt(Transmitter):
    def on_start(self) -> None:
        self.on = True
        self._intervals_left = self.settings.intervals
        self._begin_interval()

    def on_tick(self, bits: str) -> None:
        if self.listening:
            self.phase = self._own_phase + self._search.next_phase(bits)
            if not self._search.done:
                return
        # An ET that sits an interval out is ticked only at its end.
        self._begin_interval()

    def _begin_interval(self) -> None:
        self.listening = self._intervals_left > 0 and self.coin.random() < self.settings.probability
        self._intervals_left -= 1
        if self.listening:
            self._own_phase = self.phase
            self._search = Search(self.settings)
            self.phase += self._search.next_phase()


def _receive(training: Training) -> Steps:
    yield training.start()
    feedback = ""
    for _ in range(training.settings.intervals):
        first = slot(feedback, to=training.roster) if feedback else read()
        feedback = yield from judge_interval(training.settings, first)
    yield tell(feedback, to=training.roster)


PARALLEL = Protocol(
    _receive,
    _ParallelEt,
    lambda settings, _: settings.intervals * settings.interval_slots,
    ParallelSettings,
    name="parallel",
)
