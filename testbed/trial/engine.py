"""One trial, from the start signal to its record."""

import cmath
import math
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from testbed.errors import BenchError
from testbed.protocols.events import Action, RandomStart, Steer
from testbed.protocols.holds.usual import usual_hold
from testbed.protocols.notes import Notes
from testbed.protocols.phases import wrap
from testbed.protocols.protocol import Training, TrialState, refusal_of
from testbed.protocols.ranking import find_strongest
from testbed.protocols.receivers import Schedule
from testbed.protocols.steps import Step, Steps, amplitude_of
from testbed.results.columns import TAKEN
from testbed.results.quantities import BeamRecord, EtRecord, Sent, SlotRecord, Stage, TrialResult
from testbed.trial.link import Link, Truth
from testbed.trial.observers.observer import Observer
from testbed.trial.places import Place
from testbed.trial.protocols import ORACLE, PROTOCOLS
from testbed.trial.records import TrialSpec
from testbed.trial.schedules import final_schedule
from testbed.trial.slots import Slots, Totals

MAX_TRAINING_SLOTS = 100_000_000
_FOCUS_READINGS = 5


class Trial:
    """Give `truth` on a simulated air, for its clock, its bit errors and the oracle.

    The trial and its observer each fill in their part of one result.
    """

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
        self._protocol = PROTOCOLS[spec.settings.protocol]
        taken = (TAKEN, spec.keys)
        self._state = TrialState(recorded=Notes(taken), traced=Notes(taken))
        power_kinds = {er: meter.power_kind for er, meter in observer.meters.items()}
        self._training = spec.training(self._protocol, power_kinds, self._state)
        if refusal := refusal_of(self._protocol, self._training):
            raise BenchError(refusal)
        self._spec = spec
        self._link = link
        self._observer = observer
        self._result = observer.result
        self._truth = truth
        self.slots = Slots(link, self._training, self._state, observer, record, truth)
        self._router = self.slots.router
        self._is_retraining = False

    async def run(self) -> TrialResult:
        await self._begin()
        self._note_training(await self._train("train"))
        schedule = self._trained_schedule()
        await self._read(schedule)
        await self._scan(schedule)
        await self._hold()
        await self._end()
        return self._result

    async def _begin(self) -> None:
        if self._spec.keep_on:  # the last training, or the user, may have left ETs on
            await self._router.reset()
        await self._move_to_focus()
        if darks_w := await self._observer.before_training(self.slots):
            self._training.ers = tuple(replace(er, dark_w=darks_w[er.id]) for er in self._training.ers)

    async def _train(self, stage: Stage) -> Totals:
        spec = self._spec
        if spec.random_start:
            await self._router.deliver(Step(RandomStart(spec.seed_of("start")), spec.roster))
        totals = await self.slots.drive(self._training_steps(), stage, MAX_TRAINING_SLOTS)
        if totals.slots == MAX_TRAINING_SLOTS:
            raise BenchError(f"training did not end within {MAX_TRAINING_SLOTS:,} slots")
        return totals

    def _note_training(self, totals: Totals) -> None:
        result = self._result
        result.slots = totals.slots
        result.feedback_bits = totals.feedback_bits
        result.training_s = totals.seconds
        result.recorded = self._state.recorded.take()
        for er, own in result.ers.items():
            own.train_energy_j = totals.ers[er].energy_j

    def _trained_schedule(self) -> Schedule:
        """The protocol's own, or else the beam that is on."""
        return self._training.schedule or Schedule([(1.0, self._training.weights)])

    async def _read(self, schedule: Schedule) -> None:
        result = self._result
        trained = dict(self._router.outputs)
        readings = await self._observer.read_schedule(self.slots, schedule)
        self.slots.count_flags(readings)
        for er, own in result.ers.items():
            own.power_w = readings[er].power_w
            own.raw = readings[er].raw
        for et, action in trained.items():
            arrival = self._observer.arrival(et, action.amplitude)
            result.outputs.append(EtRecord(et, action.on, math.degrees(action.phase), *arrival, action.amplitude))
        if self._training.schedule:
            for share, pattern in self._router.patterns_of(schedule):
                sent = {et: _as_sent(action, pattern.get(et, 0j)) for et, action in trained.items()}
                result.beams.append(BeamRecord(share, sent))

    async def _scan(self, schedule: Schedule) -> None:
        """The focus is read before and after, since a beam that decays meanwhile distorts the map."""
        grid = self._spec.scan
        focus = self._spec.setup.position_m
        if not grid or not focus:
            return
        at_focus: list[tuple[Stage, Place]] = [("focus", focus)] * _FOCUS_READINGS
        on_grid: list[tuple[Stage, Place]] = [("scan", place) for place in grid.path(focus)]
        beams = self._router.patterns_of(schedule)
        here = focus
        for stage, place in (*at_focus, *on_grid, *at_focus):
            if place != here:
                await self._move_in_scan(place)
                here = place
            await self.slots.read_place(beams, stage, place)
        await self._observer.after_scan(self.slots)

    async def _hold(self) -> None:
        if not self._spec.settings.hold_slots:
            return
        if self._truth:
            self._truth.holding = True
        totals = await self.slots.drive(self._hold_steps(), "hold", self._spec.settings.hold_slots, self._result.slots)
        if self._truth:
            self._truth.holding = False
        self._note_hold(totals)
        self._result.recorded |= self._state.recorded.take()
        if self._is_retraining and (self._spec.keep_on or self._observer.checks_the_beam):
            await self._router.reset()  # a probe is on, and what follows needs a complete beam
            await self._train("check")
        await self._observer.after_hold(self.slots)

    def _note_hold(self, totals: Totals) -> None:
        result = self._result
        result.hold_efficiency = totals.efficiency
        result.hold_feedback_bits = totals.feedback_bits
        result.hold_s = totals.seconds
        for er, own in result.ers.items():
            total = totals.ers[er]
            own.hold_energy_j = total.energy_j
            if own.power_w is not None:
                own.hold_power_w = total.power_sum_w / totals.slots
            if own.true_power_w is not None:
                own.true_hold_power_w = total.true_power_sum_w / totals.slots

    async def _end(self) -> None:
        result = self._result
        router = self._router
        result.saturated_slots = self.slots.saturated
        result.floor_slots = self.slots.below_floor
        for er, own in result.ers.items():
            own.energy_j = self.slots.energies_j[er]
        left_on = {et: router.outputs[et] for et in router.ets_on()} if self._spec.keep_on else {}
        await self._observer.conclude(self.slots)
        await self._move_to_focus()  # an alarm or a restart meanwhile shows now
        await router.reset()  # every ET must answer, so a trial that one left unnoticed is never taken for complete
        for et, action in left_on.items():
            await router.deliver(Step(Steer(action.phase, action.amplitude), [et]))
            result.left_on[et] = Sent(math.degrees(action.phase), action.amplitude)

    async def _move_to_focus(self) -> None:
        if focus := self._spec.setup.position_m:
            await self._link.move(focus)

    async def _move_in_scan(self, place: Place) -> None:
        muted = self._router.ets_on() if self._link.moves_by_hand else []  # nobody is to stand in the beam
        await self._router.switch(False, muted)
        await self._link.move(place)
        await self._router.switch(True, muted)

    def _training_steps(self) -> Steps:
        training = self._training
        training.schedule = None
        roster = self._spec.roster
        strongest = self._spec.settings.strongest
        if strongest and strongest < len(roster):
            training.roster = yield from find_strongest(roster, strongest)
        yield from _steps_of(self._protocol.receiver, training)
        training.schedule = final_schedule(training, was_steered_since=training.schedule is self._state.steered_after)
        if training.schedule:
            _, first_beam = training.schedule.beams[0]
            yield Step(None, weights=first_beam)
        if self._spec.settings.protocol == ORACLE and self._truth:
            yield from self._steer_by(self._truth.ers[self._spec.target].arrivals())

    def _steer_by(self, arrivals: dict[int, complex]) -> Steps:
        first = cmath.phase(arrivals[self._training.roster[0]])
        for et in self._training.roster:
            phase = self._router.outputs[et].own_phase + first - cmath.phase(arrivals[et])
            yield Step(Steer(wrap(phase)), [et])

    def _hold_steps(self) -> Steps:
        while True:
            yield from _steps_of(self._protocol.hold or usual_hold, self._training)
            yield from self._to_full_amplitude()
            self._result.retrains += 1
            self._is_retraining = True
            yield from self._training_steps()
            self._is_retraining = False

    def _to_full_amplitude(self) -> Steps:
        """As every training begins. An ET that was switched off would otherwise come back at its last amplitude."""
        weights = self._training.weights
        yield Step(None, weights={et: weight / abs(weight) for et, weight in weights.items() if weight})
        if muted := [et for et, weight in weights.items() if not weight]:
            yield Step(Steer(0.0, 0.0), muted)


def _steps_of(half: Callable[[Training], Steps], training: Training) -> Steps:
    steps = half(training)
    if not isinstance(steps, Iterable):
        raise TypeError(f"{getattr(half, '__name__', 'the protocol')} yields no steps; it must be a generator")
    return steps


def _as_sent(action: Action, weight: complex) -> Sent:
    """A pattern's weight as the ET transmits it, with its random start."""
    return Sent(math.degrees(wrap(action.phase + cmath.phase(weight))), amplitude_of(weight))
