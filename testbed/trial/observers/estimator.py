"""Efficiency with no truth. There are two ways to estimate it, and some meters allow neither."""

from collections.abc import Collection, Mapping, Sequence

from testbed.findings import Finding
from testbed.measure import stimulus
from testbed.measure.level import Series
from testbed.measure.meter_check import loudest
from testbed.measure.stimulus import Pattern
from testbed.protocols.receivers import Schedule
from testbed.results.quantities import SlotRecord, TrialResult
from testbed.trial.link import Readings
from testbed.trial.observers.meter_watch import MeterWatch
from testbed.trial.records import TrialSpec
from testbed.trial.slots import Slots

ROUNDS = 5  # the readings of each beam of a schedule

Beams = Mapping[int, Sequence[Series]]  # by ER: its readings of each beam of the schedule


class Estimator:
    """This one gives no efficiency. The others write theirs into the result, and their doubts into the watches."""

    rounds = 0  # the readings of a single beam that it needs, beside those of the checks

    def __init__(self, spec: TrialSpec, watches: Mapping[int, MeterWatch], result: TrialResult) -> None:
        self.vouches_for: Collection[int] = ()  # the ERs whose readings of the beams it holds against others
        self.saw_outliers = False  # at the target: bursts, or a meter that is stale now and then
        self.alone_w: dict[int, float] = {}  # at the target, of the ETs that are heard
        self.doubts: list[Finding] = []  # those that concern no one ER
        self._spec = spec
        self._watches = watches
        self._target = watches[spec.target]
        self._result = result

    @property
    def strongest(self) -> int | None:
        return max(self.alone_w, key=self.alone_w.__getitem__, default=None)

    async def find_probe(self, slots: Slots) -> Pattern:
        """A pattern to check the meters with before training. A rectenna may hear no ET alone."""
        roster = self._spec.roster
        if len(roster) == 1:
            return stimulus.solo(roster[0])
        beams = [Series(beam) for beam in stimulus.random_beams(roster, len(roster))]
        return await slots.measure_at(self._target.er, loudest(beams, rounds=1), "survey")

    def begin(self) -> None:
        """The meters have been checked, and training begins."""

    def note(self, record: SlotRecord, readings: Readings, on: Sequence[int], bursts: Collection[int]) -> None:
        """A slot of the training or the hold. `bursts` are the ERs whose readings say nothing of the beam."""

    async def measure(self, slots: Slots, schedule: Schedule, beams: Beams) -> None:
        """After training, when the meters have been checked again."""

    async def after_hold(self, slots: Slots) -> None:
        """Empties the hold's efficiency, unless the bound of the training still holds."""
        self._result.hold_efficiency = None
