"""Carries out a protocol's steps and a measurement's patterns, and records every reading."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median_low
from typing import TypeVar

from testbed.devices.meters.reading import Reading
from testbed.errors import BenchError
from testbed.measure.meter import MeterKind
from testbed.measure.stimulus import Measuring
from testbed.training.protocol import READ, Step, Steps, Training
from testbed.trial.link import Link, Router, Truth
from testbed.trial.observer import Observer
from testbed.trial.places import Place
from testbed.trial.records import SlotRecord, Stage

T = TypeVar("T")

_MAX_STEPS_WITHOUT_READING = 100_000


@dataclass
class Totals:
    """Of the training, or of the hold."""

    slots: int = 0
    feedback_bits: int = 0
    seconds: float = 0.0
    power_sum_w: float = 0.0
    true_power_sum_w: float = 0.0
    energy_j: float | None = 0.0  # None if the power of any slot is unknown
    efficiency_sum: float = 0.0
    slots_with_efficiency: int = 0


class Slots:
    def __init__(
        self,
        link: Link,
        training: Training,
        observer: Observer,
        record: Callable[[SlotRecord], None],
        truth: Truth | None,
    ) -> None:
        self.router = Router(link, training.roster, truth.garble if truth and truth.garbles else None)
        self.readings = 0
        self.saturated = 0
        self.below_floor = 0
        self.energy_j: float | None = 0.0  # of the training and the hold
        self._link = link
        self._training = training
        self._observer = observer
        self._record = record
        self._truth = truth
        self._began = link.now()
        self._aside: dict[Stage, int] = {}
        self._waits_s: deque[float] = deque(maxlen=5)

    @property
    def is_timed(self) -> bool:
        return self._training.timed

    async def drive(self, steps: Steps, stage: Stage, limit: int, counted: int = 0) -> Totals:
        """Carries out steps until they end or `limit` slots are read. The slots are numbered on from `counted`."""
        totals = Totals()
        began_s = self._link.now()
        slot_began_s = self._clock_s()
        bits_before = self.router.feedback_bits
        level: float | None = None
        unread = 0
        while totals.slots < limit:
            try:
                step = next(steps) if level is None else steps.send(level)
            except StopIteration:
                break
            if not step.read:
                await self.router.deliver(step)
                level = None
                unread += 1
                if unread > _MAX_STEPS_WITHOUT_READING:
                    raise BenchError("the protocol keeps sending without ever reading the meter")
                continue
            reading = await self._read(step)
            level = reading.level
            unread = 0
            totals.slots += 1
            totals.power_sum_w += reading.power_w or 0.0
            if self._truth:
                totals.true_power_sum_w += self._truth.slot_power_w
            slot_ended_s = self._clock_s()
            self._add_energy(totals, self._observer.arrived_w(reading), slot_ended_s - slot_began_s)
            slot_began_s = slot_ended_s
            efficiency = self._note(reading, stage, counted + totals.slots, energy_j=self.energy_j)
            if efficiency is not None:
                totals.efficiency_sum += efficiency
                totals.slots_with_efficiency += 1
            if reading.flags:
                self.count_flags(reading)
        totals.seconds = self._link.now() - began_s
        totals.feedback_bits = self.router.feedback_bits - bits_before
        return totals

    async def measure(self, measuring: Measuring[T], stage: Stage, meter: MeterKind) -> T:
        """Afterwards every ET is as it was before."""
        try:
            pattern = next(measuring)
            while True:
                await self.router.show(pattern)
                reading = await self.read_aside(stage)
                pattern = measuring.send(meter.signed(reading))
        except StopIteration as end:
            result: T = end.value
        await self.router.release()
        return result

    async def read_aside(self, stage: Stage, place: Place | None = None) -> Reading:
        """A reading that is no slot of the training or the hold. Each stage counts its own."""
        reading = await self._read(READ)
        self._aside[stage] = self._aside.get(stage, 0) + 1
        self._note(reading, stage, self._aside[stage], place)
        return reading

    def count_flags(self, reading: Reading) -> None:
        self.saturated += reading.saturated
        self.below_floor += reading.below_floor

    def _add_energy(self, totals: Totals, power_w: float | None, seconds: float) -> None:
        if power_w is None:
            totals.energy_j = None
            self.energy_j = None
            return
        if totals.energy_j is not None:
            totals.energy_j += power_w * seconds
        if self.energy_j is not None:
            self.energy_j += power_w * seconds

    async def _read(self, step: Step) -> Reading:
        training = self._training
        if not training.timed:
            await self.router.deliver(step)
            return await self._link.read()
        # ETs that turn their phases are told when the reading is expected, going by the last few.
        began_s = self._clock_s()
        await self.router.deliver(step, began_s + median_low(self._waits_s or [0.0]))
        reading = await self._link.read()
        training.time_s = self._clock_s()
        self._waits_s.append(training.time_s - began_s)
        training.slot_s = max(median_low(self._waits_s), 1e-6)
        return reading

    def _clock_s(self) -> float:
        """Simulated carriers turn, and deliver their energy, by simulated time."""
        return self._truth.clock_s if self._truth else self._link.now() - self._began

    def _note(
        self, reading: Reading, stage: Stage, slot: int, place: Place | None = None, energy_j: float | None = None
    ) -> float | None:
        """Records a reading, and returns its efficiency."""
        efficiency = self._observer.note(reading, stage, self.router)
        if stage == "scan":  # the optimum is that of the focus
            efficiency = None
        time_s = self._link.now() - self._began
        self.readings += 1
        true_power_w = self._truth.slot_power_w if self._truth else None
        self._record(
            SlotRecord(
                stage,
                slot,
                time_s,
                reading.power_w,
                reading.raw,
                reading.flags,
                efficiency,
                place,
                true_power_w,
                energy_j,
            )
        )
        return efficiency
