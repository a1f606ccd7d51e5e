"""What a trial's checks have found of one ER's meter."""

from collections.abc import Hashable

from testbed.devices.meters.reading import Reading
from testbed.findings import Finding, finding
from testbed.measure.measurements import LONG, QUICK, Look
from testbed.measure.meter import MeterKind
from testbed.measure.meter_check import MeterCheck
from testbed.measure.repeats import Repeats
from testbed.measure.response import GLANCE, Response
from testbed.measure.stimulus import Pattern
from testbed.trial.observers.history import MeterHistory
from testbed.trial.observers.hold_watch import HoldWatch
from testbed.trial.records import TrialSpec


class MeterWatch:
    latest: Response
    beam: Response  # at the check after training

    def __init__(self, spec: TrialSpec, er: int, meter: MeterKind, history: MeterHistory) -> None:
        self.er = er
        self.meter = meter
        self.role = next((receiver.role for receiver in spec.receivers if receiver.id == er), "recorded")
        self.keeps = spec.further_on_failed_check.get(er, spec.on_failed_check) == "keep"
        self.look = LONG if spec.rehearsal or history.is_wary() else _quick_look(meter, len(spec.roster))
        self.fault: Finding | None = None
        self.doubts: dict[str, Finding] = {}
        self.bursts: list[float] = []
        self.repeats = Repeats()
        self.unheard_at_first: Pattern | None = None
        self.doubts_the_hold = False
        self._history = history
        self._hold: HoldWatch | None = None

    def accept(self, check: MeterCheck) -> Finding | None:
        """Returns the fault, if there is one. An ER that is only recorded may well hear nothing."""
        self.latest = check.response
        if check.heard_nothing and self.role == "recorded" and not check.response.lit.reading.saturated:
            self.doubt(finding("no_beam"))
            return None
        if not check.fault and check.response.verdict == "follows":
            self.bursts += check.response.bursts
            if self._history.floor_has_risen(check.response) or self.bursts:
                self.doubt(finding("interference"))
        return check.fault

    def note_held(self, reading: Reading, beam: Hashable) -> None:
        """Only the first doubt counts: the end of a dropout would look like a leap."""
        if self.doubts_the_hold:
            return
        self._hold = self._hold or HoldWatch(self.latest)
        if doubt := self._hold.note(self.meter.signed(reading), beam):
            self.doubt(doubt)
            self.doubts_the_hold = True

    def stuck(self) -> Finding | None:
        """Only a meter that shows noise can be caught so."""
        lit = [reading.raw for reading in self.beam.lit_readings]
        stuck_at = self.repeats.stuck_at()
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
    glance = min(GLANCE + ets - 1, 2 * GLANCE)
    return Look((glance, *QUICK.switchings[1:]), QUICK.rounds)
