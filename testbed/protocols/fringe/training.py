"""Fringe training: the ER fits the token holder's phase from a few probes and feeds it back in six bits.

Unlike a bisection, a fit uses every reading, so noise blurs its result and never derails it. The ETs
that are done stay muted, except for a reference group that is just large enough to lift the fringe
clear of the meter's floor: a larger one would drown a single ET in its own noise.
"""

import math
from collections import deque
from collections.abc import Generator, Sequence
from functools import partial
from statistics import fmean, median, stdev
from typing import Annotated, Literal

from msgspec import Meta

from testbed import Protocol, Settings, Step, Steps, Training, Transmitter, read, slot, switch, tell
from testbed.protocols.fringe.fit import Fit, fit_fringe
from testbed.protocols.fringe.offsets import SLOTS_PER_ET, OffsetEt, train_separate
from testbed.protocols.holds.track import TrackingEt
from testbed.protocols.holds.usual import usual_hold
from testbed.protocols.paper.rpp import RppSettings, climb
from testbed.protocols.phases import to_bits

_PROBES_IN_ROUND = 4  # the fewest for which a square-law rectenna leaves the fit exact
_ROUND_OFFSETS = (0, 1 / 2, 1 / 4, 3 / 4)  # of the spacing, so that later rounds fall between earlier probes

# With a few percent of noise on a reading, a fringe gets no clearer beyond about this many noise floors up.
_CLEAR_OF_FLOOR = 20.0
_FLOOR_READINGS = 7
_WANTED_ERROR = 0.25  # radians; an ET this far off still gives 97% of its field
_JOIN_ABOVE = 2.0  # an ET whose fringe's mean is this far above the reference is as strong as it, and joins
_DISTORTED_ABOVE = 0.4  # scatter over amplitude that a square law cannot explain
_COLD_SLOTS_PER_ET = 8
_LEAST_SPARE_SLOTS = 40
_FRINGES_REMEMBERED = 15


class FringeSettings(Settings, frozen=True):
    phase_bits: Annotated[int, Meta(ge=3, le=12)] = 6
    """The bits of each phase that is fed back."""
    max_rounds: Annotated[int, Meta(ge=1, le=64)] = 4
    """The most rounds that the training may take."""
    clocks: Literal["shared", "separate"] = "shared"
    """[`"separate"`](fringe.md#separate-clocks) first learns the offsets of the carriers, and ignores the other two
    keys."""


def probe_phase(index: int) -> float:
    round_, place = divmod(index, _PROBES_IN_ROUND)
    return math.tau * (place + _ROUND_OFFSETS[round_ % len(_ROUND_OFFSETS)]) / _PROBES_IN_ROUND


class _FringeEt(Transmitter):
    """The holder probes on each plain tick. Feedback is its phase, then whether to stay on."""

    def on_start(self) -> None:
        if self.et == self.roster[0]:
            self.on_token()

    def on_token(self) -> None:
        self.listening = True
        self._probes_sent = 0

    def on_tick(self, bits: str) -> None:
        if bits:
            self.phase, self.on = math.tau * int(bits[:-1], 2) / (1 << self.settings.phase_bits), bits[-1] == "1"
            self.listening = False
            self.pass_token()
        else:
            self.phase, self.on = probe_phase(self._probes_sent), True
            self._probes_sent += 1


