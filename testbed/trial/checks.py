"""The observer of a bench with no truth. It checks the meter around the training, the scan and the hold.

docs/checks.md says what the checks prove, and what they cannot.
"""

from typing import TypeVar

from testbed.devices.meters.reading import Reading
from testbed.findings import CheckError, Finding, finding
from testbed.measure import measurements, stimulus
from testbed.measure.level import Series, middle_of
from testbed.measure.measurements import LONG, QUICK, Look
from testbed.measure.meter import MeterKind
from testbed.measure.meter_check import MeterCheck, check_meter, loudest
from testbed.measure.repeats import Repeats
from testbed.measure.response import GLANCE, Response
from testbed.measure.stimulus import Measuring, Pattern, play
from testbed.trial.efficiency import Efficiency
from testbed.trial.history import MeterHistory
from testbed.trial.link import Router
from testbed.trial.observer import Observer
from testbed.trial.records import Stage, TrialSpec
from testbed.trial.slots import Slots

T = TypeVar("T")

_PATIENT_READINGS = 17  # the middle one of these is fresh even from a meter that is eight behind
_LEAST_AWAKENING = 0.02  # of the beam


class Checks(Observer):
    """A fault that would have misled the training raises CheckError, or under "keep" becomes a doubt."""

    def __init__(self, spec: TrialSpec, meter: MeterKind, history: MeterHistory) -> None:
        self.fault: Finding | None = None
        self._roster = spec.roster
        self._keeps = spec.on_failed_check == "keep"
        self._hold_is_still = spec.settings.maintain == "none"
        self._meter = meter
        self._history = history
        self._look = LONG if spec.rehearsal or history.is_wary() else _quick_look(meter, len(spec.roster))
        self._estimate = Efficiency(spec.roster)
        self._repeats = Repeats()
        self._doubts: dict[str, Finding] = {}
        self._bursts: list[float] = []
        self._unheard_at_first: Pattern | None = None

    def note(self, reading: Reading, stage: Stage, router: Router) -> float | None:
        self._repeats.note(reading)
        if stage not in ("train", "hold") or self.fault or not self._estimate.slots:
            return None
        return self._estimate.slots.of(self._meter.signed(reading), router.ets_on())

    def arrived_w(self, reading: Reading) -> float | None:
        if self._meter.quantity not in ("rf", "dc") or reading.saturated:
            return None
        return reading.power_w

    async def before_training(self, slots: Slots) -> None:
        """On a weak bench nothing may be heard before there is a beam, so here that is no fault."""
        if self._meter.reads_rf_power:
            candidates = list(self._estimate.solos.values())
        else:  # a rectenna may hear no ET alone
            candidates = [Series(beam) for beam in stimulus.random_beams(self._roster, len(self._roster))]
        probe = await self._measure(slots, loudest(candidates, rounds=1), "survey")
        check = await self._measure(slots, check_meter(probe, self._roster, self._meter, self._look), "survey")
        if check.heard_nothing:
            self._unheard_at_first = probe
        else:
            await self._accept(slots, check)
        if self._meter.reads_rf_power:
            self._estimate.begin(check.response)

    async def read_beam(self, slots: Slots) -> Reading:
        beam = dict.fromkeys(slots.router.ets_on(), 0.0)
        self._beam = await self._check(slots, beam, self._look)
        if self.fault:  # readings among switching are then of no use
            return middle_of(await self._measure(slots, play([beam] * _PATIENT_READINGS)))
        if self._beam.verdict == "silent":
            self._doubt(finding("no_beam"))
        if self._beam.lit.reading.saturated:
            self._doubt(finding("saturated"))
            self._estimate.slots = None
        elif self._meter.reads_rf_power:
            await self._measure(slots, self._estimate.of_beam(beam, self._beam, self._look))
        if self._estimate.saw_outliers:  # bursts, or a meter that is stale now and then, or has been since the check
            await self._check(slots, beam, LONG)
        self._ready_for_hold()
        return self._beam.lit.reading

    async def after_scan(self, slots: Slots) -> None:
        await self._check(slots, self._steadiest(slots), self._look)

    async def after_hold(self, slots: Slots) -> None:
        response = await self._check(slots, self._steadiest(slots), self._look)
        if self._estimate.holds and not self.fault:
            await self._measure(slots, self._estimate.after_hold(response, self._look))

    async def at_end(self, slots: Slots) -> None:
        if self._unheard_at_first and not self.fault:
            await self._require_still_unheard(slots, self._unheard_at_first)
        await self._require_never_stuck(slots)
        if self.fault:
            self._estimate.withdraw()
            self.vouches_for_energy = False
        self.efficiency = self._estimate.value
        self.training_factor = self._estimate.training_factor
        self.vouches_for_hold = self._estimate.holds

    def arrival(self, et: int) -> tuple[float | None, None]:
        if self._meter.quantity != "rf":  # a relative level is no power
            return None, None
        return self._estimate.alone.get(et), None

    def doubts(self) -> list[Finding]:
        if self.fault:
            return [self.fault]
        return list((self._doubts | self._estimate.doubts).values())

    def _ready_for_hold(self) -> None:
        held = self._estimate.slots
        if held and self._bursts:
            held.expect_bursts(self._bursts)
        if held and self._hold_is_still:
            held.expect_no_change()

    def _steadiest(self, slots: Slots) -> Pattern:
        """One ET, if the meter hears it, as a beam may have drifted into a null."""
        if strongest := self._estimate.strongest:
            return stimulus.solo(strongest)
        return dict.fromkeys(slots.router.ets_on(), 0.0)

    async def _check(self, slots: Slots, pattern: Pattern, look: Look) -> Response:
        if self.fault:
            return self._latest
        await slots.router.verify()
        check = await self._measure(slots, check_meter(pattern, self._roster, self._meter, look))
        await self._accept(slots, check)
        return check.response

    async def _accept(self, slots: Slots, check: MeterCheck) -> None:
        self._latest = check.response
        if check.fault:
            await self._fail(slots, check.fault)
        elif check.response.verdict == "follows":
            self._bursts += check.response.bursts
            if self._history.floor_has_risen(check.response) or self._bursts:
                self._doubt(finding("interference"))

    async def _require_still_unheard(self, slots: Slots, probe: Pattern) -> None:
        """A meter that heard nothing at first because the bench is weak hears as little now."""
        await slots.router.reset()
        again = await self._measure(slots, measurements.response(probe, self._meter, Look((GLANCE,), rounds=1)))
        if again.verdict == "follows" and again.step > _LEAST_AWAKENING * self._beam.step:
            await self._fail(slots, finding("lapse"))

    async def _require_never_stuck(self, slots: Slots) -> None:
        """Only a meter that shows noise can be caught so."""
        lit = [reading.raw for reading in self._beam.lit_readings]
        stuck_at = self._repeats.stuck_at()
        if stuck_at and len(set(lit)) == len(lit) and not self.fault:
            await self._fail(slots, finding("stuck", raw=min(stuck_at), unit=self._meter.unit))

    async def _fail(self, slots: Slots, fault: Finding) -> None:
        await slots.router.verify()  # a changed radio would be the better explanation
        self.fault = fault
        self._history.found_fault()
        if not self._keeps:
            raise CheckError(fault)

    def _doubt(self, doubt: Finding) -> None:
        self._doubts[doubt.code] = doubt

    async def _measure(self, slots: Slots, measuring: Measuring[T], stage: Stage = "check") -> T:
        return await slots.measure(measuring, stage, self._meter)


def _quick_look(meter: MeterKind, ets: int) -> Look:
    """With no efficiency to measure, the readings that it would take go to a longer first glance."""
    if meter.reads_rf_power:
        return QUICK
    glance = min(GLANCE + ets - 1, 2 * GLANCE)
    return Look((glance, *QUICK.switchings[1:]), QUICK.rounds)
