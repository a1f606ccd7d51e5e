"""The observer of a bench with no truth. It checks every ER's meter around the training, the scan and the hold.

docs/checks.md says what the checks prove, and what they cannot.
"""

from collections.abc import Iterable, Mapping, Sequence

from msgspec.structs import replace

from testbed.devices.meters.reading import Reading, weighted_mean
from testbed.findings import CheckError, Finding, at_ers, finding
from testbed.measure import measurements, stimulus
from testbed.measure.level import Noise, Series, middle_of
from testbed.measure.measurements import LONG, Look
from testbed.measure.meter import MeterKind
from testbed.measure.meter_check import follow_up
from testbed.measure.response import GLANCE
from testbed.measure.stimulus import Pattern, play
from testbed.protocols.receivers import HUB, Schedule
from testbed.results.quantities import SlotRecord, Stage
from testbed.trial.link import Readings, Router
from testbed.trial.observers.by_balance import BalanceEstimator
from testbed.trial.observers.by_fit import FitEstimator, is_unlit
from testbed.trial.observers.estimator import ROUNDS, Beams, Estimator
from testbed.trial.observers.history import MeterHistory
from testbed.trial.observers.hold_watch import ALIKE, HoldWatch, RecentSlots
from testbed.trial.observers.meter_watch import MeterWatch
from testbed.trial.observers.observer import Observer
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import TrialSpec
from testbed.trial.slots import Slots

_PATIENT_READINGS = 17  # the middle one of these is fresh even from a meter that is eight behind
_LEAST_AWAKENING = 0.02  # of the beam
_LOUD_ENOUGH = 0.25  # of an ER's highest level before training; a little drift changes a fainter one manyfold


