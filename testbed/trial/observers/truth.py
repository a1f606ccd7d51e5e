"""The observer of a simulated air, which simply knows."""

import cmath
import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from testbed.devices.meters.reading import Reading, weighted_mean
from testbed.findings import Finding, at_ers, finding
from testbed.measure.meter import MeterKind
from testbed.protocols.receivers import HUB, Schedule
from testbed.results.quantities import SlotRecord
from testbed.trial.link import Readings, Router, Truth
from testbed.trial.observers.observer import Observer
from testbed.trial.observers.score import Channels, NullDepth, Score, doubts_of, shallow_null
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import TrialSpec
from testbed.trial.slots import Slots

_MOST_MOMENTS = 256  # of a hold in which the channels change, at which they count towards its bound


class _Arrived(NamedTuple):
    """One beam at one ER."""

    share: float
    reading: Reading
    rf_w: float
    power_w: float
    is_lost: bool  # in the meter's floor


class TrueObserver(Observer):
    def __init__(self, spec: TrialSpec, meters: Mapping[int, MeterKind], truth: Truth) -> None:
        super().__init__(spec, meters)
        self._truth = truth
        self._ers = truth.ers
        self._served = [er.id for er in spec.having("served")]
        self._focus = truth.ers[spec.target] if len(self._served) == 1 else None  # a slot says little of a shared goal
        self._arrivals: dict[int, complex] = {}
        self._doubts: list[tuple[int, Finding]] = []
        self._score_of_hold: Score | None = None  # None where the hold's is the mean of its slots' efficiencies
        self._moments: list[Channels] = []
        self._slots_in_a_moment = math.ceil(spec.settings.hold_slots / _MOST_MOMENTS)
        self._held_nulls = {er.id: NullDepth() for er in spec.having("protected")}
        self._may_be_shallow = set(self._held_nulls)

    def note(self, record: SlotRecord, readings: Readings, router: Router) -> None:
        for er, own in record.ers.items():
            own.true_power_w = self._ers[er].slot_power_w
        if self._score_of_hold and record.stage == "hold":
            self._note_held(record, self._score_of_hold)
        elif self._focus:
            record.efficiency = self._focus.slot_efficiency

    async def read_schedule(self, slots: Slots, schedule: Schedule) -> Readings:
        arrivals = await slots.look(self._ers[HUB].arrivals)
        self._arrivals = {et: arrivals[et] for et in slots.router.ets_on()}
        target = self._ers[self.spec.target]
        self.result.efficiency = await slots.look(target.efficiency)
        beams = []
        for share, pattern in slots.router.patterns_of(schedule):
            readings = await slots.read_pattern(pattern, "check")
            beams.append({er: self._arrived(er, share, reading) for er, reading in readings.items()})
        await slots.router.release()
        if slots.is_timed:  # only a slot brings the ETs that were muted up to date
            self.result.efficiency = target.slot_efficiency
        self._doubts += doubts_of(schedule)
        if PROTOCOLS[self.spec.settings.protocol].serves_several or len(beams) > 1:
            await self._score(slots, schedule, beams)
        return {er: self._mean_at(er, [beam[er] for beam in beams]) for er in self.meters}

    def arrival(self, et: int, amplitude: float) -> tuple[float | None, float | None]:
        if et not in self._arrivals:
            return None, None
        field = self._arrivals[et]
        return abs(field) ** 2, math.degrees(cmath.phase(field))

    async def after_hold(self, slots: Slots) -> None:
        if score := self._score_of_hold:
            bound = await slots.compute(partial(score.bound_over, self._moments)) if self._moments else None
            self.result.hold_efficiency = _at_most_1(score.hold_efficiency(bound) or 0.0)
        for er, null in self._held_nulls.items():
            self.result.ers[er].hold_null_db = null.db

    async def conclude(self, slots: Slots) -> None:
        for er in sorted(self._may_be_shallow):
            if doubt := shallow_null(self.result.ers[er].null_db, self.result.ers[er].hold_null_db):
                self._doubts.append((er, doubt))
        doubts = at_ers(self._doubts, self.meters)
        if dead := [et for et, field in self._arrivals.items() if not field]:
            doubts.append(finding("unheard_et", ets=dead))
        if self._truth.bursts:
            doubts.append(finding("interference"))
        self.result.doubts = doubts

    def _note_held(self, record: SlotRecord, score: Score) -> None:
        score.add_held_slot({er: self._ers[er].slot_rf_w for er in self._served})
        for er, null in self._held_nulls.items():
            record.ers[er].null_db = null.add(self._ers[er].slot_rf_w, self._ers[er].incoherent_w)
        slots_held = record.slot - self.result.slots
        is_mid_moment = (slots_held - 1) % self._slots_in_a_moment == self._slots_in_a_moment // 2
        if is_mid_moment and self._truth.moves:  # drift only turns the ETs, which changes no bound
            self._moments.append(self._channels())

    def _channels(self) -> Channels:
        return {er.id: self._ers[er.id].channel() for er in self.spec.receivers}

    def _arrived(self, er: int, share: float, reading: Reading) -> _Arrived:
        truth = self._ers[er]
        is_lost = truth.is_lost_in_floor(self.spec.setup.averages[er]) or reading.below_floor or reading.level <= 0
        return _Arrived(share, reading, truth.slot_rf_w, truth.slot_power_w, is_lost)

    def _mean_at(self, er: int, beams: list[_Arrived]) -> Reading:
        own = self.result.ers[er]
        own.true_rf_w = sum(beam.share * beam.rf_w for beam in beams)
        own.true_power_w = sum(beam.share * beam.power_w for beam in beams)
        reading = weighted_mean([(beam.share, beam.reading) for beam in beams])
        if er in self._served and all(beam.is_lost for beam in beams):
            self._doubts.append((er, finding("no_beam")))
        if reading.saturated:
            self._doubts.append((er, finding("saturated")))
        return reading

    async def _score(self, slots: Slots, schedule: Schedule, beams: list[dict[int, _Arrived]]) -> None:
        receivers = [replace(er, curve=self._truth.curve or er.curve) for er in self.spec.receivers]
        channels = self._channels()
        score = await slots.compute(partial(Score, self.spec.goal, receivers, channels, not schedule.beyond_a_null))
        powers = [(beam[self.spec.target].share, {er: own.rf_w for er, own in beam.items()}) for beam in beams]
        self.result.efficiency = _at_most_1(score.efficiency(powers))
        for er in channels:
            self.result.ers[er].turns_power_w = score.turns_power_w(er, harvested=self.meters[er].power_kind == "dc")
        if not self._focus or any(er.curve or er.role == "protected" for er in receivers):
            self._score_of_hold = score
        self._may_be_shallow -= set(schedule.beyond_a_null)
        for er in self._held_nulls:
            self._judge_null(er, [beam[er] for beam in beams])

    def _judge_null(self, er: int, beams: list[_Arrived]) -> None:
        rf_w = sum(beam.share * beam.rf_w for beam in beams)
        null_db = NullDepth().add(rf_w, self._ers[er].incoherent_w)
        self.result.ers[er].null_db = null_db
        if all(beam.is_lost for beam in beams):
            self._doubts.append((er, finding("null_unseen")))
            if shallow_null(null_db):  # the floor is why
                self._may_be_shallow.discard(er)


def _at_most_1(efficiency: float) -> float:
    """An emulated radio's LO leakage can add a hair."""
    return min(1.0, efficiency)
