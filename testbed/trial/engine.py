"""One trial, from the start signal to its record."""

import cmath
import math
from collections.abc import Callable

import msgspec

from testbed.errors import BenchError
from testbed.protocols import sounding
from testbed.protocols.events import Action, RandomStart, Steer, wrap
from testbed.protocols.holds import watching
from testbed.protocols.holds.track import LOST_BELOW, track
from testbed.protocols.protocol import Step, Steps, Training
from testbed.protocols.ranking import find_strongest
from testbed.protocols.receivers import HUB, Role, Schedule
from testbed.trial.link import Link, Truth
from testbed.trial.observers.observer import Arrived, Observer
from testbed.trial.observers.score import patterns_of, refusal_of_meters
from testbed.trial.places import Place
from testbed.trial.protocols import ORACLE, PROTOCOLS
from testbed.trial.records import BeamRecord, ErRecord, EtRecord, SlotRecord, Stage, TrialResult, TrialSpec
from testbed.trial.slots import Slots, Totals

MAX_TRAINING_SLOTS = 100_000_000
_RETRAIN_BELOW = 0.8
_FOCUS_READINGS = 5


class Trial:
    """Give `truth` on a simulated air, for its clock, its bit errors and the oracle."""

    def __init__(
        self,
        spec: TrialSpec,
        link: Link,
        observer: Observer,
        record: Callable[[SlotRecord], None],
        truth: Truth | None = None,
    ) -> None:
        if spec.settings.protocol == ORACLE and truth is None:
            raise BenchError("the protocol 'optimal' is an oracle, and hardware has no truth to give it")
        if refusal := refusal_of_meters(spec, observer.power_kinds):
            raise BenchError(refusal)
        self._spec = spec
        self._link = link
        self._observer = observer
        self._truth = truth
        self._protocol = PROTOCOLS[spec.settings.protocol]
        self._training = Training(
            spec.settings.protocol,
            msgspec.convert(spec.protocol_settings, self._protocol.settings),
            spec.roster,
            spec.seed_of("coins"),
            spec.receivers,
            frozenset(er for er, power_kind in observer.power_kinds.items() if power_kind == "dc"),
        )
        self.slots = Slots(link, self._training, observer, record, truth)
        self._router = self.slots.router
        self._retrains = 0

    async def run(self) -> TrialResult:
        observer = self._observer
        await self._begin()
        await observer.before_training(self.slots)
        training = await self._train()
        trained = dict(self._router.outputs)
        schedule = self._training.schedule
        arrived = await (observer.read_schedule(self.slots, schedule) if schedule else observer.read_beam(self.slots))
        hub = arrived[HUB]
        self.slots.count_flags(hub.reading)
        await self._scan(schedule)
        held = await self._hold(after=training)
        left_on_deg = await self._end()
        receivers = [self._er_record(each.id, each.role, arrived[each.id], held) for each in self._spec.receivers]
        own = self._er_record(HUB, "recorded", hub, held)
        has_energy = observer.vouches_for_energy and observer.arrived_w(hub.reading) is not None
        return TrialResult(
            slots=training.slots,
            feedback_bits=training.feedback_bits,
            training_s=training.seconds,
            power_w=own.power_w,
            raw=own.raw,
            efficiency=observer.efficiency,
            hold_efficiency=observer.hold_efficiency(held),
            hold_power_w=own.hold_power_w,
            hold_feedback_bits=held.feedback_bits,
            retrains=self._retrains,
            saturated_slots=self.slots.saturated,
            floor_slots=self.slots.below_floor,
            outputs=[self._record_of(et, action) for et, action in trained.items()],
            left_on_deg=left_on_deg,
            doubts=observer.doubts(),
            training_factor=observer.training_factor,
            true_rf_w=own.true_rf_w,
            true_power_w=own.true_power_w,
            true_hold_power_w=own.true_hold_power_w,
            train_energy_j=training.energy_j if has_energy else None,
            hold_energy_j=held.energy_j if has_energy and held.slots else None,
            energy_j=self.slots.energy_j if has_energy else None,
            hold_s=held.seconds if held.slots else None,
            null_db=max((each.null_db for each in receivers if each.null_db is not None), default=None),
            receivers=receivers,
            beams=_beam_records(schedule, trained) if schedule else [],
        )

    async def _begin(self) -> None:
        if self._spec.keep_on:  # the last training, or the user, may have left ETs on
            await self._router.reset()
        await self._move_to_focus()

    async def _train(self) -> Totals:
        spec = self._spec
        if spec.random_start:
            seed = spec.seed_of("start")
            await self._router.deliver(Step(RandomStart(seed), spec.roster))
        totals = await self.slots.drive(self._training_steps(), "train", MAX_TRAINING_SLOTS)
        if totals.slots == MAX_TRAINING_SLOTS:
            raise BenchError(f"training did not end within {MAX_TRAINING_SLOTS:,} slots")
        return totals

    async def _scan(self, schedule: Schedule | None) -> None:
        """The focus is read before and after, since a beam that decays meanwhile distorts the map."""
        grid = self._spec.scan
        focus = self._spec.setup.position_m
        if not grid or not focus:
            return
        at_focus: list[tuple[Stage, Place]] = [("focus", focus)] * _FOCUS_READINGS
        on_grid: list[tuple[Stage, Place]] = [("scan", place) for place in grid.path(focus)]
        here = focus
        for stage, place in (*at_focus, *on_grid, *at_focus):
            if place != here:
                await self._move_in_scan(place)
                here = place
            if schedule and len(schedule.beams) > 1:
                readings = await self.slots.read_turns(patterns_of(schedule), stage, place)
            else:
                readings = await self.slots.read_aside(stage, place)
            self.slots.count_flags(readings[HUB])
        await self._observer.after_scan(self.slots)

    async def _hold(self, after: Totals) -> Totals:
        if not self._spec.settings.hold_slots:
            return Totals()
        if self._truth:
            self._truth.holding = True
        totals = await self.slots.drive(self._hold_steps(), "hold", self._spec.settings.hold_slots, after.slots)
        if self._truth:
            self._truth.holding = False
        await self._observer.after_hold(self.slots)
        return totals

    async def _end(self) -> dict[int, float]:
        """Returns the phases of the ETs that are left on, in degrees."""
        router = self._router
        left_on = {et: router.outputs[et].phase for et in router.ets_on()} if self._spec.keep_on else {}
        await self._observer.at_end(self.slots)
        await self._move_to_focus()  # an alarm or a restart meanwhile shows now
        await router.reset()  # every ET must answer, so a trial that one left unnoticed is never taken for complete
        for et, phase in left_on.items():
            await router.deliver(Step(Steer(phase), [et]))
        return {et: math.degrees(phase) for et, phase in left_on.items()}

    async def _move_to_focus(self) -> None:
        if focus := self._spec.setup.position_m:
            await self._link.move(focus)

    async def _move_in_scan(self, place: Place) -> None:
        muted = self._router.ets_on() if self._link.moves_by_hand else []  # nobody is to stand in the beam
        await self._router.switch(False, muted)
        await self._link.move(place)
        await self._router.switch(True, muted)

    def _training_steps(self) -> Steps:
        roster = self._spec.roster
        strongest = self._spec.settings.strongest
        if strongest and strongest < len(roster):
            self._training.roster = yield from find_strongest(roster, strongest)
        yield from self._protocol.receiver(self._training)
        if self._spec.settings.protocol == ORACLE and self._truth:
            yield from self._steer_by(self._truth.ers[self._spec.target].arrivals())

    def _steer_by(self, arrivals: dict[int, complex]) -> Steps:
        first = cmath.phase(arrivals[self._training.roster[0]])
        for et in self._training.roster:
            phase = self._router.outputs[et].phase + first - cmath.phase(arrivals[et])
            yield Step(Steer(wrap(phase)), [et])

    def _hold_steps(self) -> Steps:
        settings = self._spec.settings
        retrain_below = (settings.retrain_below or _RETRAIN_BELOW) if settings.maintain == "retrain" else None
        while True:
            if settings.maintain == "track":
                yield from track(self._training, settings.retrain_below or LOST_BELOW)
            elif self._training.schedule:
                yield from sounding.hold(self._training, retrain_below)
            elif retrain_below:
                yield from watching.watch_until_below(retrain_below)
            else:
                yield from watching.watch()
            self._retrains += 1
            yield from self._training_steps()

    def _record_of(self, et: int, action: Action) -> EtRecord:
        alone_w, arrival_deg = self._observer.arrival(et)
        return EtRecord(et, action.on, math.degrees(action.phase), alone_w, arrival_deg)

    def _er_record(self, er: int, role: Role, arrived: Arrived, held: Totals) -> ErRecord:
        reading = arrived.reading
        has_hold_power = held.slots and reading.power_w is not None
        return ErRecord(
            er,
            role,
            power_w=reading.power_w,
            true_rf_w=arrived.true_rf_w,
            true_power_w=arrived.true_power_w,
            raw=reading.raw,
            power_kind=self._observer.power_kinds[er],
            hold_power_w=held.power_sums_w[er] / held.slots if has_hold_power else None,
            true_hold_power_w=held.true_power_sums_w[er] / held.slots if held.slots and self._truth else None,
            turns_power_w=self._observer.turns_power_w.get(er),
            null_db=self._observer.null_db.get(er),
        )


def _beam_records(schedule: Schedule, trained: dict[int, Action]) -> list[BeamRecord]:
    """As the ETs transmit them, with their random start."""
    return [
        BeamRecord(share, {et: math.degrees(wrap(trained[et].phase + turn)) for et, turn in pattern.items()})
        for share, pattern in patterns_of(schedule)
    ]
