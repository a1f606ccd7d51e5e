"""Efficiency with no truth, on a meter that reads RF power: what is measured for it, and when it is doubted."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from testbed.devices.meters.reading import Reading
from testbed.findings import Finding, finding
from testbed.measure import measurements
from testbed.measure.balance import Balance, optimum_of
from testbed.measure.level import Level, Noise, Series, judge_scatter
from testbed.measure.measurements import Look
from testbed.measure.response import Response
from testbed.measure.stimulus import Measuring, Pattern
from testbed.trial.observers.slot_efficiency import SlotEfficiency

# Shares of the optimum.
_MOST_UNHEARD = 0.06
_LINEAR_WITHIN = 0.1
_MOST_ABOVE_ONE = 0.04
_STEADY_WITHIN = 0.07
_HALF_A_DECIBEL = 0.13  # by which a coarse meter may round a reading


class Efficiency:
    """`value` stays None unless the trained beam's can be vouched for, and `holds` says so of the hold's."""

    def __init__(self, roster: Sequence[int]) -> None:
        self.solos = measurements.new_solos(roster)
        self.value: float | None = None
        self.training_factor: float | None = None
        self.holds = False
        self.alone: dict[int, float] = {}  # of the ETs that are heard
        self.saw_outliers = False
        self.slots: SlotEfficiency | None = None  # of the present stage
        self.doubts: dict[str, Finding] = {}
        self._levels: dict[int, Level] = {}
        self._darks: list[Reading] = []
        self._noise = Noise()

    @property
    def strongest(self) -> int | None:
        return max(self.alone, key=self.alone.__getitem__, default=None)

    def begin(self, response: Response) -> None:
        """Each ET has been read alone once. That gives the slots a first optimum, which `training_factor` corrects."""
        noise = response.noise
        alone = {et: level - noise.dark for et, level in self._first_levels().items()}
        self._noise = noise
        self._darks = response.dark_readings
        self.slots = SlotEfficiency(alone, noise.dark, optimum_of(list(alone.values())), noise)

    def of_beam(self, beam: Pattern, response: Response, look: Look) -> Measuring[None]:
        training = self.slots
        assert training is not None
        self.slots = None
        self._noise = self._noise_with(response)
        self._levels = yield from measurements.alone(self.solos, self._noise, look.rounds)
        if any(level.reading.saturated for level in self._levels.values()):
            self._doubt(finding("saturated"))
            return
        if not self._hears_enough():
            return
        series = Series(beam, response.settled_readings)
        balance = yield from measurements.linearity(series, self.solos, self._noise, look.rounds)
        self._levels = {et: solo.level(self._noise) for et, solo in self.solos.items()}
        self.saw_outliers = balance.outliers > 0
        if doubt := self._doubt_of(balance, response.lit.reading):
            self._doubt(doubt)
            self.alone = {} if doubt.code == "unsteady" else self.alone
            return
        self._balance = balance
        self.value = balance.efficiency.value
        self.alone = {et: balance.alone[et] for et in self.alone}
        self.holds = True
        self.training_factor = training.optimum / balance.optimum
        self.slots = SlotEfficiency(balance.alone, balance.offset, balance.optimum, self._noise)
        # On a bench that is steady and linear, only another transmitter makes a slot impossible.
        if training.saw_impossible or training.highest > self.slots.most_possible(list(self.solos)):
            self._doubt(finding("interference"))

    def after_hold(self, response: Response, look: Look) -> Measuring[None]:
        """`response` is to the strongest ET."""
        held = self.slots
        assert held is not None
        most_sustained = (1 + _HALF_A_DECIBEL + 3 * self._noise.share) * held.optimum
        if not self._balance.ratio.is_exact:
            doubt = finding("noisy")
        elif (yield from self._optimum_has_changed(response, look)):
            doubt = finding("unsteady")
        elif held.saw_dropout:
            doubt = finding("dropout")
        elif held.highest_sustained > most_sustained:
            doubt = finding("interference")
        else:
            if held.saw_impossible:  # such slots are left out, and the others stand
                self._doubt(finding("interference"))
            return
        self._doubt(doubt)
        self.holds = False

    def withdraw(self) -> None:
        self.value = None
        self.training_factor = None
        self.holds = False
        self.alone = {}

    def _doubt(self, doubt: Finding) -> None:
        self.doubts[doubt.code] = doubt

    def _first_levels(self) -> dict[int, float]:
        return {et: solo.readings[0].level for et, solo in self.solos.items()}

    def _optimum_has_changed(self, strongest: Response, look: Look) -> Measuring[bool]:
        # One reading will do where it agrees with the earlier level.
        others = {
            et: Series(self.solos[et].pattern, [level.reading])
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

    def _noise_with(self, response: Response) -> Noise:
        """A beam may beat, so only the earlier response, to an ET alone, shows the share."""
        dark = judge_scatter(self._darks + response.dark_readings, math.inf)
        return replace(self._noise, dark=dark.level, floor=dark.deviation)

    def _hears_enough(self) -> bool:
        """An ET that is not heard is doubted, but may be too weak to change the optimum much."""
        noise = self._noise
        self.alone = {et: level.value - noise.dark for et, level in self._levels.items() if level.is_heard(noise)}
        unheard = {et: level for et, level in self._levels.items() if et not in self.alone}
        if unheard:
            self._doubt(finding("unheard_et", ets=list(unheard)))
        at_most = [max(level.value, level.value - noise.dark) + 2 * noise.floor for level in unheard.values()]
        heard = list(self.alone.values())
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
