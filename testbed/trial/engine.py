"""One trial, from the start signal to its record."""

import cmath
import math
from collections.abc import Callable

import msgspec

from testbed.errors import BenchError
from testbed.training import hold
from testbed.training.events import Action, Scatter, Steer, wrap
from testbed.training.protocol import Step, Steps, Training, derive_seed
from testbed.training.ranking import find_strongest
from testbed.training.track import LOST_BELOW, track
from testbed.trial.link import Link, Truth
from testbed.trial.observer import Observer
from testbed.trial.places import Place
from testbed.trial.protocols import ORACLE, PROTOCOLS
from testbed.trial.records import EtRecord, SlotRecord, Stage, TrialResult, TrialSpec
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
        self._spec = spec
        self._link = link
        self._observer = observer
        self._truth = truth
        self._protocol = PROTOCOLS[spec.settings.protocol]
        self._training = Training(
            spec.settings.protocol,
            msgspec.convert(spec.protocol_settings, self._protocol.settings),
            spec.roster,
            derive_seed("coins", spec.settings.seed, spec.trial),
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
        beam = await observer.read_beam(self.slots)
        self.slots.count_flags(beam)
        await self._scan()
        held = await self._hold(after=training)
        left_on_deg = await self._end()
        has_energy = observer.vouches_for_energy and observer.arrived_w(beam) is not None
        return TrialResult(
            slots=training.slots,
            feedback_bits=training.feedback_bits,
            training_s=training.seconds,
            power_w=beam.power_w,
            raw=beam.raw,
            efficiency=observer.efficiency,
            hold_efficiency=self._mean_efficiency(held),
            hold_power_w=held.power_sum_w / held.slots if held.slots and beam.power_w is not None else None,
            hold_feedback_bits=held.feedback_bits,
            retrains=self._retrains,
            saturated_slots=self.slots.saturated,
            floor_slots=self.slots.below_floor,
            outputs=[self._record_of(et, action) for et, action in trained.items()],
            left_on_deg=left_on_deg,
            doubts=observer.doubts(),
            training_factor=observer.training_factor,
            true_rf_w=observer.true_rf_w,
            true_power_w=observer.true_power_w,
            true_hold_power_w=held.true_power_sum_w / held.slots if held.slots and self._truth else None,
            train_energy_j=training.energy_j if has_energy else None,
            hold_energy_j=held.energy_j if has_energy and held.slots else None,
            energy_j=self.slots.energy_j if has_energy else None,
            hold_s=held.seconds if held.slots else None,
        )

    async def _begin(self) -> None:
        if self._spec.keep_on:  # the last training, or the user, may have left ETs on
            await self._router.reset()
        await self._move_to_focus()

    async def _train(self) -> Totals:
        spec = self._spec
        if spec.random_start:
            seed = derive_seed("start", spec.settings.seed, spec.trial)
            await self._router.deliver(Step(Scatter(seed), spec.roster))
        totals = await self.slots.drive(self._training_steps(), "train", MAX_TRAINING_SLOTS)
        if totals.slots == MAX_TRAINING_SLOTS:
            raise BenchError(f"training did not end within {MAX_TRAINING_SLOTS:,} slots")
        return totals

    async def _scan(self) -> None:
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
            reading = await self.slots.read_aside(stage, place)
            self.slots.count_flags(reading)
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
            yield from self._steer_by(self._truth.arrivals())

    def _steer_by(self, arrivals: dict[int, complex]) -> Steps:
        first = cmath.phase(arrivals[self._training.roster[0]])
        for et in self._training.roster:
            phase = self._router.outputs[et].phase + first - cmath.phase(arrivals[et])
            yield Step(Steer(wrap(phase)), [et])

    def _hold_steps(self) -> Steps:
        settings = self._spec.settings
        while True:
            if settings.maintain == "retrain":
                yield from hold.watch_until_below(settings.retrain_below or _RETRAIN_BELOW)
            elif settings.maintain == "track":
                yield from track(self._training, settings.retrain_below or LOST_BELOW)
            else:
                yield from hold.watch()
            self._retrains += 1
            yield from self._training_steps()

    def _record_of(self, et: int, action: Action) -> EtRecord:
        alone_w, arrival_deg = self._observer.arrival(et)
        return EtRecord(et, action.on, math.degrees(action.phase), alone_w, arrival_deg)

    def _mean_efficiency(self, held: Totals) -> float | None:
        if held.slots_with_efficiency and self._observer.vouches_for_hold:
            return held.efficiency_sum / held.slots_with_efficiency
        return None
