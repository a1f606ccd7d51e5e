"""A schedule's efficiency and nulls with no truth: what was read of it, against the channels that its protocol fitted.

The probes were far weaker than the beams are. So a beam that reads as predicted vouches for the fit and for the scale.
"""

import math
from collections.abc import Collection, Sequence
from functools import partial
from statistics import fmean

from testbed.devices.meters.reading import Reading, weighted_mean
from testbed.findings import Finding, finding
from testbed.measure import stimulus
from testbed.measure.level import Series, middle_of
from testbed.measure.stimulus import DARK, play
from testbed.protocols.receivers import Schedule
from testbed.protocols.rectenna import Curve, Rectenna
from testbed.results.quantities import SlotRecord
from testbed.trial.link import Readings
from testbed.trial.observers.estimator import ROUNDS, Beams, Estimator
from testbed.trial.observers.meter_watch import MeterWatch
from testbed.trial.observers.score import NullDepth, Score, doubts_of, incoherent_w, shallow_null
from testbed.trial.slots import Slots

_DARK_READINGS = 24  # at a protected ER, whose floor limits the depth that it can show
_LOOKS_AT_A_CHANGE = 3
_PREDICTED_WITHIN = 0.1
_STEADY_WITHIN = 0.15
_MOST_NOISE = 0.25  # as a share of a level
_MOST_ABOVE_ONE = 0.06
_ABOVE_THE_DARK = 1.3  # a log detector's floor is not sharp
_SEEN_WITHIN_DB = 1.0
_UNHEARD = 0.004  # of the mean power of an ET
_LEAST_LIT = 0.05  # of what random phases bring


class _RfMeter:
    """One ER's readings as RF power."""

    def __init__(self, watch: MeterWatch, schedule: Schedule, curve: Curve | None) -> None:
        dark = watch.dark
        self.incoherent_w = incoherent_w(schedule.channels[watch.er])
        self._offset = schedule.offsets_w.get(watch.er, 0.0)
        self._dark = dark.dark
        self._floor = max(_ABOVE_THE_DARK * abs(dark.dark) + 3 * dark.floor, dark.dark + watch.least_seen)
        if watch.role == "protected":  # noise that is clipped looks less than it is
            self._floor = max(self._floor, watch.highest_dark)
        self._rectenna = Rectenna(curve) if curve and watch.meter.power_kind == "dc" else None

    def is_in_floor(self, reading: Reading) -> bool:
        return reading.below_floor or reading.level < self._floor or reading.level <= 0

    def rf_w(self, reading: Reading) -> float:
        return self._as_rf(reading.level - self._offset)

    def least_w(self, reading: Reading) -> float:
        return 0.0 if self.is_in_floor(reading) else self._as_rf(reading.level - max(self._dark, 0.0))

    def most_w(self, reading: Reading) -> float:
        """The dark level may be no part of it: it may be the leakage of muted ETs, or a floor where the meter stops."""
        return self._as_rf(max(reading.level - min(self._dark, 0.0), self._floor))

    def _as_rf(self, level: float) -> float:
        return self._rectenna.rf_w(level) if self._rectenna else max(level, 0.0)


class _Null:
    """Its depth is that of the most that the readings allow."""

    def __init__(self, meter: _RfMeter) -> None:
        self._meter = meter
        self._shallowest = NullDepth()
        self._deepest = NullDepth()

    def add(self, reading: Reading) -> float | None:
        self._deepest.add(self._meter.least_w(reading), self._meter.incoherent_w)
        return self._shallowest.add(self._meter.most_w(reading), self._meter.incoherent_w)

    @property
    def db(self) -> float | None:
        return self._shallowest.db

    def doubt(self) -> Finding | None:
        """It is called shallow only if the meter shows that."""
        shallowest_db = self._shallowest.db
        deepest_db = self._deepest.db
        if shallowest_db is None or deepest_db is None:
            return None
        if shallow_null(deepest_db):
            return shallow_null(shallowest_db)
        return finding("null_unseen") if shallowest_db - deepest_db > _SEEN_WITHIN_DB else None


