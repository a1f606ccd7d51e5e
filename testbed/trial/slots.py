"""Carries out a protocol's steps and a measurement's patterns, and records every reading."""

from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median_low
from typing import TypeVar

from testbed.devices.meters.reading import Reading, weighted_mean
from testbed.errors import BenchError
from testbed.measure.meter import MeterKind
from testbed.measure.stimulus import Measuring, Pattern
from testbed.protocols.protocol import READ, Step, Steps, Training
from testbed.protocols.receivers import HUB
from testbed.trial.link import Link, Readings, Router, Truth
from testbed.trial.observers.observer import Observer
from testbed.trial.places import Place
from testbed.trial.records import FurtherReading, SlotRecord, Stage

T = TypeVar("T")

_MAX_STEPS_WITHOUT_READING = 100_000


@dataclass
class Totals:
    """Of the training, or of the hold."""

    slots: int = 0
    feedback_bits: int = 0
    seconds: float = 0.0
    # By ER.
    power_sums_w: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))
    true_power_sums_w: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))
    energy_j: float | None = 0.0  # the hub's; None if the power of any slot is unknown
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
        self._target = next(receiver.id for receiver in training.receivers if receiver.role == "served")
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
            if step.work:
                await self._link.compute(step.work)
                slot_began_s = self._clock_s()  # the ETs are muted for a long one
            if not step.read:
                await self.router.deliver(step)
                self._training.listening = self.router.listening
                level = None
                unread += 1
                if unread > _MAX_STEPS_WITHOUT_READING:
                    raise BenchError("the protocol keeps sending without ever reading the meter")
                continue
            readings = await self._read(step)
            self._training.heard = readings
            level = readings[self._target].level
            unread = 0
            slot_ended_s = self._clock_s()
            self._add_slot(totals, readings, slot_ended_s - slot_began_s)
            slot_began_s = slot_ended_s
            efficiency = self._note(readings, stage, counted + totals.slots, energy_j=self.energy_j)
            if efficiency is not None:
                totals.efficiency_sum += efficiency
                totals.slots_with_efficiency += 1
        totals.seconds = self._link.now() - began_s
        totals.feedback_bits = self.router.feedback_bits - bits_before
        return totals

    async def compute(self, work: Callable[[], T]) -> T:
        return await self._link.compute(work)

    async def measure(
        self, measurings: Mapping[int, Measuring[T]], stage: Stage, meters: Mapping[int, MeterKind]
    ) -> dict[int, T]:
        """Several ERs judge one stimulus: each measurement asks for the same patterns, though for more or fewer.

        Afterwards every ET is as it was before.
        """
        results: dict[int, T] = {}
        readings: Readings = {}
        while True:
            wanted: list[Pattern] = []
            for er in sorted(measurings.keys() - results.keys()):
                try:
                    measuring = measurings[er]
                    wanted.append(measuring.send(meters[er].signed(readings[er])) if readings else next(measuring))
                except StopIteration as end:
                    results[er] = end.value
            if not wanted:
                break
            assert all(pattern == wanted[0] for pattern in wanted)
            await self.router.show(wanted[0])
            readings = await self.read_aside(stage)
        await self.router.release()
        return results

    async def read_aside(self, stage: Stage, place: Place | None = None) -> Readings:
        """A reading that is no slot of the training or the hold. Each stage counts its own."""
        readings = await self._read(READ)
        self._note(readings, stage, self._count_aside(stage), place)
        return readings

    async def read_turns(self, turns: Sequence[tuple[float, Pattern]], stage: Stage, place: Place) -> Readings:
        """Likewise, as the mean of one sample of each pattern, by its share of the time."""
        samples = []
        true_powers_w: defaultdict[int, float] = defaultdict(float)
        for share, pattern in turns:
            await self.router.show(pattern)
            samples.append((share, await self._read(READ)))
            for er, power_w in self._true_powers_w().items():
                true_powers_w[er] += share * power_w
        await self.router.release()
        means = {er: weighted_mean([(share, readings[er]) for share, readings in samples]) for er in samples[0][1]}
        self._store(means, true_powers_w, stage, self._count_aside(stage), None, place, None)
        return means

    def count_flags(self, reading: Reading) -> None:
        self.saturated += reading.saturated
        self.below_floor += reading.below_floor

    def _count_aside(self, stage: Stage) -> int:
        self._aside[stage] = self._aside.get(stage, 0) + 1
        return self._aside[stage]

    def _add_slot(self, totals: Totals, readings: Readings, seconds: float) -> None:
        totals.slots += 1
        for er, reading in readings.items():
            totals.power_sums_w[er] += reading.power_w or 0.0
            if self._truth:
                totals.true_power_sums_w[er] += self._truth.ers[er].slot_power_w
        own = readings[HUB]
        self._add_energy(totals, self._observer.arrived_w(own), seconds)
        if own.flags:
            self.count_flags(own)

    def _add_energy(self, totals: Totals, power_w: float | None, seconds: float) -> None:
        if power_w is None:
            totals.energy_j = None
            self.energy_j = None
            return
        if totals.energy_j is not None:
            totals.energy_j += power_w * seconds
        if self.energy_j is not None:
            self.energy_j += power_w * seconds

    async def _read(self, step: Step) -> Readings:
        training = self._training
        if not training.timed:
            await self.router.deliver(step)
            return await self._link.read()
        # ETs that turn their phases are told when the reading is expected, going by the last few.
        began_s = self._clock_s()
        await self.router.deliver(step, began_s + median_low(self._waits_s or [0.0]))
        readings = await self._link.read()
        training.time_s = self._clock_s()
        self._waits_s.append(training.time_s - began_s)
        training.slot_s = max(median_low(self._waits_s), 1e-6)
        return readings

    def _clock_s(self) -> float:
        """Simulated carriers turn, and deliver their energy, by simulated time."""
        return self._truth.clock_s if self._truth else self._link.now() - self._began

    def _true_powers_w(self) -> dict[int, float]:
        return {er: truth.slot_power_w for er, truth in self._truth.ers.items()} if self._truth else {}

    def _note(
        self, readings: Readings, stage: Stage, slot: int, place: Place | None = None, energy_j: float | None = None
    ) -> float | None:
        """Records a slot's readings, and returns its efficiency."""
        efficiency = self._observer.note(readings, stage, self.router)
        if stage == "scan":  # the optimum is that of the focus
            efficiency = None
        self._store(readings, self._true_powers_w(), stage, slot, efficiency, place, energy_j)
        return efficiency

    def _store(
        self,
        readings: Readings,
        true_powers_w: Mapping[int, float],
        stage: Stage,
        slot: int,
        efficiency: float | None,
        place: Place | None,
        energy_j: float | None,
    ) -> None:
        further = None
        if len(readings) > 1:
            further = [
                FurtherReading(er, reading.power_w, reading.raw, reading.flags, true_powers_w.get(er))
                for er, reading in readings.items()
                if er != HUB
            ]
        own = readings[HUB]
        time_s = self._link.now() - self._began
        true_power_w = true_powers_w.get(HUB)
        self.readings += 1
        self._record(
            SlotRecord(
                stage, slot, time_s, own.power_w, own.raw, own.flags, efficiency, place, true_power_w, energy_j, further
            )
        )
