"""Efficiency with no truth, on a meter that reads RF power: what is measured for it, and when it is doubted."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from statistics import fmean

from testbed.devices.meters.reading import Reading
from testbed.findings import Finding, finding
from testbed.measure import measurements
from testbed.measure.balance import Balance, optimum_of
from testbed.measure.level import Level, Series
from testbed.measure.measurements import Look
from testbed.measure.meter_check import loudest
from testbed.measure.response import Response
from testbed.measure.stimulus import Measuring, Pattern
from testbed.protocols.receivers import Schedule
from testbed.results.quantities import SlotRecord
from testbed.trial.link import Readings
from testbed.trial.observers.estimator import Beams, Estimator
from testbed.trial.observers.slot_efficiency import SlotEfficiency
from testbed.trial.slots import Slots

# Shares of the optimum.
_MOST_UNHEARD = 0.06
_LINEAR_WITHIN = 0.1
_MOST_ABOVE_ONE = 0.04
_STEADY_WITHIN = 0.07
_HALF_A_DECIBEL = 0.13  # by which a coarse meter may round a reading


class BalanceEstimator(Estimator):
    """Of one beam, at a target whose meter reads RF power."""

    _levels: dict[int, Level]  # of each ET alone
    _slot_efficiency: SlotEfficiency | None = None  # of the present stage, while it can be believed

    async def find_probe(self, slots: Slots) -> Pattern:
        self._solos = measurements.new_solos(self._spec.roster)
        return await slots.measure_at(self._target.er, loudest(list(self._solos.values()), rounds=1), "survey")

    def begin(self) -> None:
        """Each ET has been read alone once. That gives the slots a first optimum, which `training_factor` corrects."""
        noise = self._target.probe.noise
        alone = {et: level - noise.dark for et, level in self._first_levels().items()}
        self._noise = noise
        self._slot_efficiency = SlotEfficiency(alone, noise.dark, optimum_of(list(alone.values())), noise)

    def note(self, record: SlotRecord, readings: Readings, on: Sequence[int], bursts: Collection[int]) -> None:
        target = self._target
        if self._slot_efficiency and not target.fault:
            efficiency = self._slot_efficiency.of(readings[target.er], on)
            record.efficiency = None if target.er in bursts else efficiency

    async def measure(self, slots: Slots, schedule: Schedule, beams: Beams) -> None:
        target = self._target
        training = self._slot_efficiency
        self._slot_efficiency = None
        is_one_beam = len(schedule.beams) == 1
        self.vouches_for = [target.er] if is_one_beam else []
        if training and is_one_beam and not target.fault and not target.beam.lit.reading.saturated:
            (beam,) = beams[target.er]
            await slots.measure_at(target.er, self._of_beam(beam.pattern, training))

    async def after_hold(self, slots: Slots) -> None:
        held = self._slot_efficiency
        if not held or self._target.fault or not await slots.measure_at(self._target.er, self._still_holds(held)):
            self._result.hold_efficiency = None

    def _of_beam(self, beam: Pattern, training: SlotEfficiency) -> Measuring[None]:
        target = self._target
        rounds = target.look.rounds
        # A beam may beat, so only the earlier response, to an ET alone, shows the noise's share of a level.
        self._noise = replace(self._noise, dark=target.dark.dark, floor=target.dark.floor)
        self._levels = yield from measurements.alone(self._solos, self._noise, rounds)
        if any(level.reading.saturated for level in self._levels.values()):
            target.doubt(finding("saturated"))
            return
        if not self._hears_enough():
            return
        series = Series(beam, target.beam.settled_readings)
        balance = yield from measurements.linearity(series, self._solos, self._noise, rounds)
        self._levels = {et: solo.level(self._noise) for et, solo in self._solos.items()}
        self.saw_outliers = balance.outliers > 0
        if doubt := self._doubt_of(balance, target.beam.lit.reading):
            target.doubt(doubt)
            if doubt.code == "unsteady":
                self.alone_w = {}
            return
        self._balance = balance
        self.alone_w = {et: balance.alone[et] for et in self.alone_w}
        self._result.efficiency = balance.efficiency.value
        self._result.training_factor = training.optimum / balance.optimum
        self._slot_efficiency = SlotEfficiency(balance.alone, balance.offset, balance.optimum, self._noise)
        # On a bench that is steady and linear, only another transmitter makes a slot impossible.
        if training.saw_impossible or training.highest > self._slot_efficiency.most_possible(self._spec.roster):
            target.doubt(finding("interference"))

    def _still_holds(self, held: SlotEfficiency) -> Measuring[bool]:
        """The latest check was on the strongest ET."""
        target = self._target
        most_sustained = (1 + _HALF_A_DECIBEL + 3 * self._noise.share) * held.optimum
        if not self._balance.ratio.is_exact:
            target.doubt(finding("noisy"))
            return False
        if (yield from self._optimum_has_changed(target.latest, target.look)):
            target.doubt(finding("unsteady"))
            return False
        if held.saw_impossible or held.highest_sustained > most_sustained:
            target.doubt(finding("interference"))
        return held.highest_sustained <= most_sustained  # single slots are left out, and the others stand

    def _first_levels(self) -> dict[int, float]:
        return {et: solo.readings[0].level for et, solo in self._solos.items()}

    def _optimum_has_changed(self, strongest: Response, look: Look) -> Measuring[bool]:
        # One reading will do where it agrees with the earlier level.
        others = {
            et: Series(self._solos[et].pattern, [level.reading])
            for et, level in self._levels.items()
            if et != self.strongest
        }
        found = yield from measurements.alone(others, self._noise, look.rounds)
        now = [strongest.lit.value]
        for et, level in found.items():
            fresh = [reading.level for reading in level.agreeing if reading is not self._levels[et].reading]
            now.append(fmean(fresh or [math.inf]))
        offset = self._balance.offset
        earlier = optimum_of([level.value - offset for level in self._levels.values()])
        later = optimum_of([level - offset for level in now])
        return abs(later / earlier - 1) > _STEADY_WITHIN + 3 * self._noise.share / math.sqrt(len(now))

    def _hears_enough(self) -> bool:
        """An ET that is not heard is doubted, but may be too weak to change the optimum much."""
        noise = self._noise
        self.alone_w = {et: level.value - noise.dark for et, level in self._levels.items() if level.is_heard(noise)}
        unheard = {et: level for et, level in self._levels.items() if et not in self.alone_w}
        if unheard:
            self._target.doubt(finding("unheard_et", ets=list(unheard)))
        at_most = [max(level.value, level.value - noise.dark) + 2 * noise.floor for level in unheard.values()]
        heard = list(self.alone_w.values())
        return bool(heard) and optimum_of(heard + at_most) <= (1 + _MOST_UNHEARD) * optimum_of(heard)

    def _doubt_of(self, balance: Balance, stored: Reading) -> Finding | None:
        """`stored` is the reading that stands for the beam in the results. The efficiency must be of that beam."""
        ratio = balance.ratio
        if self._ets_have_moved() or balance.is_contradicted:
            return finding("unsteady")
        is_above_one = balance.efficiency.value > 1 + _MOST_ABOVE_ONE + 3 * balance.efficiency.error
        if abs(ratio.value - 1) > _LINEAR_WITHIN + 3 * ratio.error or not ratio.value or is_above_one:
            return finding("nonlinear", ratio=ratio.value)
        optimum = optimum_of(list(balance.alone.values()))
        expected = balance.offset + balance.efficiency.value * optimum
        if abs(stored.level - expected) > _HALF_A_DECIBEL * optimum + 3 * self._noise.deviation(expected):
            return finding("unsteady")
        if not balance.efficiency.is_exact:
            return finding("noisy")
        return None

    def _ets_have_moved(self) -> bool:
        """Since their first readings. One that was higher may have had a burst in it, but not most of them."""
        before = self._first_levels()
        risen = 0
        fallen = 0
        for et, level in self._levels.items():
            tolerance = self._noise.tolerance(level.value)
            risen += level.value - before[et] > tolerance
            fallen += before[et] - level.value > tolerance
        return risen > 0 or fallen > max(1, len(before) / 2)
