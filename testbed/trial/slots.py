"""Carries out a protocol's steps and a measurement's patterns, and records every reading."""

import contextlib
from collections import deque
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median_low
from typing import TypeVar

from testbed.devices.meters.reading import Reading, weighted_mean
from testbed.errors import BenchError, protocol_failure
from testbed.measure.stimulus import Measuring, Pattern
from testbed.protocols.events import Switch
from testbed.protocols.protocol import Training, TrialState
from testbed.protocols.steps import Step, Steps, read
from testbed.results.quantities import ErSlot, SlotRecord, Stage
from testbed.trial.link import BadStepError, Link, Readings, Router, Truth
from testbed.trial.observers.observer import Observer
from testbed.trial.places import Place

T = TypeVar("T")

_MAX_STEPS_WITHOUT_READING = 100_000


@dataclass(slots=True)
class ErTotals:
    power_sum_w: float = 0.0
    true_power_sum_w: float = 0.0
    earlier_energy_j: float | None = 0.0  # of the training, in the hold
    energy_j: float | None = 0.0  # None if the power of any slot is unknown

    def energy_so_far_j(self) -> float | None:
        if self.earlier_energy_j is None or self.energy_j is None:
            return None
        return self.earlier_energy_j + self.energy_j


@dataclass
class Totals:
    """Of the training, or of the hold."""

    ers: dict[int, ErTotals] = field(default_factory=dict)
    slots: int = 0
    feedback_bits: int = 0
    seconds: float = 0.0
    efficiency_sum: float = 0.0
    slots_with_efficiency: int = 0

    @property
    def efficiency(self) -> float | None:
        return self.efficiency_sum / self.slots_with_efficiency if self.slots_with_efficiency else None


