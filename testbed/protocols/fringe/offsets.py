"""Fringe training for ETs on separate clocks: the ER also fits each carrier's offset, which the ET then cancels.

One visit gives an ET's phase and roughly its offset. Each later one finds how far it has crept since, over a longer
time and so more exactly, but before the creep could reach half a turn.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass

from testbed import Step, Steps, Training, Transmitter, slot, switch, tell
from testbed.protocols.fringe.fit import beat_probe, fit_beat, fit_fringe
from testbed.protocols.phases import to_bits, wrap
from testbed.protocols.ranking import solo_levels

_FIRST_PROBES, _LATER_PROBES = 12, 4
_GROUP_SIZES = (4, 16)
SLOTS_PER_ET = 1 + _FIRST_PROBES + 2 * _LATER_PROBES  # and one visit more above 17 ETs

MOST_TURNS_A_SLOT = 0.35  # against the reference; the fit looks a little further
_PHASE_BITS, _RATE_BITS = 7, 11
_LEAST_RATE, _RATE_CODES_PER_OCTAVE = 0.001, 88  # radians a second; the greatest is 1.6 kHz


def _probe(index: int) -> float:
    return beat_probe(index) if index < _FIRST_PROBES else math.tau * index / _LATER_PROBES


def _encode(phase: float, rate: float) -> str:
    code = round(_RATE_CODES_PER_OCTAVE * math.log2(max(abs(rate) / _LEAST_RATE, 1)))
    turn = round(phase / math.tau * (1 << _PHASE_BITS)) % (1 << _PHASE_BITS)
    return to_bits(turn, _PHASE_BITS) + str(int(rate < 0)) + to_bits(min(code, (1 << _RATE_BITS) - 1), _RATE_BITS)


def _decode(bits: str) -> tuple[float, float]:
    rate = _LEAST_RATE * 2 ** (int(bits[_PHASE_BITS + 1 :], 2) / _RATE_CODES_PER_OCTAVE)
    return math.tau * int(bits[:_PHASE_BITS], 2) / (1 << _PHASE_BITS), -rate if bits[_PHASE_BITS] == "1" else rate


class OffsetEt(Transmitter):
    """A plain tick is its next probe. Feedback is what to add to its phase and its rate, and mutes it."""

    def on_start(self) -> None:
        self.on = False
        self.turn_rad_s = 0.0
        self._centre = self.phase
        self._probes_sent = 0

    def on_tick(self, bits: str) -> None:
        if bits:
            phase, rate = _decode(bits)
            self.phase = self._centre = self._centre + phase
            self.turn_rad_s, self.on = self.turn_rad_s + rate, False
        else:
            self.phase, self.on = self._centre + _probe(self._probes_sent), True
            self._probes_sent += 1


@dataclass
class _Visits:
    et: int
    probes: int = 0
    first_at: float = 0.0  # the middle of the first visit, where its fit is best


def train_separate(training: Training) -> Steps:
    """Against the strongest ET, whose carrier the others then follow."""
    roster = training.roster
    training.timed = True
    yield training.start(OffsetEt)
    if len(roster) > 1:
        levels = yield from solo_levels(roster)
        reference = max(roster, key=levels.__getitem__)
        others = [_Visits(et) for et in roster if et != reference]
        yield switch(True, [reference])
        for visits in _schedule(others):
            yield from _visit(training, visits)
    yield switch(True, roster)


def _schedule(ets: list[_Visits]) -> list[_Visits]:
    """Each is visited again when its small group is done, then its large one, and then all."""
    order: list[_Visits] = []
    sizes = [size for size in _GROUP_SIZES if size < len(ets) or size == _GROUP_SIZES[0]]
    for done, visits in enumerate(ets, 1):
        order.append(visits)
        for size in sizes:
            if done % size == 0 or done == len(ets):
                order += ets[(done - 1) // size * size : done]
    return order + ets


def _visit(training: Training, visits: _Visits) -> Generator[Step, float, None]:
    probes = [_probe(visits.probes + n) for n in range(_LATER_PROBES if visits.probes else _FIRST_PROBES)]
    levels, times = [], []
    for _ in probes:
        levels.append((yield slot(to=[visits.et])))
        times.append(training.time_s)
    middle = sum(times) / len(times)
    if visits.probes:
        phase = wrap(fit_fringe(probes, levels).phase)
        rate = phase / (middle - visits.first_at)
    else:
        fit, rate = fit_beat(probes, levels, [time - middle for time in times])
        phase, visits.first_at = fit.phase, middle
    visits.probes += len(probes)
    yield tell(_encode(phase + rate * (times[-1] - middle), rate), to=[visits.et])