class _FringeEr:
    def __init__(self, training: Training) -> None:
        self._training = training
        self._settings: FringeSettings = training.settings
        self._dark = self._floor = 0.0  # the level with no RF, and its noise
        self._amplitudes: deque[float] = deque(maxlen=_FRINGES_REMEMBERED)
        self._scatters: deque[float] = deque(maxlen=_FRINGES_REMEMBERED)  # relative to the mean level
        self._reference = 0.0  # the level of the ETs that are on, above the dark
        self._strengths: dict[int, float] = {}
        # Beyond one round for each ET. Finding a reference comes first; single stragglers get what is left.
        self._spare_slots = max(len(training.roster), _LEAST_SPARE_SLOTS) - _FLOOR_READINGS - 4

    def train(self) -> Steps:
        roster = self._training.roster
        if len(roster) > 1 and (yield from self._first_et_is_clear()):
            yield self._start(roster[1:])
            yield from self._align(roster[1:])
        elif len(roster) > 1:
            yield from self._train_from_cold()
        yield switch(True, roster)

    def _first_et_is_clear(self) -> Generator[Step, float, bool]:
        """Measures the floor and the first ET. A meter with no noise shows itself within four slots."""
        roster = self._training.roster
        yield switch(False, roster)
        darks = [(yield read())]
        yield switch(True, roster[:1])
        alone = [(yield read()), (yield read()), (yield read())]
        if not math.isclose(min(alone), max(alone)) or alone[0] <= 2 * darks[0]:
            yield switch(False, roster[:1])
            while len(darks) < _FLOOR_READINGS:
                darks.append((yield read()))
            yield switch(True, roster[:1])
            self._floor = 1.5 * stdev(darks)  # readings clipped at zero hide about a third of it
        self._dark = fmean(darks)
        self._reference = fmean(alone) - self._dark
        if self._reference <= 0 or stdev(alone) > self._reference / 4:
            self._floor = max(self._floor, stdev(alone))  # every dark reading may have been clipped
        elif self._is_clear(self._reference):
            self._scatters.append(stdev(alone) / self._reference)
            return True
        return False

    def _train_from_cold(self) -> Steps:
        """With all ETs on as a scaffold, aligns just enough of them to stand alone as the reference."""
        roster = self._training.roster
        yield from self._find_signal()
        yield self._start(roster)
        founders: list[int] = []
        rest = list(roster)
        while rest:
            founders.append(rest.pop(0))
            self._spare_slots -= _PROBES_IN_ROUND + 1
            yield self._verdict((yield from self._sweep(provisional=True)), stay_on=True)
            if rest and len(founders) > 1:
                yield switch(False, rest)
                self._reference = (yield read()) - self._dark
                if self._is_clear(self._reference):
                    break
                yield switch(True, rest)
        self._scatters.clear()  # they were the scaffold's, at quite another point of the rectenna's curve
        yield from self._align(rest)
        # The scaffold moved under the founders, so they go again, against as many fairly strong others.
        ranked = sorted(rest, key=self._strengths.__getitem__, reverse=True)
        helpers = ranked[max(0, len(rest) - len(founders)) // 3 :][: len(founders)]
        replaced = len(helpers) == len(founders)
        yield switch(True, sorted(helpers))
        if replaced:
            yield switch(False, founders)
        yield self._start(founders)
        for _ in founders:
            yield self._verdict((yield from self._sweep()), stay_on=not replaced)

    def _find_signal(self) -> Steps:
        """Where even all ETs together are lost in the floor, random phases are tried until some are not."""
        roster = self._training.roster
        yield switch(True, roster)
        level = yield read()
        spent = 0
        while spent < _COLD_SLOTS_PER_ET * len(roster) and not self._is_clear(2 * (level - self._dark)):
            batch = min(4 + spent // 2, 4 + len(roster) // 2)  # a short one is enough after a chance cancellation
            spent += batch
            self._spare_slots -= batch
            lost = level - self._dark < 8 * self._floor  # a small step would change nothing that the meter sees
            level = yield from climb(self._training, RppSettings(180.0 if lost else 45.0, batch), roster)

    def _align(self, ets: Sequence[int]) -> Steps:
        for et in ets:
            fit = yield from self._sweep()
            mean = fit.mean - self._dark
            joins = mean > _JOIN_ABOVE * self._reference
            self._strengths[et] = fit.amplitude / mean if mean > 0 else 0.0
            if joins:
                self._reference = mean + fit.amplitude
            yield self._verdict(fit, stay_on=joins)

    def _sweep(self, provisional: bool = False) -> Generator[Step, float, Fit]:
        """Probes the token holder, a round at a time, until its phase is known well enough."""
        levels: list[float] = []
        for _ in range(self._settings.max_rounds):
            for _ in range(_PROBES_IN_ROUND):
                levels.append((yield slot()))
            fit = fit_fringe([probe_phase(index) for index in range(len(levels))], levels)
            mean = max(fit.mean - self._dark, 0.0)
            first_round = len(levels) == _PROBES_IN_ROUND
            if first_round:
                self._amplitudes.append(fit.amplitude)
                if 0 < fit.amplitude < mean:
                    self._scatters.append(fit.scatter / mean)
            else:
                self._spare_slots -= _PROBES_IN_ROUND
            rough_will_do = provisional and fit.amplitude > 3 * self._floor
            if rough_will_do or not self._deserves_another_round(fit, len(levels)):
                break
        return fit

    def _deserves_another_round(self, fit: Fit, probes: int) -> bool:
        noise = max(self._floor, 1.5 * (fit.mean - self._dark) * median(self._scatters or [0.0]))
        least = noise * math.sqrt(2 / probes) / _WANTED_ERROR  # the amplitude that these probes can place
        typical = max(fit.amplitude, median(self._amplitudes))
        # Only a hard bench may overrun the spare slots, and it takes several fringes to know one.
        bench_is_hard = typical < least and len(self._amplitudes) > _FRINGES_REMEMBERED // 3
        # A weak ET's error costs little, so it is held to a looser standard than its peers.
        weak = math.sqrt(fit.amplitude * typical) < least
        distorted = probes == _PROBES_IN_ROUND and fit.scatter > _DISTORTED_ABOVE * fit.amplitude + 3 * noise
        return bench_is_hard or ((weak or distorted) and self._spare_slots >= _PROBES_IN_ROUND)

    def _verdict(self, fit: Fit, stay_on: bool) -> Step:
        width = self._settings.phase_bits
        return tell(to_bits(round(fit.phase / math.tau * (1 << width)) % (1 << width), width) + str(int(stay_on)))

    def _start(self, ets: Sequence[int]) -> Step:
        return self._training.start(roster=ets)

    def _is_clear(self, level: float) -> bool:
        return level > _CLEAR_OF_FLOOR * self._floor


def _receive(training: Training) -> Steps:
    return train_separate(training) if training.settings.clocks == "separate" else _FringeEr(training).train()


def _slots(settings: FringeSettings, ets: int) -> int:
    return ets * (SLOTS_PER_ET if settings.clocks == "separate" else _PROBES_IN_ROUND)


FRINGE = Protocol(
    _receive,
    _FringeEt,
    _slots,
    FringeSettings,
    name="fringe",
    hold=partial(usual_hold, is_well_trained=True),
    stages=(OffsetEt, TrackingEt),
)