class Slots:
    def __init__(
        self,
        link: Link,
        training: Training,
        state: TrialState,
        observer: Observer,
        record: Callable[[SlotRecord], None],
        truth: Truth | None,
    ) -> None:
        self.router = Router(link, training.roster, truth.garble if truth and truth.garbles else None)
        self.readings = 0
        # The slots in which the meter of a served ER said so.
        self.saturated = 0
        self.below_floor = 0
        self.energies_j: dict[int, float | None] = dict.fromkeys(observer.meters, 0.0)  # of the training and the hold
        self._link = link
        self._training = training
        self._state = state
        state.outputs = self.router.outputs
        self._served = [er.id for er in training.ers if er.role == "served"]
        self._observer = observer
        self._record = record
        self._truth = truth
        self._began = link.now()
        self._aside: dict[Stage, int] = {}
        self._last_slot: SlotRecord | None = None  # until it is stored
        self._slot_began_s = 0.0
        self._waits_s: deque[float] = deque(maxlen=5)

    @property
    def is_timed(self) -> bool:
        return self._training.timed

    async def drive(self, steps: Steps, stage: Stage, limit: int, counted: int = 0) -> Totals:
        """Carries out steps until they end or `limit` slots are read. The slots are numbered on from `counted`."""
        totals = Totals({er: ErTotals(earlier_energy_j=energy_j) for er, energy_j in self.energies_j.items()})
        began_s = self._link.now()
        bits_before = self.router.feedback_bits
        target = self._served[0]
        self._state.has_slot = False
        self._training.time_s = self._clock_s()
        self._slot_began_s = self._training.time_s
        try:
            step = _resume(steps, None)
            while step is not None:
                if not step.read:
                    step = await self._until_a_slot(steps, step)
                    continue
                if self._last_slot:
                    self._store_last_slot(self._last_slot)
                readings = await self._read(step)
                seconds = self._tell_of_slot(step, readings)
                totals.slots += 1
                if stage == "train" or stage == "hold":
                    self._last_slot = self._observe(readings, stage, counted + totals.slots)
                    self._add(totals, self._last_slot, readings, seconds)
                else:
                    self._last_slot = self._observe(readings, stage, self._count_aside(stage))
                step = _resume(steps, readings[target].level)  # also after its last slot, so that it can trace that
                if totals.slots == limit:
                    _close(steps)
                    break
        except BadStepError as error:
            raise _failure_in(steps, error) from None
        finally:
            if self._last_slot:
                self._store_last_slot(self._last_slot)
        for er, total in totals.ers.items():
            self.energies_j[er] = total.energy_so_far_j()
        totals.seconds = self._link.now() - began_s
        totals.feedback_bits = self.router.feedback_bits - bits_before
        return totals

    async def look(self, at_the_air: Callable[[], T]) -> T:
        return await self._link.look(at_the_air)

    async def compute(self, work: Callable[[], T]) -> T:
        return await self._link.compute(work)

    async def measure(self, measurings: Mapping[int, Measuring[T]], stage: Stage = "check") -> dict[int, T]:
        """Several ERs judge one stimulus: each measurement asks for the same patterns, though for more or fewer.

        Afterwards every ET is as it was before.
        """
        meters = self._observer.meters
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
            readings = await self.read_pattern(wanted[0], stage)
        await self.router.release()
        return results

    async def measure_at(self, er: int, measuring: Measuring[T], stage: Stage = "check") -> T:
        return (await self.measure({er: measuring}, stage))[er]

    async def read_pattern(self, pattern: Pattern, stage: Stage) -> Readings:
        """A reading that is no slot of the training or the hold. The pattern stays until the router releases it."""
        await self.router.show(pattern)
        readings = await self._read(read())
        self._store(self._observe(readings, stage, self._count_aside(stage)))
        return readings

    async def read_place(self, beams: Sequence[tuple[float, Pattern]], stage: Stage, place: Place) -> None:
        """Records the mean of one reading of each beam, by its share of the time."""
        number = self._count_aside(stage)
        samples = []
        for share, pattern in beams:
            await self.router.show(pattern)
            readings = await self._read(read())
            record = self._observe(readings, stage, number)
            samples.append((share, readings, record))
        await self.router.release()
        means = {er: weighted_mean([(share, own[er]) for share, own, _ in samples]) for er in readings}
        ers = {er: ErSlot(mean.power_w, mean.raw, mean.flags) for er, mean in means.items()}
        for er, own in ers.items():
            if record.ers[er].true_power_w is not None:
                own.true_power_w = sum(share * (each.ers[er].true_power_w or 0.0) for share, _, each in samples)
        has_efficiency = stage == "focus" and len(beams) == 1  # the optimum is that of one beam at the focus
        self.count_flags(means)
        self._store(SlotRecord(stage, number, record.time_s, ers, record.efficiency if has_efficiency else None, place))

    def count_flags(self, readings: Mapping[int, Reading]) -> None:
        self.saturated += any(readings[er].saturated for er in self._served)
        self.below_floor += any(readings[er].below_floor for er in self._served)

    async def _until_a_slot(self, steps: Steps, first: Step) -> Step | None:
        """Carries out the steps before the next one that reads, and returns that. None if there is none."""
        step: Step | None = first
        for _ in range(_MAX_STEPS_WITHOUT_READING):
            if step is None or step.read:
                return step
            await self.router.deliver(step)
            if type(step.event) is Switch:
                self._state.steered_after = self._training.schedule
            if step.work:
                await self._link.compute(step.work)
                if not self.router.ets_on():  # that time brought no energy
                    self._slot_began_s = self._clock_s()
            step = _resume(steps, None)
        raise BadStepError("the protocol keeps sending without ever reading the meter")

    def _tell_of_slot(self, step: Step, readings: Readings) -> float:
        """Brings the protocol's Training up to date, and returns the slot's length."""
        now_s = self._clock_s()
        self._training.readings = readings
        self._training.time_s = now_s
        self._state.has_slot = True
        if step.weights is not None:
            self._state.steered_after = self._training.schedule
        seconds = now_s - self._slot_began_s
        self._slot_began_s = now_s
        return seconds

    def _store_last_slot(self, record: SlotRecord) -> None:
        """Only once the protocol has had its turn to trace it."""
        self._last_slot = None
        if self._state.traced.numbers:
            traced = self._state.traced.take()
            record.traced = traced if record.stage != "check" else None
        self._store(record)

    def _count_aside(self, stage: Stage) -> int:
        """Each stage but the training and the hold counts its own readings."""
        self._aside[stage] = self._aside.get(stage, 0) + 1
        return self._aside[stage]

    def _add(self, totals: Totals, record: SlotRecord, readings: Readings, seconds: float) -> None:
        if record.efficiency is not None:
            totals.efficiency_sum += record.efficiency
            totals.slots_with_efficiency += 1
        has_flags = False
        for er, own in record.ers.items():
            total = totals.ers[er]
            total.power_sum_w += own.power_w or 0.0
            arrived_w = own.true_power_w
            if arrived_w is not None:
                total.true_power_sum_w += arrived_w
            elif not readings[er].saturated:
                arrived_w = own.power_w
            if arrived_w is None:
                total.energy_j = None
            elif total.energy_j is not None:
                total.energy_j += arrived_w * seconds
            own.energy_j = total.energy_so_far_j()
            if own.flags:
                has_flags = True
        if has_flags:
            self.count_flags(readings)

    async def _read(self, step: Step) -> Readings:
        training = self._training
        if not training.timed:
            await self.router.deliver(step)
            return await self._link.read()
        # ETs that turn their phases are told when the reading is expected, going by the last few.
        began_s = self._clock_s()
        await self.router.deliver(step, began_s + median_low(self._waits_s or [0.0]))
        readings = await self._link.read()
        self._waits_s.append(self._clock_s() - began_s)
        training.slot_s = max(median_low(self._waits_s), 1e-6)
        return readings

    def _clock_s(self) -> float:
        """Simulated carriers turn, and deliver their energy, by simulated time."""
        return self._truth.clock_s if self._truth else self._link.now() - self._began

    def _observe(self, readings: Readings, stage: Stage, number: int) -> SlotRecord:
        ers = {}
        for er, reading in readings.items():
            ers[er] = ErSlot(reading.power_w, reading.raw, reading.flags)
        record = SlotRecord(stage, number, self._link.now() - self._began, ers)
        self._observer.note(record, readings, self.router)
        return record

    def _store(self, record: SlotRecord) -> None:
        self.readings += 1
        self._record(record)


def _resume(steps: Steps, level: float | None) -> Step | None:
    """None once the protocol has returned."""
    try:
        step = next(steps) if level is None else steps.send(level)
    except StopIteration:
        return None
    except (Exception, SystemExit) as error:
        raise protocol_failure(error) from error
    if type(step) is not Step:
        hint = "use `yield from` for that" if isinstance(step, Generator) else "yield a step, such as slot()"
        raise BadStepError(f"the protocol yielded {step!r:.60}; {hint}")
    return step


def _close(steps: Steps) -> None:
    """The protocol's `finally` blocks run now."""
    try:
        steps.close()
    except Exception as error:
        raise protocol_failure(error) from error


def _failure_in(steps: Steps, error: BenchError) -> BenchError:
    """Raising it within the protocol shows the line at which that stands."""
    with contextlib.suppress(Exception):
        steps.throw(error)
    return protocol_failure(error)
