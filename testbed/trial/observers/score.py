"""Judges a schedule of beams against its goal: by the true channels in simulation, and else by the fitted ones."""

import cmath
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from testbed.devices.meters.scale import PowerKind
from testbed.findings import Finding, finding
from testbed.measure.stimulus import Pattern
from testbed.protocols.events import wrap
from testbed.protocols.receivers import Goal, Receiver, Schedule
from testbed.protocols.rectenna import Rectenna
from testbed.trial.protocols import SOUNDING
from testbed.trial.records import TrialSpec

Powers = Mapping[int, float]  # RF watts, by ER

_USEFUL_NULL_DB = -20.0
_DEEPEST_NULL = 1e-30  # so that a perfect one is still a number


def refusal_of_meters(spec: TrialSpec, power_kinds: Mapping[int, PowerKind]) -> str | None:
    """Sounding fits fields, so it must be able to turn each reading into RF power."""
    if spec.settings.protocol != SOUNDING:
        return None
    served = spec.having("served")
    for receiver in (*served, *spec.having("protected")):
        power_kind = power_kinds[receiver.id]
        is_compared = receiver.curve or (receiver in served and len(served) > 1)
        if power_kind == "uncalibrated":
            cause, remedy = (
                "is not calibrated",
                "Make a calibration_file with `testbed calibrate`, or name its detector",
            )
        elif power_kind == "dc" and not receiver.curve:
            cause, remedy = "reads a rectenna's DC power", "Give its [er] the curve, as rectenna_file"
        elif power_kind == "relative" and is_compared:
            cause, remedy = "reads only relative power", "Run `testbed calibrate` with --reference-dbm"
        else:
            continue
        return f'sounding needs RF power, and the meter of ER {receiver.id} {cause}. {remedy}; or use "fringe"'
    return None


def goal_of(spec: TrialSpec) -> Goal:
    goal: Goal = spec.protocol_settings.get("goal", "fair")
    return goal


def patterns_of(schedule: Schedule) -> list[tuple[float, Pattern]]:
    """Each beam's share, and its turns from the first, at which the ETs stand."""
    first = schedule.beams[0].phases
    return [(beam.share, {et: wrap(phase - first[et]) for et, phase in beam.phases.items()}) for beam in schedule.beams]


class Score:
    """Making one takes long, as it finds the bound. `channels` has every served ER, and any others that are known."""

    def __init__(
        self,
        goal: Goal,
        receivers: Sequence[Receiver],
        channels: Mapping[int, Sequence[complex]],
        beyond_a_null: Sequence[int] = (),
    ) -> None:
        from testbed.protocols import goals  # numpy, which a hub with one ER does without

        self._goal = goal
        self._served = [receiver for receiver in receivers if receiver.role == "served"]
        self._rectennas = {receiver.id: Rectenna(receiver.curve) for receiver in receivers if receiver.curve}
        self._channels = channels
        self._value = goals.value
        protected = [receiver for receiver in receivers if receiver.role == "protected"]
        if protected and not beyond_a_null:
            self._bound = goals.bound_with_nulls(goal, self._served[0], protected, channels)
        else:
            self._bound = goals.bound(goal, self._served, channels)
        self._turns = goals.taking_turns(self._served, channels)
        self._held_w: defaultdict[int, float] = defaultdict(float)
        self._protected = [receiver.id for receiver in protected]
        self._beyond_a_null = beyond_a_null
        self._leaked_w: defaultdict[int, float] = defaultdict(float)
        self._held_slots = 0

    def efficiency(self, beams: Sequence[tuple[float, Powers]]) -> float:
        """Each beam comes with its share of the time."""
        return self._share_of_bound({each.id: self._mean_w(each.id, beams, harvested=True) for each in self._served})

    def add_held_slot(self, rf_w: Powers) -> None:
        self._held_slots += 1
        for receiver in self._served:
            self._held_w[receiver.id] += self._harvested_w(receiver.id, rf_w[receiver.id])
        for er in self._protected:
            self._leaked_w[er] += rf_w[er]

    def shallow_nulls(self, null_db: Mapping[int, float | None]) -> list[tuple[int, Finding]]:
        """Of those that the channels allow: after training, or on average in the hold so far."""
        found = []
        for er in self._protected:
            depths_db = [null_db.get(er)]
            if self._held_slots:
                depths_db.append(self.null_db(er, self._leaked_w[er] / self._held_slots))
            shallowest_db = max((db for db in depths_db if db is not None), default=-math.inf)
            if shallowest_db > _USEFUL_NULL_DB and er not in self._beyond_a_null:
                found.append((er, finding("shallow_null", null_db=shallowest_db)))
        return found

    def hold_efficiency(self) -> float | None:
        if not self._held_slots:
            return None
        return self._share_of_bound({er: sum_w / self._held_slots for er, sum_w in self._held_w.items()})

    def turns_power_w(self, power_kinds: Mapping[int, PowerKind]) -> dict[int, float]:
        """As each ER's meter would read it."""
        return {er: self._mean_w(er, self._turns, harvested=power_kinds[er] == "dc") for er in self._channels}

    def null_db(self, er: int, rf_w: float) -> float | None:
        """Below what random phases would bring it."""
        usual_w = incoherent_w(self._channels[er])
        return 10 * math.log10(max(rf_w / usual_w, _DEEPEST_NULL)) if usual_w else None

    def _mean_w(self, er: int, beams: Sequence[tuple[float, Powers]], harvested: bool) -> float:
        return sum(share * (self._harvested_w(er, rf_w[er]) if harvested else rf_w[er]) for share, rf_w in beams)

    def _harvested_w(self, er: int, rf_w: float) -> float:
        return self._rectennas[er].dc_w(rf_w) if er in self._rectennas else rf_w

    def _share_of_bound(self, mean_w: Mapping[int, float]) -> float:
        return self._value(self._goal, self._served, mean_w) / self._bound if self._bound else 0.0


def predicted_w(schedule: Schedule, er: int) -> list[float]:
    """The RF power of each beam, by the fitted channel."""
    powers_w = []
    for beam in schedule.beams:
        paths = zip(schedule.channels[er], sorted(beam.phases), strict=True)
        powers_w.append(abs(sum(field * cmath.rect(1, beam.phases[et]) for field, et in paths)) ** 2)
    return powers_w


def incoherent_w(channel: Sequence[complex]) -> float:
    """What random phases bring on average."""
    return sum(abs(field) ** 2 for field in channel)
