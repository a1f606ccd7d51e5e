"""One trial from start signal to record: training, a reading of the beam, a scan, then the hold."""

import cmath
import math
from collections import deque
from collections.abc import Callable
from statistics import median_low

import msgspec

from testbed.devices.meters.reading import Reading
from testbed.devices.meters.scale import Quantity
from testbed.errors import BenchError
from testbed.training import hold
from testbed.training.events import Reset, Scatter, Steer, wrap
from testbed.training.protocol import READ, Step, Steps, Training, derive_seed
from testbed.training.ranking import find_strongest
from testbed.training.track import LOST_BELOW, track
from testbed.trial.checks import Checks
from testbed.trial.link import Link, Router, Truth
from testbed.trial.places import Grid, Place
from testbed.trial.protocols import ORACLE, PROTOCOLS
from testbed.trial.records import EtRecord, SlotRecord, Stage, TrialResult, TrialSpec

MAX_TRAINING_SLOTS = 100_000_000
_MAX_STEPS_WITHOUT_READING = 100_000
_RETRAIN_BELOW = 0.8
_FOCUS_READINGS = 5


class Trial:
    """Give `truth` on a simulated air. With none, the trial checks the `meter`, of which it needs quantity and unit.

    A `wary` trial checks at length.
    """

    def __init__(
        self,
        spec: TrialSpec,
        link: Link,
        record: Callable[[SlotRecord], None],
        *,
        truth: Truth | None = None,
        meter: tuple[Quantity, str] = ("rf", "W"),
        wary: bool = False,
    ) -> None:
        if spec.settings.protocol == ORACLE and truth is None:
            raise BenchError("the protocol 'optimal' is an oracle, and hardware has no truth to give it")
        self._spec, self._link, self._record = spec, link, record
        self._truth = truth
        self._protocol = PROTOCOLS[spec.settings.protocol]
        self._training = Training(
            spec.settings.protocol,
            msgspec.convert(spec.protocol_settings, self._protocol.settings),
            spec.roster,
            derive_seed("coins", spec.settings.seed, spec.trial),
        )
        self._router = Router(link, spec.roster, truth.garble if truth and truth.garbles else None)
        self._began = link.now()
        self._start_seed = derive_seed("start", spec.settings.seed, spec.trial) if spec.random_start else 0
        self._checks = None if truth else Checks(self._router, self._read_aside, *meter, wary, self._start_seed)
        self.readings = self._aside = self._saturated = self._below_floor = self._retrains = 0
        self._efficiency_sum: float | None = 0.0
        self._power_sum = 0.0
        self._waits_s: deque[float] = deque(maxlen=5)

    async def run(self) -> TrialResult:
        checks, router = self._checks, self._router
        if self._spec.keep_on:  # the last training, or the user, may have left ETs on
            await router.deliver(Step(Reset(), self._spec.roster))
        if focus := self._spec.setup.position_m:
            await self._link.move(focus)
        if checks:
            await checks.before_training()
        if self._start_seed:
            await router.deliver(Step(Scatter(self._start_seed), self._spec.roster))
        training_began, bits_before = self._link.now(), router.feedback_bits
        slots = await self._drive(self._train(), "train")
        if slots == MAX_TRAINING_SLOTS:
            raise BenchError(f"training did not end within {MAX_TRAINING_SLOTS:,} slots")
        training_s = self._link.now() - training_began
        feedback_bits, outputs = router.feedback_bits - bits_before, self._outputs()
        true_efficiency = self._truth.efficiency() if self._truth else None
        self._aside = 0
        check = await (checks.read_beam() if checks else self._read_aside("check"))
        self._count_flags(check)
        if self._truth and self._training.timed:  # only a slot brings the ETs that were muted up to date
            true_efficiency = self._truth.slot_efficiency
        efficiency = checks.estimate.efficiency(check) if checks else true_efficiency
        if focus and self._spec.scan:
            await self._scan(self._spec.scan, focus)
        hold_slots, bits_before = self._spec.settings.hold_slots, router.feedback_bits
        if self._truth:
            self._truth.holding = True
        await self._drive(self._hold(), "hold", limit=hold_slots, counted=slots)
        if self._truth:
            self._truth.holding = False
        hold_bits, hold_sum = router.feedback_bits - bits_before, self._efficiency_sum
        left_on = {et: action.phase for et, action in router.outputs.items() if action.on and self._spec.keep_on}
        if checks:
            if hold_slots:
                await checks.read_beam()
            await checks.at_end()
        if focus:  # an alarm or a restart meanwhile shows now
            await self._link.move(focus)
        # Every ET must answer this, so a trial that one left unnoticed is never taken for complete.
        await router.deliver(Step(Reset(), self._spec.roster))
        for et, phase in left_on.items():
            await router.deliver(Step(Steer(phase), [et]))
        return TrialResult(
            slots=slots,
            feedback_bits=feedback_bits,
            training_s=training_s,
            power_w=check.power_w,
            raw=check.raw,
            efficiency=efficiency,
            hold_efficiency=hold_sum / hold_slots if hold_slots and hold_sum is not None else None,
            hold_power_w=self._power_sum / hold_slots if hold_slots and check.power_w is not None else None,
            hold_feedback_bits=hold_bits,
            retrains=self._retrains,
            saturated_slots=self._saturated,
            floor_slots=self._below_floor,
            outputs=outputs,
            left_on_deg={et: math.degrees(phase) for et, phase in left_on.items()},
        )

    async def _drive(self, steps: Steps, stage: Stage, limit: int = MAX_TRAINING_SLOTS, counted: int = 0) -> int:
        """Carries out steps until they end or `limit` slots are read. Returns the slots read."""
        deliver, link = self._router.deliver, self._link
        self._efficiency_sum = self._power_sum = 0.0
        slots = unread = 0
        level: float | None = None
        while slots < limit:
            try:
                step = next(steps) if level is None else steps.send(level)
            except StopIteration:
                break
            if not step.read:
                await deliver(step)
                level, unread = None, unread + 1
                if unread > _MAX_STEPS_WITHOUT_READING:
                    raise BenchError("the protocol keeps sending without ever reading the meter")
                continue
            if self._training.timed:
                reading = await self._read_timed(step)
            else:
                await deliver(step)
                reading = await link.read()
            level, slots, unread = reading.level, slots + 1, 0
            efficiency = self._note(reading, stage, counted + slots)
            total = self._efficiency_sum
            self._efficiency_sum = None if efficiency is None or total is None else total + efficiency
            self._power_sum += reading.power_w or 0.0
            if reading.flags:
                self._count_flags(reading)
        return slots

    async def _scan(self, grid: Grid, focus: Place) -> None:
        """The focus is read before and after, since a beam that decays meanwhile distorts the map."""
        beam = [et for et, action in self._router.outputs.items() if action.on and self._link.moves_by_hand]
        stops: list[tuple[Stage, int, Place]] = [("scan", n, place) for n, place in enumerate(grid.path(focus), 1)]
        at_focus: list[tuple[Stage, int, Place]] = [("focus", n + 1, focus) for n in range(2 * _FOCUS_READINGS)]
        here = focus
        for stage, number, place in (*at_focus[:_FOCUS_READINGS], *stops, *at_focus[_FOCUS_READINGS:]):
            if place != here:
                await self._router.switch(False, beam)  # nobody is to stand in the beam
                await self._link.move(here := place)
                await self._router.switch(True, beam)
            reading = await (self._read_timed(READ) if self._training.timed else self._link.read())
            self._count_flags(reading)
            self._note(reading, stage, number, place)
        if self._checks:
            await self._checks.read_beam()

    async def _read_timed(self, step: Step) -> Reading:
        """ETs that turn their phases are told when the reading is expected, going by the last few."""
        began = self._clock_s()
        await self._router.deliver(step, began + median_low(self._waits_s or [0.0]))
        reading = await self._link.read()
        training = self._training
        training.time_s = self._clock_s()
        self._waits_s.append(training.time_s - began)
        training.slot_s = max(median_low(self._waits_s), 1e-6)
        return reading

    def _clock_s(self) -> float:
        """Simulated carriers turn by simulated time."""
        return self._truth.clock_s if self._truth else self._link.now() - self._began

    async def _read_aside(self, stage: Stage) -> Reading:
        reading = await (self._read_timed(READ) if self._training.timed else self._link.read())
        self._aside += 1
        self._note(reading, stage, self._aside)
        return reading

    def _note(self, reading: Reading, stage: Stage, slot: int, place: Place | None = None) -> float | None:
        """Records a reading, and returns its efficiency."""
        truth, checks = self._truth, self._checks
        efficiency = truth.slot_efficiency if truth else checks.note(reading) if checks else None
        if stage == "scan":  # the optimum is that of the focus
            efficiency = None
        time_s = self._link.now() - self._began
        self.readings += 1
        self._record(SlotRecord(stage, slot, time_s, reading.power_w, reading.raw, reading.flags, efficiency, place))
        return efficiency

    def _count_flags(self, reading: Reading) -> None:
        self._saturated += reading.saturated
        self._below_floor += reading.below_floor

    def _train(self) -> Steps:
        roster, strongest = self._spec.roster, self._spec.settings.strongest
        if strongest and strongest < len(roster):
            self._training.roster = yield from find_strongest(roster, strongest)
        yield from self._protocol.receiver(self._training)
        if self._spec.settings.protocol == ORACLE and self._truth:
            arrivals = self._truth.arrivals()
            first = cmath.phase(arrivals[self._training.roster[0]])
            for et in self._training.roster:
                yield Step(Steer(wrap(self._router.outputs[et].phase + first - cmath.phase(arrivals[et]))), [et])

    def _hold(self) -> Steps:
        settings = self._spec.settings
        while True:
            if settings.maintain == "retrain":
                yield from hold.watch_until_below(settings.retrain_below or _RETRAIN_BELOW)
            elif settings.maintain == "track":
                yield from track(self._training, settings.retrain_below or LOST_BELOW)
            else:
                yield from hold.watch()
            self._retrains += 1
            yield from self._train()

    def _outputs(self) -> list[EtRecord]:
        arrivals = self._truth.arrivals() if self._truth else {}
        records = []
        for et, action in self._router.outputs.items():
            alone_w, arrival_deg = self._checks.alone_w(et) if self._checks else None, None
            if action.on and et in arrivals:
                alone_w, arrival_deg = abs(arrivals[et]) ** 2, math.degrees(cmath.phase(arrivals[et]))
            records.append(EtRecord(et, action.on, math.degrees(action.phase), alone_w, arrival_deg))
        return records
