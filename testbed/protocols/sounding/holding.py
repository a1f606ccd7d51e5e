"""Plays the schedule, and keeps it up as `maintain` says. To have the ETs sound again, a hold returns."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from testbed import Step, Steps, TestbedError, Training, compute, read, slot
from testbed.protocols.holds.turns import interleave
from testbed.protocols.holds.usual import RETRAIN_BELOW, usual_hold
from testbed.protocols.sounding.readings import ears_of
from testbed.protocols.sounding.refining import mend
from testbed.protocols.sounding.sounded import Sounded
from testbed.protocols.sounding.tracking import nudges
from testbed.protocols.sounding.watches import GoalWatch, NullWatch

if TYPE_CHECKING:
    from testbed.protocols.sounding.tracking.tracker import Tracker

_SLOTS_TO_JUDGE_A_NULL = 15
_RISE_TO_MEND = 3.0  # times the leak after the last mending
_LEAK_TO_MEND = 0.001
_TRACKED_LOST_BELOW = 0.85  # a little under what a tracked goal keeps, so that a dead ET shows
_SLOTS_TO_RECOVER = 100
_SLOTS_TO_LOSE_A_NULL = 32
_LOST_LEAK = 0.1


def hold(training: Training) -> Steps:
    schedule = training.schedule
    serves_one = sum(er.role != "recorded" for er in training.ers) == 1
    if not isinstance(schedule, Sounded) or schedule.beams != schedule.told:  # a protocol built on ours has changed it
        if training.maintain != "none" and not serves_one:
            raise TestbedError("sounding's hold can maintain only its own beams; give this protocol a hold of its own")
        return usual_hold(training)
    if training.maintain == "none":
        return _play(training, schedule)
    if training.maintain == "retrain":
        return _retrain_when_lost(training, schedule)
    if serves_one:  # the usual tracker then needs fewer bits
        return usual_hold(training)
    return _track(training, schedule)


def _play(training: Training, schedule: Sounded) -> Steps:
    for _, step in _slots_of(training, schedule):
        yield step


def _retrain_when_lost(training: Training, schedule: Sounded) -> Steps:
    """A null is mended in place, since probing would light the protected ER."""
    goal = yield from compute(GoalWatch, training, schedule, training.retrain_below or RETRAIN_BELOW)
    protected = ears_of(training, "protected", offsets_w=schedule.offsets_w)
    nulls = NullWatch(protected, schedule, _SLOTS_TO_JUDGE_A_NULL)
    too_much = None
    for beam, step in _slots_of(training, schedule):
        yield step
        goal.note(beam)
        nulls.note()
        if goal.is_lost:
            return
        if nulls.leak is None:
            continue
        too_much = too_much or max(_RISE_TO_MEND * nulls.leak, _LEAK_TO_MEND)
        if nulls.leak > too_much:
            yield from mend(training, schedule, protected)
            nulls = NullWatch(protected, schedule, _SLOTS_TO_JUDGE_A_NULL)
            too_much = None


def _track(training: Training, schedule: Sounded) -> Steps:
    tracker = yield from compute(_new_tracker, training, schedule)
    goal = GoalWatch(training, schedule, training.retrain_below or _TRACKED_LOST_BELOW)
    protected = ears_of(training, "protected", offsets_w=schedule.offsets_w)
    with_a_null = [ear for ear in protected if ear.id not in schedule.beyond_a_null]
    nulls = NullWatch(with_a_null, schedule, _SLOTS_TO_LOSE_A_NULL)
    lost_slots = 0
    had_the_nulls = False  # else a new sounding would most likely miss them too
    turns = interleave([share for share, _ in schedule.beams])
    next(turns)  # the ETs stand at this one, and each nudge moves them on
    for beam in turns:
        nudge = tracker.choose(beam)
        yield slot(nudges.encode(nudge), to=training.roster)
        tracker.learn()
        goal.note(beam)
        nulls.note()
        lost_slots = lost_slots + 1 if goal.is_lost else 0
        leak = nulls.leak
        had_the_nulls = had_the_nulls or (leak is not None and leak < _LOST_LEAK)
        if lost_slots > _SLOTS_TO_RECOVER or (had_the_nulls and (leak or 0.0) > _LOST_LEAK):
            return


def _new_tracker(training: Training, schedule: Sounded) -> "Tracker":
    from testbed.protocols.sounding.tracking.tracker import Tracker

    return Tracker(training, schedule)


def _slots_of(training: Training, schedule: Sounded) -> Iterator[tuple[int, Step]]:
    """Each slot's beam, and its step. The ETs stand at the first beam already."""
    turns = interleave([share for share, _ in schedule.beams])
    yield next(turns), read()
    step = slot(to=training.roster) if len(schedule.beams) > 1 else read()
    for beam in turns:
        yield beam, step
