"""Plays the schedule, and watches whether it still does its job."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from statistics import median, quantiles

from testbed import Schedule, Step, Steps, TestbedError, Training, compute, read, slot
from testbed.protocols.holds.turns import interleave
from testbed.protocols.holds.usual import RETRAIN_BELOW, usual_hold
from testbed.protocols.sounding.readings import Ear, ears_of
from testbed.protocols.sounding.sounded import Sounded

_SLOTS_PER_BEAM = 5  # in a round
_ROUNDS_IN_MEDIAN = 3  # so that one bad round neither sets nor crosses a threshold
_ROUNDS_IN_SCATTER = 32
_CLEAR_OF_SCATTER = 3
_LEAST_OF_PLANNED = 0.6  # a bent scale may read this much less than the plan, with nothing wrong in the beams
# A null is lost when it has risen this many times, and above this share of the incoherent sum.
# Probing lights the protected ER with that whole sum, so retraining any sooner would do more harm than good.
_NULL_RISE, _NULL_DEPTH = 10.0, 0.01


def hold(training: Training) -> Steps:
    """To retrain, it returns when the goal's value has fallen below a share of its first, or a null is lost."""
    schedule = training.schedule
    is_ours = isinstance(schedule, Sounded) and schedule.beams == schedule.told  # one built on ours may change it
    if not is_ours and training.maintain != "none" and sum(er.role != "recorded" for er in training.ers) > 1:
        raise TestbedError("sounding's hold can maintain only its own beams; give this protocol a hold of its own")
    if not schedule or not is_ours or training.maintain == "track":  # which is allowed for one ER
        yield from usual_hold(training)
        return
    slots = _play(schedule, training.roster)
    if training.maintain == "none":
        for _, step in slots:
            yield step
        return
    goal = yield from compute(_GoalWatch, training, schedule, training.retrain_below or RETRAIN_BELOW)
    nulls = [_NullWatch(ear, schedule) for ear in ears_of(training, "protected", offsets_w=schedule.offsets_w)]
    watches: list[_GoalWatch | _NullWatch] = [goal, *nulls]
    while not any(watch.is_lost() for watch in watches):
        for beam, step in itertools.islice(slots, _SLOTS_PER_BEAM * len(schedule.beams)):
            yield step
            for watch in watches:
                watch.note(beam)
        goal.end_round()


def _play(schedule: Schedule, roster: Sequence[int]) -> Iterator[tuple[int, Step]]:
    """Each slot's beam, and its step. The ETs stand at the first beam already."""
    turns = interleave([share for share, _ in schedule.beams])
    yield next(turns), read()
    step = slot(to=roster) if len(schedule.beams) > 1 else read()
    for beam in turns:
        yield beam, step


class _GoalWatch:
    def __init__(self, training: Training, schedule: Schedule, retrain_below: float) -> None:
        from testbed.protocols.goals import value

        self._ears = ears_of(training, "served", offsets_w=schedule.offsets_w)
        served = [ear.receiver for ear in self._ears]
        self._value: Callable[[dict[int, float]], float] = lambda mean_w: value(training.goal, served, mean_w)
        self._shares = [share for share, _ in schedule.beams]
        self._retrain_below = retrain_below
        # By ER and beam. Until a rare beam has had a turn, the fitted channel stands in for its readings.
        self._rf_w = {ear.id: _planned_rf_w(schedule, ear.id, training.roster) for ear in self._ears}
        self._read_w: dict[tuple[Ear, int], list[float]] = {}
        self._values: deque[float] = deque(maxlen=_ROUNDS_IN_SCATTER)
        self._first: float | None = None
        # So that a bench which changed before the hold began is trained again too.
        self._least_first = _LEAST_OF_PLANNED * self._value({ear.id: self._mean_w(ear) for ear in self._ears})

    def note(self, beam: int) -> None:
        for ear in self._ears:
            self._read_w.setdefault((ear, beam), []).append(ear.last_sample().power_w)

    def end_round(self) -> None:
        for (ear, beam), read_w in self._read_w.items():
            self._rf_w[ear.id][beam] = ear.rf_w(median(read_w))
        self._read_w = {}
        self._values.append(self._value({ear.id: self._mean_w(ear) for ear in self._ears}))
        if len(self._values) == _ROUNDS_IN_MEDIAN:
            self._first = max(median(self._values), self._least_first)

    def is_lost(self) -> bool:
        if self._first is None:
            return False
        now = median(list(self._values)[-_ROUNDS_IN_MEDIAN:])
        scatter = median(abs(later - earlier) for earlier, later in itertools.pairwise(self._values))
        return now < min(self._retrain_below * self._first, self._first - _CLEAR_OF_SCATTER * scatter)

    def _mean_w(self, ear: Ear) -> float:
        return sum(share * ear.harvested_w(rf_w) for share, rf_w in zip(self._shares, self._rf_w[ear.id], strict=True))


class _NullWatch:
    def __init__(self, ear: Ear, schedule: Schedule) -> None:
        self._ear = ear
        self._incoherent_w = sum(abs(field) ** 2 for field in schedule.channels[ear.id])
        self._read_w: deque[float] = deque(maxlen=_SLOTS_PER_BEAM * _ROUNDS_IN_MEDIAN)
        self._first_w: float | None = None

    def note(self, _beam: int) -> None:
        self._read_w.append(self._ear.last_sample().power_w)
        if self._first_w is None and len(self._read_w) == self._read_w.maxlen:
            self._first_w = quantiles(self._read_w)[-1]  # under a floor, the median may be 0

    def is_lost(self) -> bool:
        if self._first_w is None:
            return False
        now_w = median(self._read_w)
        return now_w > _NULL_RISE * self._first_w and self._ear.rf_w(now_w) > _NULL_DEPTH * self._incoherent_w


def _planned_rf_w(schedule: Schedule, er: int, roster: Sequence[int]) -> list[float]:
    paths = list(zip(roster, schedule.channels[er], strict=True))
    return [abs(sum(path * weights[et] for et, path in paths)) ** 2 for _, weights in schedule.beams]
