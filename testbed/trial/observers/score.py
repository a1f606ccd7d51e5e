"""Judges a schedule of beams against its goal: by the true channels in simulation, and else by the fitted ones."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from testbed.findings import Finding, finding
from testbed.protocols.receivers import Goal, Receiver, Schedule
from testbed.protocols.rectenna import Rectenna

Powers = Mapping[int, float]  # RF watts, by ER
Channels = Mapping[int, Sequence[complex]]  # by ER

_USEFUL_NULL_DB = -20.0
_DEEPEST_NULL = 1e-30  # so that a perfect one is still a number


def doubts_of(schedule: Schedule) -> list[tuple[int, Finding]]:
    """What the protocol itself found, by ER."""
    found = [(er, finding("poor_fit")) for er in schedule.poorly_fitted]
    return found + [(er, finding("no_null")) for er in schedule.beyond_a_null]


class Score:
    """Making one takes long, as it finds the bound. `channels` has every served ER, and any others that are known."""

    def __init__(self, goal: Goal, receivers: Sequence[Receiver], channels: Channels, has_nulls: bool) -> None:
        """With `has_nulls`, the bound is that of the beams that spare the protected ERs."""
        from testbed.protocols import goals  # numpy, which a hub with one ER does without

        self._goals = goals
        self._goal = goal
        self._served = [er for er in receivers if er.role == "served"]
        self._spared = [er for er in receivers if er.role == "protected" and has_nulls]
        self._rectennas = {er.id: Rectenna(er.curve) for er in receivers if er.curve}
        self._bound = self.bound_over([channels])
        self._turns = goals.taking_turns(self._served, channels)
        self._held_w: defaultdict[int, float] = defaultdict(float)
        self._held_slots: defaultdict[int, int] = defaultdict(int)

    def bound_over(self, moments: Sequence[Channels]) -> float:
        """Of a time through which the channels were as at each of these moments in turn."""
        if self._spared:
            bounds = [self._goals.bound_with_nulls(self._goal, self._served[0], self._spared, each) for each in moments]
            return sum(bounds) / len(bounds)
        return self._goals.bound(self._goal, self._served, *moments)

    def efficiency(self, beams: Sequence[tuple[float, Powers]]) -> float:
        """Each beam comes with its share of the time."""
        return self._share({er.id: self._mean_w(er.id, beams, harvested=True) for er in self._served}, self._bound)

    def add_held_slot(self, rf_w: Powers) -> None:
        """It may lack an ER, whose reading was of no use."""
        for er in self._served:
            if er.id in rf_w:
                self._held_w[er.id] += self._harvested_w(er.id, rf_w[er.id])
                self._held_slots[er.id] += 1

    def hold_efficiency(self, bound: float | None = None) -> float | None:
        """`bound` is that of the hold, if the channels were not those of the training."""
        if len(self._held_slots) < len(self._served):
            return None
        mean_w = {er: sum_w / self._held_slots[er] for er, sum_w in self._held_w.items()}
        return self._share(mean_w, self._bound if bound is None else bound)

    def turns_power_w(self, er: int, harvested: bool) -> float:
        """What it would get if the ETs focused on each served ER in turn."""
        return self._mean_w(er, self._turns, harvested)

    def _mean_w(self, er: int, beams: Sequence[tuple[float, Powers]], harvested: bool) -> float:
        return sum(share * (self._harvested_w(er, rf_w[er]) if harvested else rf_w[er]) for share, rf_w in beams)

    def _harvested_w(self, er: int, rf_w: float) -> float:
        return self._rectennas[er].dc_w(rf_w) if er in self._rectennas else rf_w

    def _share(self, mean_w: Mapping[int, float], bound: float) -> float:
        return self._goals.value(self._goal, self._served, mean_w) / bound if bound else 0.0


class NullDepth:
    """The mean RF power at a protected ER, in decibels from what random phases would bring it."""

    def __init__(self) -> None:
        self._sum = 0.0
        self._count = 0

    def add(self, rf_w: float, incoherent_w: float) -> float | None:
        """Returns the depth of this one reading."""
        if not incoherent_w:
            return None
        self._sum += rf_w / incoherent_w
        self._count += 1
        return _in_db(rf_w / incoherent_w)

    @property
    def db(self) -> float | None:
        return _in_db(self._sum / self._count) if self._count else None


def _in_db(share: float) -> float:
    return 10 * math.log10(max(share, _DEEPEST_NULL))


def shallow_null(*depths_db: float | None) -> Finding | None:
    shallowest_db = max((db for db in depths_db if db is not None), default=-math.inf)
    return finding("shallow_null", null_db=shallowest_db) if shallowest_db > _USEFUL_NULL_DB else None


def incoherent_w(channel: Sequence[complex]) -> float:
    """What random phases bring on average."""
    return sum(abs(field) ** 2 for field in channel)
