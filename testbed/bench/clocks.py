"""Measures how far each ET's carrier is from a reference ET's, from power readings and their times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median

from testbed.bench.session import Session
from testbed.training.events import wrap
from testbed.training.fit import Fit, beat_probe, fit_beat, fit_uneven

_FIRST_PROBES, _LATER_PROBES = 20, 8
_WAITS_S = (0.15, 1.0)  # each baseline resolves the turns of the next
_OTHER_SPACING = 0.37  # of a slot


@dataclass
class Offset:
    """The fringe at `time_s`, whose peak moves by `rate` radians a second. `steady` is False for an alias."""

    fit: Fit
    time_s: float
    rate: float
    slot_s: float
    steady: bool
    rate_error: float = math.inf

    @property
    def hz(self) -> float:
        return -self.rate / math.tau

    def peak_at(self, time_s: float) -> float:
        return wrap(self.fit.phase + self.rate * (time_s - self.time_s))


def find_offset(session: Session, et: int, reference: int, settle_s: float) -> Offset:
    """A carrier too far off to follow can mimic a near one, but not at two spacings of the readings."""
    probes = [beat_probe(index) for index in range(_FIRST_PROBES)]
    found = []
    for _ in range(2):
        levels, times = _probe(session, et, reference, probes, settle_s)
        fit, rate = fit_beat(probes, levels, [time - fmean(times) for time in times])
        slot_s = median(later - earlier for earlier, later in pairwise(times))
        found.append(Offset(fit, fmean(times), rate, slot_s, True))
        settle_s += _OTHER_SPACING * found[0].slot_s
    first, second = found
    second.steady = abs(first.rate - second.rate) * first.slot_s * _FIRST_PROBES < math.pi
    second.slot_s = first.slot_s
    return second


def refine_offsets(session: Session, offsets: dict[int, Offset], reference: int, settle_s: float) -> None:
    probes = [math.tau * index * 3 / _LATER_PROBES for index in range(_LATER_PROBES)]
    for wait_s in _WAITS_S:
        session.only({})
        session.read(wait_s)
        for et, offset in offsets.items():
            # Probes that turn with the carrier stay spread around its fringe.
            turning = [probe + offset.rate * offset.slot_s * index for index, probe in enumerate(probes)]
            levels, times = _probe(session, et, reference, turning, settle_s)
            middle = fmean(times)
            fit = fit_uneven([p - offset.rate * (t - middle) for p, t in zip(turning, times, strict=True)], levels)
            since_s = middle - offset.time_s
            offset.rate += wrap(fit.phase - offset.peak_at(middle)) / since_s
            noise = max(fit.scatter, offset.fit.scatter) / max(fit.amplitude, 1e-300)
            offset.fit, offset.time_s, offset.rate_error = fit, middle, 2 * noise / math.sqrt(_LATER_PROBES) / since_s


def _probe(
    session: Session, et: int, reference: int, probes: Sequence[float], settle_s: float
) -> tuple[list[float], list[float]]:
    session.only({reference: 0.0})
    levels, times = [], []
    for probe in probes:
        session.set_phases({et: math.degrees(probe)})
        levels.append(session.read(settle_s).level)
        times.append(session.read_at_s)
    return levels, times
