"""What a trial's checks have found of one ER's meter."""

import math
from bisect import insort

from testbed.devices.meters.reading import Reading
from testbed.findings import Finding, finding
from testbed.measure.level import Noise, judge_scatter, least_resolved
from testbed.measure.measurements import LONG, QUICK, Look
from testbed.measure.meter import MeterKind
from testbed.measure.meter_check import MeterCheck
from testbed.measure.repeats import Repeats
from testbed.measure.response import GLANCE, Response
from testbed.protocols.receivers import Role
from testbed.trial.link import Outputs
from testbed.trial.observers.history import MeterHistory
from testbed.trial.records import TrialSpec

_CLEAR_OF_THE_DARK = 5  # times the dark level, which then moves a reading by under a decibel
_MOST_LEVELS_KEPT = 64


class MeterWatch:
    latest: Response
    probe: Response  # at the check before training
    beam: Response  # at the check after it

    def __init__(self, spec: TrialSpec, er: int, role: Role, meter: MeterKind, history: MeterHistory) -> None:
        self.er = er
        self.role = role
        self.meter = meter
        self.keeps = er in spec.keeping
        self.look = LONG if spec.rehearsal or history.is_wary() else _quick_look(meter, len(spec.roster))
        self.fault: Finding | None = None
        self.doubts: dict[str, Finding] = {}
        self.was_unheard_at_first = False
        self._history = history
        self._repeats = Repeats()
        self._darks: list[Reading] = []
        self._levels: dict[Outputs, float] = {}  # of each pattern of the checks: its least, since a burst only adds
        self._lowest_levels: list[float] = []  # distinct, and in order

    @property
    def dark(self) -> Noise:
        """From the dark readings of all checks so far."""
        scatter = judge_scatter(self._darks, math.inf)
        return Noise(scatter.level, scatter.deviation)

    @property
    def steady_dark(self) -> float:
        """The dark level, unless that is only the mean of noise."""
        dark = self.dark
        return dark.dark if abs(dark.dark) > 3 * dark.floor else 0.0

    @property
    def least_seen(self) -> float:
        """Above the dark. A meter that rests at one value there hides its noise, so this is its least step."""
        states_its_floor = self._darks[0].below_floor and self._darks[0].level > 0
        if self.dark.floor or states_its_floor or len(self._lowest_levels) < 2:
            return 0.0
        return self._lowest_levels[1] - self._lowest_levels[0]

    @property
    def highest_dark(self) -> float:
        """But for the very highest, which may be a burst."""
        return sorted(reading.level for reading in self._darks)[-2]

    @property
    def highest(self) -> float:
        """The highest level that the ETs have brought it in the checks."""
        return max(self._levels.values())

    def note(self, reading: Reading, outputs: Outputs | None) -> None:
        """Every reading, with what the ETs sent if it was one of the checks'."""
        self._repeats.note(reading)
        if reading.level not in self._lowest_levels:
            insort(self._lowest_levels, reading.level)
            del self._lowest_levels[_MOST_LEVELS_KEPT:]
        if outputs is not None:
            self._levels[outputs] = min(reading.level, self._levels.get(outputs, math.inf))
            if not any(outputs):
                self._darks.append(reading)

    def is_clear(self, level: float) -> bool:
        """Whether the meter can show it, and the dark level is only a small part of it."""
        dark = self.dark
        least = _CLEAR_OF_THE_DARK * abs(dark.dark) + 3 * dark.floor + self.least_seen / 2
        has_read_several_beams = len(self._levels) > 2  # one alone says nothing of an ADC's counts
        if has_read_several_beams:
            least = max(least, least_resolved(self._lowest_levels))
        return level > least

    def accept(self, check: MeterCheck) -> Finding | None:
        """Returns the fault, if there is one. An ER that is only recorded may well hear nothing."""
        self.latest = check.response
        if check.heard_nothing and not check.response.lit.reading.saturated:
            if self.role == "recorded":
                self.doubt(finding("no_beam"))
                return None
            if self._history.has_heard:
                return finding("fell_silent")
        if not check.fault and check.response.verdict == "follows":
            self._history.has_heard = True
            if self._history.floor_has_risen(check.response) or check.response.bursts:
                self.doubt(finding("interference"))
        return check.fault

    def stuck(self) -> Finding | None:
        """Only a meter that shows noise can be caught so."""
        lit = [reading.raw for reading in self.beam.lit_readings]
        stuck_at = self._repeats.stuck_at()
        if stuck_at and len(set(lit)) == len(lit):
            return finding("stuck", raw=min(stuck_at), unit=self.meter.unit)
        return None

    def found(self, fault: Finding) -> None:
        self.fault = fault
        self._history.found_fault()

    def doubt(self, doubt: Finding) -> None:
        self.doubts[doubt.code] = doubt


def _quick_look(meter: MeterKind, ets: int) -> Look:
    """With no efficiency to measure, the readings that it would take go to a longer first glance."""
    if meter.reads_rf_power:
        return QUICK
    glance = GLANCE + min(max(ets - 2, 0), GLANCE)
    return Look((glance, *QUICK.switchings[1:]), QUICK.rounds)
