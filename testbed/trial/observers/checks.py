"""The observer of a bench with no truth. It checks every ER's meter around the training, the scan and the hold.

docs/checks.md says what the checks prove, and what they cannot.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TypeVar

from testbed.devices.meters.reading import Reading, weighted_mean
from testbed.findings import CheckError, Finding, finding
from testbed.measure import measurements, stimulus
from testbed.measure.level import Series, middle_of
from testbed.measure.measurements import LONG, Look
from testbed.measure.meter import MeterKind
from testbed.measure.meter_check import follow_up, loudest
from testbed.measure.response import GLANCE
from testbed.measure.stimulus import Measuring, Pattern, play
from testbed.protocols.receivers import HUB, Schedule
from testbed.trial.link import Readings, Router
from testbed.trial.observers.balance_estimate import Efficiency
from testbed.trial.observers.fitted_estimate import ROUNDS, ScheduleEstimate
from testbed.trial.observers.history import MeterHistory
from testbed.trial.observers.meter_watch import MeterWatch
from testbed.trial.observers.observer import Arrived, Observer
from testbed.trial.observers.score import Score, goal_of, incoherent_w, patterns_of, predicted_w
from testbed.trial.protocols import SOUNDING
from testbed.trial.records import Stage, TrialSpec
from testbed.trial.slots import Slots, Totals

T = TypeVar("T")

_PATIENT_READINGS = 17  # the middle one of these is fresh even from a meter that is eight behind
_DARK_READINGS = 24
_LEAST_LIT = 0.05  # of what random phases bring
_LEAST_AWAKENING = 0.02  # of the beam


class Checks(Observer):
    """A fault that would have misled the training raises CheckError, or under "keep" becomes a doubt."""

    def __init__(self, spec: TrialSpec, meters: Mapping[int, MeterKind], histories: Mapping[int, MeterHistory]) -> None:
        super().__init__({er: meter.power_kind for er, meter in meters.items()})
        self._spec = spec
        self._meters = meters
        self._watches = [MeterWatch(spec, er, meter, histories[er]) for er, meter in meters.items()]
        self._target = next(watch for watch in self._watches if watch.er == spec.target)
        self._estimates_beam = self._target.meter.reads_rf_power and spec.settings.protocol != SOUNDING
        self._beam = Efficiency(spec.roster)
        self._schedule: ScheduleEstimate | None = None
        self._probe_levels: dict[int, list[float]] = {receiver.id: [] for receiver in spec.having("protected")}
        self._unlit: list[MeterWatch] = []  # those to which the schedule brings next to nothing

    def note(self, readings: Readings, stage: Stage, router: Router) -> float | None:
        for watch in self._watches:
            watch.repeats.note(readings[watch.er])
        if stage == "hold":
            self._note_held(readings, router)
        elif stage == "train":
            for er, levels in self._probe_levels.items():
                levels.append(readings[er].level)
        target = self._target
        if stage not in ("train", "hold") or target.fault or not self._beam.slots:
            return None
        return self._beam.slots.of(target.meter.signed(readings[target.er]), router.ets_on())

    def arrived_w(self, reading: Reading) -> float | None:
        if self.power_kinds[HUB] not in ("rf", "dc") or reading.saturated:
            return None
        return reading.power_w

    async def before_training(self, slots: Slots) -> None:
        """On a weak bench nothing may be heard before there is a beam, so here that is no fault."""
        roster = self._spec.roster
        if self._estimates_beam:
            candidates = list(self._beam.solos.values())
        else:  # a rectenna may hear no ET alone
            candidates = [Series(beam) for beam in stimulus.random_beams(roster, len(roster))]
        probe = await self._measure(slots, self._target, loudest(candidates, rounds=1), "survey")
        await self._check(slots, self._watches, probe, stage="survey")
        if self._estimates_beam:
            self._beam.begin(self._target.latest)

    async def read_beam(self, slots: Slots) -> dict[int, Arrived]:
        beam = dict.fromkeys(slots.router.ets_on(), 0.0)
        await self._check(slots, self._watches, beam)
        readings = {}
        for watch in self._watches:
            watch.beam = watch.latest
            if watch.fault:  # readings among switching are then of no use
                readings[watch.er] = middle_of(await self._measure(slots, watch, play([beam] * _PATIENT_READINGS)))
                continue
            readings[watch.er] = watch.beam.lit.reading
            if watch.beam.verdict == "silent":
                watch.doubt(finding("no_beam"))
            if watch.beam.lit.reading.saturated:
                watch.doubt(finding("saturated"))
        if not self._target.fault:
            await self._estimate_beam(slots, beam)
        return {er: Arrived(reading) for er, reading in readings.items()}

    async def read_schedule(self, slots: Slots, schedule: Schedule) -> dict[int, Arrived]:
        shares, patterns = zip(*patterns_of(schedule), strict=True)
        read = await slots.measure({er: play(patterns * ROUNDS) for er in self._meters}, "check", self._meters)
        beams = [
            {er: middle_of(own[index :: len(patterns)]) for er, own in read.items()} for index in range(len(patterns))
        ]
        self._unlit = [watch for watch in self._watches if _is_unlit(watch, schedule)]
        await self._check_each_on_its_beam(slots, patterns, beams)
        least_seen = await self._least_seen(slots, beams[0])
        score = await slots.compute(
            partial(Score, goal_of(self._spec), self._spec.receivers, schedule.channels, schedule.beyond_a_null)
        )
        noises = {watch.er: watch.latest.noise for watch in self._watches}
        self._schedule = ScheduleEstimate(self._spec, schedule, score, beams, noises, least_seen, self.power_kinds)
        arrived = {}
        for watch in self._watches:
            watch.beam = watch.latest
            reading = weighted_mean([(share, beam[watch.er]) for share, beam in zip(shares, beams, strict=True)])
            arrived[watch.er] = Arrived(reading)
            if reading.saturated:
                watch.doubt(finding("saturated"))
        return arrived

    async def after_scan(self, slots: Slots) -> None:
        await self._check_again(slots)

    async def after_hold(self, slots: Slots) -> None:
        target = self._target
        await self._check_again(slots)
        if self._schedule:
            self._schedule.after_hold()
        if self._beam.holds and not target.fault:
            await self._measure(slots, target, self._beam.after_hold(target.latest, target.look))

    async def at_end(self, slots: Slots) -> None:
        for watch in self._watches:
            if watch.unheard_at_first and not watch.fault:
                await self._require_still_unheard(slots, watch, watch.unheard_at_first)
            if not watch.fault and (stuck := watch.stuck()):
                await self._fail(slots, watch, stuck)
        is_misled = any(watch.fault for watch in self._watches if watch.role != "recorded")
        if is_misled:
            self._beam.withdraw()
            self._schedule = None
        self.vouches_for_energy = not any(watch.fault for watch in self._watches if watch.er == HUB)
        self.efficiency = self._beam.value
        self.training_factor = self._beam.training_factor
        if self._schedule:
            self.efficiency = self._schedule.value
            self.turns_power_w = self._schedule.turns_power_w
            self.null_db = self._schedule.null_db

    def hold_efficiency(self, held: Totals) -> float | None:
        if self._schedule:
            served = [watch for watch in self._watches if watch.role == "served"]
            is_doubted = any(watch.doubts_the_hold or "interference" in watch.doubts for watch in served)
            return None if is_doubted else self._schedule.hold_efficiency()
        return super().hold_efficiency(held) if self._beam.holds else None

    def arrival(self, et: int) -> tuple[float | None, None]:
        if self._target.er != HUB or self.power_kinds[HUB] != "rf":  # a relative level is no power
            return None, None
        return self._beam.alone.get(et), None

    def doubts(self) -> list[Finding]:
        found = []
        for watch in self._watches:
            own = watch.doubts | self._beam.doubts if watch is self._target else watch.doubts
            found += [(watch.er, doubt) for doubt in ([watch.fault] if watch.fault else own.values())]
        if not self._schedule:
            return self.named(found)
        doubts = self.named([*found, *self._schedule.doubts()])
        if unheard := self._schedule.unheard_ets():
            doubts.append(finding("unheard_et", ets=unheard))
        return doubts

    def _note_held(self, readings: Readings, router: Router) -> None:
        """The target of an ordinary protocol has its efficiency to judge its hold by."""
        if self._schedule:
            self._schedule.note_held(readings)
        watches = [watch for watch in self._watches if self._schedule or watch is not self._target]
        if watches:
            beam = tuple(action.phase if action.on else None for action in router.outputs.values())
            for watch in watches:
                watch.note_held(readings[watch.er], beam)

    async def _least_seen(self, slots: Slots, beam: Readings) -> dict[int, float]:
        """A meter that rests at one value in the dark hides its noise, and so vouches only for what it has read."""
        plays = {er: play([stimulus.DARK] * _DARK_READINGS) for er in self._probe_levels}
        least = {}
        for er, darks in (await slots.measure(plays, "check", self._meters)).items():
            highest = sorted(reading.level for reading in darks)[-2]  # the very highest may be a burst
            least[er] = highest
            if len({reading.raw for reading in darks}) == 1 and not darks[0].below_floor:
                seen = [*self._probe_levels[er], beam[er].level]
                least[er] = min((level for level in seen if level > highest), default=highest)
        return least

    async def _estimate_beam(self, slots: Slots, beam: Pattern) -> None:
        target = self._target
        if target.beam.lit.reading.saturated:
            self._beam.slots = None
        elif self._estimates_beam:
            await self._measure(slots, target, self._beam.of_beam(beam, target.beam, target.look))
        if self._beam.saw_outliers:  # bursts, or a meter that is stale now and then, or has been since the check
            await self._check(slots, [target], beam, LONG)
        held = self._beam.slots
        if held and target.bursts:
            held.expect_bursts(target.bursts)
        if held and self._spec.settings.maintain == "none":
            held.expect_no_change()

    async def _check_each_on_its_beam(
        self, slots: Slots, patterns: Sequence[Pattern], beams: Sequence[Readings]
    ) -> None:
        def strongest(watch: MeterWatch) -> int:
            return max(range(len(beams)), key=lambda index: beams[index][watch.er].level)

        for index, pattern in enumerate(patterns):
            await self._check(slots, [watch for watch in self._lit() if strongest(watch) == index], pattern)
        await self._check_unlit(slots)

    async def _check_again(self, slots: Slots) -> None:
        """On one ET, if the meter hears it, as a beam may have drifted into a null."""
        strongest = self._beam.strongest
        steadiest = stimulus.solo(strongest) if strongest else dict.fromkeys(slots.router.ets_on(), 0.0)
        await self._check(slots, self._lit(), steadiest)
        await self._check_unlit(slots)

    async def _check_unlit(self, slots: Slots) -> None:
        """A null and a dead meter read alike, so these need another beam."""
        await self._check(slots, self._unlit, stimulus.random_beams(self._spec.roster, 1)[0])

    def _lit(self) -> list[MeterWatch]:
        return [watch for watch in self._watches if watch not in self._unlit]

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
        responses = await slots.measure(measurings, stage, self._meters)
        for watch in watches:
            following = follow_up(responses[watch.er], pattern, self._spec.roster, watch.meter)
            check = await self._measure(slots, watch, following, stage)
            if check.heard_nothing and stage == "survey":
                watch.latest = check.response
                watch.unheard_at_first = pattern
            elif fault := watch.accept(check):
                await self._fail(slots, watch, fault)

    async def _require_still_unheard(self, slots: Slots, watch: MeterWatch, probe: Pattern) -> None:
        """A meter that heard nothing at first because the bench is weak hears as little now."""
        await slots.router.reset()
        again = await self._measure(slots, watch, measurements.response(probe, watch.meter, Look((GLANCE,), rounds=1)))
        if again.verdict == "follows" and again.step > _LEAST_AWAKENING * watch.beam.step:
            await self._fail(slots, watch, finding("lapse"))

    async def _fail(self, slots: Slots, watch: MeterWatch, fault: Finding) -> None:
        await slots.router.verify()  # a changed radio would be the better explanation
        watch.found(fault)
        if not watch.keeps:
            raise CheckError(self.named([(watch.er, fault)])[0])

    async def _measure(self, slots: Slots, watch: MeterWatch, measuring: Measuring[T], stage: Stage = "check") -> T:
        return (await slots.measure({watch.er: measuring}, stage, self._meters))[watch.er]


def _is_unlit(watch: MeterWatch, schedule: Schedule) -> bool:
    if watch.role != "served":
        return watch.role == "protected"
    return max(predicted_w(schedule, watch.er)) < _LEAST_LIT * incoherent_w(schedule.channels[watch.er])
