"""The observer of a simulated air, which simply knows."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from testbed.devices.meters.reading import Reading, weighted_mean
from testbed.devices.meters.scale import PowerKind
from testbed.findings import Finding, finding
from testbed.protocols.receivers import HUB, Schedule
from testbed.trial.link import Readings, Router, Truth
from testbed.trial.observers.observer import Arrived, Observer, doubts_of
from testbed.trial.observers.score import Score, goal_of, patterns_of
from testbed.trial.records import Stage, TrialSpec
from testbed.trial.slots import Slots, Totals


@dataclass(frozen=True)
class _Sample:
    """One beam at one ER."""

    share: float
    reading: Reading
    rf_w: float
    power_w: float
    is_lost: bool  # in the meter's floor


class TrueObserver(Observer):
    def __init__(self, spec: TrialSpec, truth: Truth, power_kinds: Mapping[int, PowerKind]) -> None:
        super().__init__(power_kinds)
        self._spec = spec
        self._truth = truth
        self._served = [receiver.id for receiver in spec.having("served")]
        self._target = truth.ers[spec.target]
        self._arrivals: dict[int, complex] = {}
        self._doubts: list[tuple[int, Finding]] = []
        self._score_of_hold: Score | None = None

    def note(self, readings: Readings, stage: Stage, router: Router) -> float | None:
        """One slot says little of a goal that several ERs share."""
        if self._score_of_hold and stage == "hold":
            self._score_of_hold.add_held_slot({er: truth.slot_rf_w for er, truth in self._truth.ers.items()})
            return None
        return self._target.slot_efficiency if len(self._served) == 1 else None

    def arrived_w(self, reading: Reading) -> float:
        return self._truth.ers[HUB].slot_power_w

    async def read_beam(self, slots: Slots) -> dict[int, Arrived]:
        self._note_arrivals(slots.router)
        self.efficiency = self._target.efficiency()
        samples = await self._sample(slots, share=1.0)
        if slots.is_timed:  # only a slot brings the ETs that were muted up to date
            self.efficiency = self._target.slot_efficiency
        return self._judge([samples])

    async def read_schedule(self, slots: Slots, schedule: Schedule) -> dict[int, Arrived]:
        self._note_arrivals(slots.router)
        beams = []
        for share, pattern in patterns_of(schedule):
            await slots.router.show(pattern)
            beams.append(await self._sample(slots, share))
        await slots.router.release()
        receivers = [replace(each, curve=self._truth.curve or each.curve) for each in self._spec.receivers]
        channels = {each.id: self._truth.ers[each.id].channel() for each in receivers}
        score = await slots.compute(partial(Score, goal_of(self._spec), receivers, channels, schedule.beyond_a_null))
        powers = [(beam[HUB].share, {er: sample.rf_w for er, sample in beam.items()}) for beam in beams]
        self.efficiency = min(1.0, score.efficiency(powers))  # an emulated radio's LO leakage can add a hair
        self.turns_power_w = score.turns_power_w(self.power_kinds)
        if len(self._served) > 1 or any(each.curve or each.role == "protected" for each in receivers):
            self._score_of_hold = score
        self._doubts += doubts_of(schedule)
        arrived = self._judge(beams)
        for receiver in self._spec.having("protected"):
            self.null_db[receiver.id] = score.null_db(receiver.id, beams[0][receiver.id].rf_w)
            if beams[0][receiver.id].is_lost:
                self._doubts.append((receiver.id, finding("null_unseen")))
        return arrived

    def hold_efficiency(self, held: Totals) -> float | None:
        return self._score_of_hold.hold_efficiency() if self._score_of_hold else super().hold_efficiency(held)

    def arrival(self, et: int) -> tuple[float | None, float | None]:
        if et not in self._arrivals:
            return None, None
        field = self._arrivals[et]
        return abs(field) ** 2, math.degrees(cmath.phase(field))

    def doubts(self) -> list[Finding]:
        shallow = self._score_of_hold.shallow_nulls(self.null_db) if self._score_of_hold else []
        doubts = self.named([*self._doubts, *shallow])
        if dead := [et for et, field in self._arrivals.items() if not field]:
            doubts.append(finding("unheard_et", ets=dead))
        if self._truth.bursts:
            doubts.append(finding("interference"))
        return doubts

    def _note_arrivals(self, router: Router) -> None:
        arrivals = self._truth.ers[HUB].arrivals()
        self._arrivals = {et: arrivals[et] for et in router.ets_on()}

    async def _sample(self, slots: Slots, share: float) -> dict[int, _Sample]:
        samples = {}
        for er, reading in (await slots.read_aside("check")).items():
            truth = self._truth.ers[er]
            is_lost = truth.is_lost_in_floor(self._spec.setup.averages_of(er))
            is_lost = is_lost or reading.below_floor or reading.level <= 0
            samples[er] = _Sample(share, reading, truth.slot_rf_w, truth.slot_power_w, is_lost)
        return samples

    def _judge(self, beams: list[dict[int, _Sample]]) -> dict[int, Arrived]:
        arrived = {}
        for er in beams[0]:
            own = [beam[er] for beam in beams]
            reading = weighted_mean([(sample.share, sample.reading) for sample in own])
            rf_w = sum(sample.share * sample.rf_w for sample in own)
            arrived[er] = Arrived(reading, rf_w, sum(sample.share * sample.power_w for sample in own))
            if er in self._served and all(sample.is_lost for sample in own):
                self._doubts.append((er, finding("no_beam")))
            if reading.saturated:
                self._doubts.append((er, finding("saturated")))
        return arrived
