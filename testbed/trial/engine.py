"""One trial from start signal to record: training, a check reading, then the hold."""

import cmath
import math
from collections.abc import Callable

import msgspec

from testbed.devices.meters.reading import Reading
from testbed.errors import BenchError
from testbed.training import hold
from testbed.training.events import Reset, Steer, wrap
from testbed.training.protocol import READ, Step, Steps, Training, derive_seed
from testbed.training.ranking import find_strongest, solo_levels
from testbed.training.track import LOST_BELOW, track
from testbed.trial.link import Link, Router, Truth
from testbed.trial.protocols import ORACLE, PROTOCOLS
from testbed.trial.records import EtRecord, SlotRecord, Stage, TrialResult, TrialSpec

MAX_TRAINING_SLOTS = 100_000_000
_MAX_STEPS_WITHOUT_READING = 100_000
_DARK_READINGS = 3
_CLEAR_OF_DARK = 3.0  # an ET alone must read this many times the dark level to count as measured
_RETRAIN_BELOW = 0.8


class Trial:
    """Give `truth` on a simulated air, or `estimate` for a real meter that is linear in RF power."""

    def __init__(
        self,
        spec: TrialSpec,
        link: Link,
        record: Callable[[SlotRecord], None],
        *,
        truth: Truth | None = None,
        estimate: bool = False,
    ) -> None:
        if spec.settings.protocol == ORACLE and truth is None:
            raise BenchError("the protocol 'optimal' is an oracle, and hardware has no truth to give it")
        self._spec, self._link, self._record = spec, link, record
        self._truth, self._estimate = truth, estimate
        self._protocol = PROTOCOLS[spec.settings.protocol]
        self._training = Training(
            spec.settings.protocol,
            msgspec.convert(spec.protocol_settings, self._protocol.settings),
            spec.roster,
            derive_seed("coins", spec.settings.seed, spec.trial),
        )
        self._router = Router(link, spec.roster, truth.garble if truth else None)
        self._began = link.now()
        self._optimum: float | None = None
        self._alone_w: dict[int, float | None] = {}
        self._last = Reading(0.0, None, 0.0)
        self.readings = self._saturated = self._below_floor = self._retrains = 0
        self._efficiency_sum = self._power_sum = 0.0

    async def run(self) -> TrialResult:
        if self._estimate:
            await self._drive(self._survey(), "survey")
            self._router.feedback_bits = 0
        training_began = self._link.now()
        slots = await self._drive(self._train(), "train")
        if slots == MAX_TRAINING_SLOTS:
            raise BenchError(f"training did not end within {MAX_TRAINING_SLOTS:,} slots")
        training_s = self._link.now() - training_began
        feedback_bits, outputs = self._router.feedback_bits, self._outputs()
        true_efficiency = self._truth.efficiency() if self._truth else None
        await self._drive(hold.watch(), "check", limit=1)
        check = self._last
        hold_slots = self._spec.settings.hold_slots
        await self._drive(self._hold(), "hold", limit=hold_slots, counted=slots)
        # Every ET must answer this, so a trial that one left unnoticed is never taken for complete.
        await self._router.deliver(Step(Reset(), self._spec.roster))
        efficiency = true_efficiency if self._truth else self._efficiency(check)
        return TrialResult(
            slots=slots,
            feedback_bits=feedback_bits,
            training_s=training_s,
            power_w=check.power_w,
            raw=check.raw,
            efficiency=efficiency,
            hold_efficiency=self._efficiency_sum / hold_slots if hold_slots and efficiency is not None else None,
            hold_power_w=self._power_sum / hold_slots if hold_slots and check.power_w is not None else None,
            hold_feedback_bits=self._router.feedback_bits - feedback_bits,
            retrains=self._retrains,
            saturated_slots=self._saturated,
            floor_slots=self._below_floor,
            outputs=outputs,
        )

    async def _drive(self, steps: Steps, stage: Stage, limit: int = MAX_TRAINING_SLOTS, counted: int = 0) -> int:
        """Carries out steps until they end or `limit` slots are read. Returns the slots read."""
        deliver, link, record = self._router.deliver, self._link, self._record
        self._efficiency_sum = self._power_sum = 0.0
        slots = unread = 0
        level: float | None = None
        while slots < limit:
            try:
                step = next(steps) if level is None else steps.send(level)
            except StopIteration:
                break
            await deliver(step)
            if not step.read:
                level, unread = None, unread + 1
                if unread > _MAX_STEPS_WITHOUT_READING:
                    raise BenchError("the protocol keeps sending without ever reading the meter")
                continue
            reading = self._last = await link.read()
            level, slots, unread = reading.level, slots + 1, 0
            self.readings += 1
            efficiency = self._efficiency(reading)
            self._efficiency_sum += efficiency or 0.0
            self._power_sum += reading.power_w or 0.0
            if reading.flags and stage != "survey":
                self._saturated += reading.saturated
                self._below_floor += reading.below_floor
            time_s = link.now() - self._began
            record(SlotRecord(stage, counted + slots, time_s, reading.power_w, reading.raw, reading.flags, efficiency))
        return slots

    def _efficiency(self, reading: Reading) -> float | None:
        if self._truth:
            return self._truth.slot_efficiency
        return reading.level / self._optimum if self._optimum else None

    def _survey(self) -> Steps:
        """Estimates the optimum from each ET's power alone, unless one of them is lost in the floor."""
        dark = 0.0
        for _ in range(_DARK_READINGS):
            dark = max(dark, (yield READ))
        amplitudes = []
        for et in self._spec.roster:
            level = (yield from solo_levels([et]))[et]
            if level > _CLEAR_OF_DARK * dark and not self._last.flags:
                amplitudes.append(math.sqrt(level))
                self._alone_w[et] = self._last.power_w
        if len(amplitudes) == len(self._spec.roster):
            self._optimum = sum(amplitudes) ** 2

    def _train(self) -> Steps:
        roster, strongest = self._spec.roster, self._spec.settings.strongest
        if strongest and strongest < len(roster):
            self._training.roster = yield from find_strongest(roster, strongest)
        yield from self._protocol.receiver(self._training)
        if self._spec.settings.protocol == ORACLE and self._truth:
            arrivals = self._truth.arrivals()
            first = cmath.phase(arrivals[self._training.roster[0]])
            for et in self._training.roster:
                yield Step(Steer(wrap(first - cmath.phase(arrivals[et]))), [et])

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
            alone_w, arrival_deg = self._alone_w.get(et), None
            if action.on and et in arrivals:
                alone_w, arrival_deg = abs(arrivals[et]) ** 2, math.degrees(cmath.phase(arrivals[et]))
            records.append(EtRecord(et, action.on, math.degrees(action.phase), alone_w, arrival_deg))
        return records