class Checks(Observer):
    """A fault that would have misled the training raises CheckError, or under "keep" becomes a doubt."""

    checks_the_beam = True

    def __init__(self, spec: TrialSpec, meters: Mapping[int, MeterKind], histories: Mapping[int, MeterHistory]) -> None:
        super().__init__(spec, meters)
        self._watches = {
            er: MeterWatch(spec, er, own.role or "recorded", meters[er], histories[er])
            for er, own in self.result.ers.items()
        }
        self._target = self._watches[spec.target]
        self._estimator = self._kind_of_estimator()(spec, self._watches, self.result)
        self._unlit: list[MeterWatch] = []  # those to which the schedule brings next to nothing
        self._hear_the_probe: list[MeterWatch] = []
        self._recent = RecentSlots()
        self._holds: dict[int, HoldWatch] = {}

    def note(self, record: SlotRecord, readings: Readings, router: Router) -> None:
        readings = {er: self.meters[er].signed(reading) for er, reading in readings.items()}
        is_a_check = record.stage in ("survey", "check")
        for er, watch in self._watches.items():
            watch.note(readings[er], router.sent() if is_a_check else None)
        if record.stage == "train":
            self._estimator.note(record, readings, router.ets_on(), bursts=())
        elif record.stage == "hold":
            self._estimator.note(record, readings, router.ets_on(), self._bursts_in(readings, router))

    async def before_training(self, slots: Slots) -> dict[int, float]:
        """On a weak bench nothing may be heard before there is a beam, so here that is no fault."""
        self._probe = await self._estimator.find_probe(slots)
        await self._check(slots, self._watches.values(), self._probe, stage="survey")
        for watch in self._watches.values():
            watch.probe = watch.latest
            if watch.probe.verdict == "follows" and watch.probe.lit.value >= _LOUD_ENOUGH * watch.highest:
                self._hear_the_probe.append(watch)
        self._estimator.begin()
        return {er: watch.steady_dark for er, watch in self._watches.items()}

    async def read_schedule(self, slots: Slots, schedule: Schedule) -> Readings:
        shares, patterns = zip(*slots.router.patterns_of(schedule), strict=True)
        beams = {er: [Series(pattern) for pattern in patterns] for er in self._watches}
        self._unlit = [watch for watch in self._watches.values() if is_unlit(watch, schedule)]
        is_read_by_the_checks = len(patterns) == 1 and not self._unlit
        await self._read_in_turns(slots, beams, self._estimator.rounds if is_read_by_the_checks else ROUNDS)
        await self._check_each_on_its_beam(slots, beams)
        checked_at = slots.readings
        await self._estimator.measure(slots, schedule, beams)
        if self._estimator.saw_outliers:  # the meter may have been stale since its check
            await self._check(slots, [self._target], patterns[0], LONG)
        await self._confirm(slots, beams)
        read = {er: [middle_of(beam.readings) for beam in own] for er, own in beams.items()}
        self._expect_in_the_hold(slots, patterns, read, slots.readings - checked_at)
        means = {er: weighted_mean(list(zip(shares, own, strict=True))) for er, own in read.items()}
        for er, mean in means.items():
            if mean.saturated:
                self._watches[er].doubt(finding("saturated"))
        return means

    def arrival(self, et: int, amplitude: float) -> tuple[float | None, None]:
        if self._target.er != HUB or self.meters[HUB].power_kind != "rf":  # a relative level is no power
            return None, None
        full_w = self._estimator.alone_w.get(et)
        return full_w and full_w * (amplitude or 1.0) ** 2, None

    async def after_scan(self, slots: Slots) -> None:
        await self._check_again(slots)

    async def after_hold(self, slots: Slots) -> None:
        await self._check_again(slots)
        await self._estimator.after_hold(slots)
        for er, hold in self._holds.items():
            doubt = hold.doubt()
            if doubt:
                self._watches[er].doubt(doubt)
            if doubt and doubt.code != "interference":  # whose slots are left out, while the others stand
                self._withdraw_hold(er)

    async def conclude(self, slots: Slots) -> None:
        for watch in self._watches.values():
            if watch.was_unheard_at_first and not watch.fault:
                await self._require_still_unheard(slots, watch)
            if not watch.fault and (stuck := watch.stuck()):
                await self._fail(slots, watch, stuck)
            self._judge_powers(watch)
        result = self.result
        if any(watch.fault for watch in self._watches.values() if watch.role != "recorded"):
            self._withdraw_estimates()
        if result.efficiency is None:
            result.training_factor = None
        found = []
        for er, watch in self._watches.items():
            found += [(er, doubt) for doubt in ([watch.fault] if watch.fault else watch.doubts.values())]
        result.doubts = at_ers(found, self.meters) + self._estimator.doubts

    def _kind_of_estimator(self) -> type[Estimator]:
        if PROTOCOLS[self.spec.settings.protocol].serves_several:
            return FitEstimator
        return BalanceEstimator if self._target.meter.reads_rf_power else Estimator

    async def _read_in_turns(self, slots: Slots, beams: Beams, rounds: int) -> None:
        """Each beam so many times, at each of these ERs."""
        patterns = [beam.pattern for beam in next(iter(beams.values()))]
        read = await slots.measure({er: play(patterns * rounds) for er in beams})
        for er, own in beams.items():
            for index, beam in enumerate(own):
                beam.readings += read[er][index :: len(own)]

    async def _check_each_on_its_beam(self, slots: Slots, beams: Beams) -> None:
        """On the strongest there. The check's readings of it count too."""
        strongest = {watch: _strongest(beams[watch.er]) for watch in self._lit()}
        for beam in beams[self._target.er]:
            watches = [watch for watch, own in strongest.items() if own.pattern is beam.pattern]
            await self._check(slots, watches, beam.pattern)
        await self._check_unlit(slots)
        for watch in self._watches.values():
            watch.beam = watch.latest
            if watch.fault:  # readings among switching are then of no use
                await self._read_patiently(slots, watch, beams[watch.er])
            elif watch in strongest:
                strongest[watch].readings += watch.beam.lit_readings
                if watch.beam.verdict == "silent":
                    watch.doubt(finding("no_beam"))

    async def _read_patiently(self, slots: Slots, watch: MeterWatch, beams: Sequence[Series]) -> None:
        for beam in beams:
            beam.readings = await slots.measure_at(watch.er, play([beam.pattern] * _PATIENT_READINGS))

    async def _confirm(self, slots: Slots, beams: Beams) -> None:
        """A meter's gain may be wrong for all of a check. Then the probe reads otherwise too, or next the beam does."""
        watches = [each for each in self._lit() if not each.fault and each.er not in self._estimator.vouches_for]
        if not slots.is_timed:  # else the carriers have turned since
            heard = [(each, each.probe.lit.value, each.probe.noise) for each in watches if each in self._hear_the_probe]
            await self._require_as_before(slots, slots.router.from_scratch(self._probe), heard)
        read = [(each, middle_of(beams[each.er][0].readings).level, each.beam.noise) for each in watches]
        await self._require_as_before(slots, beams[self._target.er][0].pattern, read)

    async def _require_as_before(
        self, slots: Slots, pattern: Pattern, before: Sequence[tuple[MeterWatch, float, Noise]]
    ) -> None:
        """`before` has each meter's earlier level of the pattern, and its noise there."""
        measurings = {watch.er: measurements.is_as_before(pattern, level, noise) for watch, level, noise in before}
        for er, is_as_before in (await slots.measure(measurings)).items():
            if not is_as_before:
                self._watches[er].doubt(finding("unsteady"))

    def _expect_in_the_hold(
        self, slots: Slots, patterns: Sequence[Pattern], read: Mapping[int, list[Reading]], readings_since: int
    ) -> None:
        """The hold's first slots are held against the beams as they were read."""
        if self.spec.scan:
            readings_since += self.spec.scan.size
        holds = self._holds
        for er, watch in self._watches.items():
            holds[er] = HoldWatch(er, watch.dark, watch.least_seen, watch.highest, readings_since)
        for index, pattern in [*enumerate(patterns)] * ALIKE:
            amplitudes = {er: hold.amplitude(read[er][index]) for er, hold in holds.items()}
            self._recent.add(slots.router.sent(pattern), amplitudes)

    def _bursts_in(self, readings: Readings, router: Router) -> set[int]:
        """The ERs that had one in this slot of the hold."""
        sent = router.sent()
        alike = self._recent.most_like(sent)
        bursts = {er for er, hold in self._holds.items() if hold.is_burst(readings[er], alike)}
        for er, hold in self._holds.items():
            if self.meters[er].reads_rf_power and self._watches[er].role != "protected":  # others are often dark
                hold.note_beam(sent)
        self._recent.add(sent, {er: hold.latest for er, hold in self._holds.items()})
        return bursts

    def _withdraw_hold(self, er: int) -> None:
        own = self.result.ers[er]
        own.hold_null_db = None
        if own.role == "served":
            self.result.hold_efficiency = None

    def _judge_powers(self, watch: MeterWatch) -> None:
        """They stay as the meter read them, but an energy must be vouched for."""
        own = self.result.ers[watch.er]
        reads_watts = own.power_kind in ("rf", "dc")
        if watch.fault or not reads_watts or "saturated" in watch.doubts:
            own.train_energy_j = None
            own.hold_energy_j = None
            own.energy_j = None
        powers_w = [power_w for power_w in (own.power_w, own.hold_power_w) if power_w is not None]
        is_explained = own.role in ("protected", None) or "no_beam" in watch.doubts
        if reads_watts and powers_w and not is_explained and not watch.is_clear(min(powers_w)):
            watch.doubt(finding("near_floor"))

    def _withdraw_estimates(self) -> None:
        """A meter misled the training."""
        result = self.result
        result.efficiency = None
        result.hold_efficiency = None
        result.outputs = [replace(output, alone_w=None) for output in result.outputs]
        for own in result.ers.values():
            own.turns_power_w = None
            own.null_db = None
            own.hold_null_db = None
        self._estimator.doubts = []

    async def _check_again(self, slots: Slots) -> None:
        """On one ET, if the meter hears it, as a beam may have drifted into a null."""
        strongest = self._estimator.strongest
        steadiest = stimulus.solo(strongest) if strongest else slots.router.beam()
        await self._check(slots, self._lit(), steadiest)
        await self._check_unlit(slots)

    async def _check_unlit(self, slots: Slots) -> None:
        """A null and a dead meter read alike, so these need another beam."""
        await self._check(slots, self._unlit, stimulus.random_beams(self.spec.roster, 1)[0])

    def _lit(self) -> list[MeterWatch]:
        return [watch for watch in self._watches.values() if watch not in self._unlit]

    async def _check(
        self,
        slots: Slots,
        watches: Iterable[MeterWatch],
        pattern: Pattern,
        look: Look | None = None,
        stage: Stage = "check",
    ) -> None:
        """All judge one stimulus. Only one that hears nothing of it needs more."""
        watches = [watch for watch in watches if not watch.fault]
        if not watches:
            return
        if stage != "survey":
            await slots.router.verify()
        measurings = {watch.er: measurements.response(pattern, watch.meter, look or watch.look) for watch in watches}
        responses = await slots.measure(measurings, stage)
        for watch in watches:
            following = follow_up(responses[watch.er], pattern, self.spec.roster, watch.meter)
            check = await slots.measure_at(watch.er, following, stage)
            if check.heard_nothing and stage == "survey":
                watch.latest = check.response
                watch.was_unheard_at_first = True
            elif fault := watch.accept(check):
                await self._fail(slots, watch, fault)

    async def _require_still_unheard(self, slots: Slots, watch: MeterWatch) -> None:
        """A meter that heard nothing at first because the bench is weak hears as little now."""
        await slots.router.reset()
        glance = measurements.response(self._probe, watch.meter, Look((GLANCE,), rounds=1))
        again = await slots.measure_at(watch.er, glance)
        if again.verdict == "follows" and again.step > _LEAST_AWAKENING * watch.beam.step:
            await self._fail(slots, watch, finding("lapse"))

    async def _fail(self, slots: Slots, watch: MeterWatch, fault: Finding) -> None:
        await slots.router.verify()  # a changed radio would be the better explanation
        watch.found(fault)
        if not watch.keeps:
            raise CheckError(at_ers([(watch.er, fault)], self.meters)[0])


def _strongest(beams: Sequence[Series]) -> Series:
    """One beam alone need not have been read yet."""
    if len(beams) == 1:
        return beams[0]
    return max(beams, key=lambda beam: middle_of(beam.readings).level)
