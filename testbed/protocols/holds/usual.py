"""The usual hold: what `maintain` does with a beam that serves one ER. A schedule is only played."""

from collections import deque
from statistics import median

from testbed import Schedule, Steps, TestbedError, Training, read, steer
from testbed.protocols.holds.track import track
from testbed.protocols.holds.turns import interleave

RETRAIN_BELOW = 0.8
_READINGS_IN_MEDIAN = 3  # so that one spike neither sets nor crosses the threshold


def usual_hold(training: Training, is_well_trained: bool = False) -> Steps:
    """`is_well_trained` says that the training copes with noise, so that its beam is all but perfect."""
    if training.maintain != "none" and training.schedule and len(training.schedule.beams) > 1:
        raise TestbedError(f'maintain = "{training.maintain}" keeps one beam; a schedule needs a hold of its own')
    if training.maintain == "track":
        return track(training, is_well_trained)
    if training.maintain == "retrain":
        return _watch_until_below(training.retrain_below or RETRAIN_BELOW)
    if training.schedule:
        return _play(training.schedule)
    return _watch()


def _watch() -> Steps:
    while True:
        yield read()


def _play(schedule: Schedule) -> Steps:
    for beam in interleave([share for share, _ in schedule.beams]):
        _, weights = schedule.beams[beam]
        yield steer(weights)


def _watch_until_below(share: float) -> Steps:
    """Returns when the level has fallen below `share` of what it was at first."""
    recent: deque[float] = deque(maxlen=_READINGS_IN_MEDIAN)
    for _ in range(_READINGS_IN_MEDIAN):
        recent.append((yield read()))
    threshold = share * median(recent)
    while median(recent) >= threshold:
        recent.append((yield read()))
