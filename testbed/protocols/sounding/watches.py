"""Whether a held schedule still does its job, by the readings alone."""

import itertools
from collections import deque
from collections.abc import Callable, Sequence
from statistics import median

from testbed import Schedule, Training
from testbed.protocols.sounding.readings import Ear, ears_of

_SLOTS_PER_BEAM = 5  # in a round
_ROUNDS_IN_MEDIAN = 3  # so that one bad round neither sets nor crosses a threshold
_ROUNDS_IN_SCATTER = 32
_CLEAR_OF_SCATTER = 3
_LEAST_OF_PLANNED = 0.6  # a bent scale may read this much less than the plan, with nothing wrong in the beams


class GoalWatch:
    def __init__(self, training: Training, schedule: Schedule, retrain_below: float) -> None:
        from testbed.protocols.goals import value

        self.is_lost = False
        self._ears = ears_of(training, "served", offsets_w=schedule.offsets_w)
        served = [ear.receiver for ear in self._ears]
        self._value: Callable[[dict[int, float]], float] = lambda mean_w: value(training.goal, served, mean_w)
        self._shares = [share for share, _ in schedule.beams]
        self._retrain_below = retrain_below
        # By ER and beam. Until a rare beam has had a turn, the fitted channel stands in for its readings.
        self._rf_w = {ear.id: _planned_rf_w(schedule, ear.id, training.roster) for ear in self._ears}
        self._read_w: dict[tuple[Ear, int], list[float]] = {}
        self._values: deque[float] = deque(maxlen=_ROUNDS_IN_SCATTER)
        self._slots = 0
        self._first: float | None = None
        # So that a bench which changed before the hold began is trained again too.
        self._least_first = _LEAST_OF_PLANNED * self._value({ear.id: self._mean_w(ear) for ear in self._ears})

    def note(self, beam: int) -> None:
        for ear in self._ears:
            self._read_w.setdefault((ear, beam), []).append(ear.last_sample().power_w)
        self._slots += 1
        if self._slots % (_SLOTS_PER_BEAM * len(self._shares)) == 0:
            self._end_round()

    def _end_round(self) -> None:
        for (ear, beam), read_w in self._read_w.items():
            self._rf_w[ear.id][beam] = ear.rf_w(median(read_w))
        self._read_w = {}
        self._values.append(self._value({ear.id: self._mean_w(ear) for ear in self._ears}))
        if len(self._values) == _ROUNDS_IN_MEDIAN:
            self._first = max(median(self._values), self._least_first)
        self.is_lost = self._has_fallen()

    def _has_fallen(self) -> bool:
        if self._first is None:
            return False
        now = median(list(self._values)[-_ROUNDS_IN_MEDIAN:])
        scatter = median(abs(later - earlier) for earlier, later in itertools.pairwise(self._values))
        return now < min(self._retrain_below * self._first, self._first - _CLEAR_OF_SCATTER * scatter)

    def _mean_w(self, ear: Ear) -> float:
        return sum(share * ear.harvested_w(rf_w) for share, rf_w in zip(self._shares, self._rf_w[ear.id], strict=True))


class NullWatch:
    """Of the latest `slots`."""

    def __init__(self, ears: Sequence[Ear], schedule: Schedule, slots: int) -> None:
        self._ears = ears
        self._incoherent_w = [sum(abs(field) ** 2 for field in schedule.channels[ear.id]) for ear in ears]
        self._leaks: deque[float] = deque(maxlen=slots)

    def note(self) -> None:
        leaks = [0.0]
        for ear, incoherent_w in zip(self._ears, self._incoherent_w, strict=True):
            sample = ear.last_sample()
            if incoherent_w and not sample.dark:
                leaks.append(ear.rf_w(sample.power_w) / incoherent_w)
        self._leaks.append(max(leaks))

    @property
    def leak(self) -> float | None:
        """The usual power at the shallowest null, over that of random phases. None until the slots have passed."""
        return median(self._leaks) if len(self._leaks) == self._leaks.maxlen else None


def _planned_rf_w(schedule: Schedule, er: int, roster: Sequence[int]) -> list[float]:
    paths = list(zip(roster, schedule.channels[er], strict=True))
    return [abs(sum(path * weights[et] for et, path in paths)) ** 2 for _, weights in schedule.beams]
