"""The schedule that a protocol hands back. A plug-in's may be anything."""

import cmath
import dataclasses
import math

from testbed.protocols.protocol import Training
from testbed.protocols.receivers import Schedule
from testbed.protocols.steps import checked_weights

_MOST_BEAMS = 64


def final_schedule(training: Training, was_steered_since: bool) -> Schedule | None:
    """None if the result is the beam that is on, as when the protocol has steered on to one that its schedule lacks."""
    if training.schedule is None:
        return None
    schedule = _checked_schedule(training)
    now = training.weights
    is_on = any(all(abs(weights[et] - now[et]) < 1e-6 for et in now) for _, weights in schedule.beams)
    return schedule if is_on or not was_steered_since else None


def _checked_schedule(training: Training) -> Schedule:
    """With shares that add up to 1, and a weight for every ET."""
    schedule = training.schedule
    if not isinstance(schedule, Schedule):
        raise TypeError(f"training.schedule must be a testbed.Schedule, not {schedule!r:.60}")
    shares = [float(share) for share, _ in schedule.beams]
    if not 1 <= len(shares) <= _MOST_BEAMS or not all(0 < share < math.inf for share in shares):
        raise ValueError(f"a schedule has 1 to {_MOST_BEAMS} beams, each with a share above 0, not {shares!r:.80}")
    total = 1.0 if math.isclose(sum(shares), 1) else sum(shares)
    beams = []
    for share, (_, given) in zip(shares, schedule.beams, strict=True):
        weights = checked_weights(given)
        if unknown := weights.keys() - training.roster:
            raise ValueError(f"the schedule names ET {min(unknown)}, but the ETs are {list(training.roster)}")
        beams.append((share / total, dict.fromkeys(training.roster, 0j) | weights))
    return dataclasses.replace(schedule, beams=beams, channels=_checked_channels(training, schedule))


def _checked_channels(training: Training, schedule: Schedule) -> dict[int, list[complex]]:
    if not schedule.channels:
        return {}
    channels = {}
    for er in training.ers:
        if er.role == "recorded":
            continue
        fields = [complex(field) for field in schedule.channels.get(er.id, ())]
        if len(fields) != len(training.roster) or not all(map(cmath.isfinite, fields)):
            raise ValueError(f"the schedule's channel of ER {er.id} must have a finite number for each ET")
        channels[er.id] = fields
    return channels