class FitEstimator(Estimator):
    rounds = ROUNDS
    _score: Score | None = None  # while its bound can be believed

    def begin(self) -> None:
        self._served = [er.id for er in self._spec.having("served")]
        self._meters: dict[int, _RfMeter] = {}
        self._held_nulls: dict[int, _Null] = {}

    def note(self, record: SlotRecord, readings: Readings, on: Sequence[int], bursts: Collection[int]) -> None:
        if record.stage != "hold":
            return
        if self._score:
            self._score.add_held_slot(
                {er: self._meters[er].rf_w(readings[er]) for er in self._served if er not in bursts}
            )
        for er, null in self._held_nulls.items():
            if er not in bursts:
                record.ers[er].null_db = null.add(readings[er])

    async def measure(self, slots: Slots, schedule: Schedule, beams: Beams) -> None:
        if not schedule.channels:
            return
        spec = self._spec
        protected = [er.id for er in spec.having("protected")]
        await slots.measure({er: play([DARK] * _DARK_READINGS) for er in protected})
        self._schedule = schedule
        self.vouches_for = self._served
        curves = {er.id: er.curve for er in spec.receivers}
        self._meters = {er: _RfMeter(self._watches[er], schedule, curves[er]) for er in schedule.channels}
        for er, doubt in doubts_of(schedule):
            self._watches[er].doubt(doubt)
        if unheard := _unheard_ets(schedule, spec.roster):
            self.doubts.append(finding("unheard_et", ets=unheard))
        if await self._confirm_the_fit(slots, beams, protected):
            await self._measure_efficiency(slots, beams)

    async def after_hold(self, slots: Slots) -> None:
        result = self._result
        result.hold_efficiency = self._score.hold_efficiency() if self._score else None
        changed = await self._changed_ers(slots, [*(self._served if self._score else ()), *self._held_nulls])
        if (result.hold_efficiency or 0.0) > 1 + _PREDICTED_WITHIN:
            changed = [*changed, *self._served]
        for er in changed:
            self._watches[er].doubt(finding("unsteady"))
            result.hold_efficiency = None
        for er, null in self._held_nulls.items():
            if er not in changed:
                result.ers[er].hold_null_db = null.db
                self._doubt_null(er, null)

    async def _confirm_the_fit(self, slots: Slots, beams: Beams, protected: list[int]) -> bool:
        """Whether the beams, the nulls and random phases all read as the fitted channels say. It stores the nulls."""
        poorly_fitted = self._schedule.poorly_fitted
        doubts = {er: doubt for er in self._served if (doubt := self._doubt_of(er, beams))}
        undoubted = [er for er in (*self._served, *protected) if er not in doubts and er not in poorly_fitted]
        for er in await self._changed_ers(slots, undoubted):
            doubts[er] = finding("unsteady")
        for er, doubt in doubts.items():
            self._watches[er].doubt(doubt)
        for er in protected:
            if er not in doubts:
                self._measure_null(er, self._mean_of(beams[er]))
        misses_a_null = any("shallow_null" in self._watches[er].doubts for er in protected)
        return not doubts and not misses_a_null and set(self._served).isdisjoint(poorly_fitted)

    def _mean_of(self, beams: Sequence[Series]) -> Reading:
        shares = [share for share, _ in self._schedule.beams]
        return weighted_mean([(share, middle_of(beam.readings)) for share, beam in zip(shares, beams, strict=True)])

    def _measure_null(self, er: int, reading: Reading) -> None:
        if er in self._schedule.poorly_fitted or reading.saturated:
            return
        null = _Null(self._meters[er])
        self._result.ers[er].null_db = null.add(reading)
        self._doubt_null(er, null)
        self._held_nulls[er] = _Null(self._meters[er])

    def _doubt_null(self, er: int, null: _Null) -> None:
        doubt = null.doubt()
        if doubt and not (doubt.code == "shallow_null" and er in self._schedule.beyond_a_null):
            self._watches[er].doubt(doubt)

    async def _measure_efficiency(self, slots: Slots, beams: Beams) -> None:
        schedule = self._schedule
        spec = self._spec
        score = await slots.compute(
            partial(Score, spec.goal, spec.receivers, schedule.channels, not schedule.beyond_a_null)
        )
        powers = []
        for index, (share, _) in enumerate(schedule.beams):
            rf_w = {er: self._meters[er].rf_w(middle_of(beams[er][index].readings)) for er in self._served}
            powers.append((share, rf_w))
        efficiency = score.efficiency(powers)
        if efficiency > 1 + _MOST_ABOVE_ONE:
            for er in self._served:
                self._watches[er].doubt(finding("unpredicted", ratio=efficiency))
            return
        self._score = score
        self._result.efficiency = efficiency
        for er in schedule.channels:
            harvested = self._watches[er].meter.power_kind == "dc"
            self._result.ers[er].turns_power_w = score.turns_power_w(er, harvested)

    def _doubt_of(self, er: int, beams: Beams) -> Finding | None:
        """By the beam that should bring it most."""
        expected_w = _predicted_w(self._schedule, er)
        best = expected_w.index(max(expected_w))
        read = [middle_of(beam.readings) for beam in beams[er]]
        reading = read[best]
        if any(each.saturated for each in read):
            return finding("saturated")
        if self._meters[er].is_in_floor(reading) or not expected_w[best]:
            return finding("no_beam")
        noise = self._watches[er].latest.noise.deviation(reading.level) / reading.level
        if noise > _MOST_NOISE:
            return finding("noisy")
        ratio = self._meters[er].rf_w(reading) / expected_w[best]
        if abs(ratio - 1) > _PREDICTED_WITHIN + 2 * noise / math.sqrt(self.rounds):
            return finding("unpredicted", ratio=ratio)
        return None

    async def _changed_ers(self, slots: Slots, ers: list[int]) -> list[int]:
        """Those whose channels are no longer as strong as they were fitted, whatever their phases.

        A beam and its tilted copies bring on average what random phases do. A change is believed if it shows again.
        """
        beam = dict.fromkeys(self._spec.roster, 1 + 0j)
        patterns = [beam, *stimulus.tilted(beam)]
        changed = ers
        lowest: dict[int, list[Reading]] = {}  # of each pattern, since a burst only adds
        for _ in range(_LOOKS_AT_A_CHANGE):
            for er, read in (await slots.measure({er: play(patterns) for er in changed})).items():
                lowest[er] = [middle_of(pair) for pair in zip(lowest.get(er, read), read, strict=True)]
            changed = [er for er in changed if not self._is_as_fitted(er, lowest[er])]
        return changed

    def _is_as_fitted(self, er: int, readings: Sequence[Reading]) -> bool:
        meter = self._meters[er]
        margin = _STEADY_WITHIN + 3 * self._watches[er].latest.noise.share / math.sqrt(len(readings))
        least_w = fmean(map(meter.least_w, readings))
        most_w = fmean(math.inf if reading.saturated else meter.most_w(reading) for reading in readings)
        return least_w <= (1 + margin) * meter.incoherent_w and most_w >= (1 - margin) * meter.incoherent_w


def is_unlit(watch: MeterWatch, schedule: Schedule) -> bool:
    """Whether the schedule is to bring this ER next to nothing."""
    if watch.role != "served" or not schedule.channels:
        return watch.role == "protected"
    return max(_predicted_w(schedule, watch.er)) < _LEAST_LIT * incoherent_w(schedule.channels[watch.er])


def _predicted_w(schedule: Schedule, er: int) -> list[float]:
    """The RF power of each beam, by the fitted channel."""
    powers_w = []
    for _, weights in schedule.beams:
        paths = zip(schedule.channels[er], weights.values(), strict=True)
        powers_w.append(abs(sum(field * weight for field, weight in paths)) ** 2)
    return powers_w


def _unheard_ets(schedule: Schedule, roster: Sequence[int]) -> list[int]:
    """Those whose field is lost in the error of the fit, at every ER."""
    if schedule.poorly_fitted:
        return []
    unheard = []
    for place, et in enumerate(roster):
        shares = [abs(own[place]) ** 2 * len(own) / (incoherent_w(own) or 1.0) for own in schedule.channels.values()]
        if max(shares) < _UNHEARD:
            unheard.append(et)
    return unheard
