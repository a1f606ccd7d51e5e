"""Efficiency with no truth, on a meter that reads RF power: what is measured for it, and when it is doubted."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean, median

from testbed.devices.meters.reading import Reading
from testbed.findings import Finding, finding
from testbed.measure import measurements
from testbed.measure.balance import Balance, optimum_of
from testbed.measure.level import Level, Noise, Series, judge_scatter
from testbed.measure.measurements import Look
from testbed.measure.response import Response
from testbed.measure.stimulus import Measuring, Pattern

# Shares of the optimum.
_MOST_UNHEARD = 0.06
_LINEAR_WITHIN = 0.1
_STEADY_WITHIN = 0.07
_HALF_A_DECIBEL = 0.13  # by which a coarse meter may round the stored reading
_IMPOSSIBLE = 1.5

_RECENT_SLOTS = 5


class Efficiency:
    """`value` stays None unless the trained beam's can be vouched for, and `holds` says so of the hold's."""

    def __init__(self, roster: Sequence[int]) -> None:
        self.solos = measurements.new_solos(roster)
        self.value: float | None = None
        self.training_factor: float | None = None
        self.holds = False
        self.alone: dict[int, float] = {}  # of the ETs that are heard
        self.saw_outliers = False
        self._levels: dict[int, Level] = {}
        self._darks: list[Reading] = []
        self._noise = Noise()
        self._offset = 0.0
        self._optimum = 0.0
        self._optimum_is_exact = False
        self._highest = -math.inf  # of all the slots' levels
        self._recent: deque[float] = deque(maxlen=_RECENT_SLOTS)
        self._least_burst = math.inf
        self._doubts: dict[str, Finding] = {}

    @property
    def strongest(self) -> int | None:
        return max(self.alone, key=self.alone.__getitem__, default=None)

    def begin(self, response: Response) -> None:
        """Each ET has been read alone once. That gives the slots a first optimum, which `training_factor` corrects."""
        self._noise = response.noise
        self._darks = response.dark_readings
        self._offset = response.noise.dark
        self._optimum = optimum_of([level - self._offset for level in self._first_levels().values()])

    def expect_bursts(self, rises: Sequence[float]) -> None:
        self._least_burst = min(self._least_burst, *rises)

    def expect_no_change(self) -> None:
        """Where the ETs do nothing more, any jump is a burst."""
        self._least_burst = 0.0

    def of_slot(self, reading: Reading) -> float | None:
        """None for a reading that has a burst in it, as it says nothing of the beam."""
        level = reading.level
        usual = median(self._recent or [level])
        has_jumped = level - usual > max(self._least_burst / 2, self._noise.tolerance(usual))
        self._recent.append(level)
        self._highest = max(self._highest, level)
        if not self._optimum or reading.saturated or has_jumped or self._is_impossible(level):
            return None
        return max(0.0, level - self._offset) / self._optimum

    def of_beam(self, beam: Pattern, response: Response, look: Look) -> Measuring[None]:
        first_optimum = self._optimum
        self._optimum = 0.0
        self._noise = self._noise_with(response)
        self._levels = yield from measurements.alone(self.solos, self._noise, look.rounds)
        if not self._hears_enough():
            return
        series = Series(beam, response.lit_readings)
        balance = yield from measurements.linearity(series, self.solos, self._noise, look.rounds)
        self._levels = {et: solo.level(self._noise) for et, solo in self.solos.items()}
        self.saw_outliers = balance.outliers > 0
        if doubt := self._doubt_of(balance, response.lit.reading, series.level(self._noise)):
            self._doubts[doubt.code] = doubt
            return
        self.value = balance.efficiency.value
        self.alone = {et: balance.alone[et] for et in self.alone}
        self.holds = True
        self._optimum_is_exact = balance.ratio.is_exact
        self.training_factor = first_optimum / balance.optimum
        self._offset = balance.offset
        self._optimum = balance.optimum
        self._recent.extend([response.lit.value] * _RECENT_SLOTS)

    def after_hold(self, response: Response, look: Look) -> Measuring[None]:
        """The optimum must have stayed as it was. `response` is to the strongest ET."""
        if not self._optimum_is_exact:
            self._doubts["noisy"] = finding("noisy")
            self.holds = False
            return
        # One reading will do where it agrees with the earlier level.
        others = {
            et: Series(self.solos[et].pattern, [level.reading])
            for et, level in self._levels.items()
            if et != self.strongest
        }
        found = yield from measurements.alone(others, self._noise, look.rounds)
        now = [response.lit.value]
        for et, level in found.items():
            fresh = [reading.level for reading in level.agreeing if reading is not self._levels[et].reading]
            now.append(fmean(fresh or [math.inf]))
        earlier = optimum_of([level.value - self._offset for level in self._levels.values()])
        later = optimum_of([level - self._offset for level in now])
        if abs(later / earlier - 1) > _STEADY_WITHIN + 3 * self._noise.share / math.sqrt(len(now)):
            self._doubts["unsteady"] = finding("unsteady")
            self.holds = False

    def withdraw(self) -> None:
        self.value = None
        self.training_factor = None
        self.holds = False
        self.alone = {}

    def doubts(self) -> dict[str, Finding]:
        """On a bench that is steady and linear, only another transmitter makes a slot impossible."""
        if self.holds and self._is_impossible(self._highest):
            return self._doubts | {"interference": finding("interference")}
        return self._doubts

    def _first_levels(self) -> dict[int, float]:
        return {et: solo.readings[0].level for et, solo in self.solos.items()}

    def _is_impossible(self, level: float) -> bool:
        return level - self._offset > _IMPOSSIBLE * (1 + 5 * self._noise.share) * self._optimum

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
            self._doubts["unheard_et"] = finding("unheard_et", ets=list(unheard))
        at_most = [max(level.value, level.value - noise.dark) + 2 * noise.floor for level in unheard.values()]
        heard = list(self.alone.values())
        return bool(heard) and optimum_of(heard + at_most) <= (1 + _MOST_UNHEARD) * optimum_of(heard)

    def _doubt_of(self, balance: Balance, stored: Reading, beam: Level) -> Finding | None:
        """`stored` is the reading that stands for the beam in the results. The efficiency must be of that beam."""
        ratio = balance.ratio
        by_noise = 3 * self._noise.deviation(beam.value)
        beam_has_moved = abs(beam.value - stored.level) > _HALF_A_DECIBEL * balance.optimum + by_noise
        if beam_has_moved or self._ets_have_moved() or balance.is_contradicted:
            return finding("unsteady")
        if abs(ratio.value - 1) > _LINEAR_WITHIN + 3 * ratio.error or not ratio.value:
            return finding("nonlinear", ratio=ratio.value)
        optimum = balance.optimum / ratio.value
        expected = balance.offset + balance.efficiency.value * optimum
        if abs(stored.level - expected) > _HALF_A_DECIBEL * optimum + by_noise:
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
