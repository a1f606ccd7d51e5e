"""Each thing that we measure on a bench. Their callers differ only in how long they look."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import pstdev

from testbed.measure import stimulus
from testbed.measure.balance import Balance, judge_balance
from testbed.measure.beat import Beat, judge_beat
from testbed.measure.level import Level, Noise, Scatter, Series, judge_scatter
from testbed.measure.meter import MeterKind
from testbed.measure.response import GLANCE, LONGEST, Response, judge_response
from testbed.measure.stimulus import DARK, Measuring, Pattern, play
from testbed.protocols.fringe.fit import Fit, beat_probe, fit_fringe

_MOST_ROUNDS = 8
_ROUNDS_TO_BELIEVE = 4  # that a meter does not balance, or that a level has changed
_BALANCED_WITHIN = 0.06
_FIRST_TURNS = 24
_LATER_TURNS = 16
_SIGNIFICANT = 5  # standard errors


@dataclass(frozen=True)
class Look:
    """`switchings` are the counts of readings after which a response is judged. `rounds` is the least for a level."""

    switchings: tuple[int, ...]
    rounds: int


QUICK = Look((GLANCE, 32, 64, LONGEST), rounds=1)
LONG = Look((64, LONGEST), rounds=4)


def read_once(series: Sequence[Series]) -> Measuring[None]:
    so_far = sum(len(one.readings) for one in series)
    for one in stimulus.shuffled(series, seed=so_far):
        one.readings.append((yield one.pattern))


def levels(series: Sequence[Series], noise: Noise, rounds: int) -> Measuring[list[Level]]:
    """Reads them in turns, so that a drift touches all alike. Then it reads again those that have not shown twice."""
    for _ in range(rounds):
        yield from read_once(series)
    for _ in range(_MOST_ROUNDS):
        yield from read_once([one for one in series if not one.level(noise).is_confirmed])
    return [one.level(noise) for one in series]


def alone(solos: Mapping[int, Series], noise: Noise, rounds: int) -> Measuring[dict[int, Level]]:
    """Each ET alone. `solos` may hold earlier readings, which count."""
    found = yield from levels(list(solos.values()), noise, rounds)
    return dict(zip(solos, found, strict=True))


def is_as_before(pattern: Pattern, level: float, noise: Noise) -> Measuring[bool]:
    """Whether it still reads within a factor of two of that. One such reading will do, and a change must persist.

    The readings' own scatter is allowed for. That of `level` is not, as a fault that came or went would widen it.
    """
    before = level - noise.dark
    now: list[float] = []
    for _ in range(_ROUNDS_TO_BELIEVE):
        now.append((yield pattern).level - noise.dark)
        scatter = min(pstdev(now), noise.deviation(level))
        slack = _SIGNIFICANT * max(scatter, noise.floor) + noise.negligible
        if before / 2 - slack <= now[-1] <= 2 * before + slack:
            return True
    return False


def new_solos(ets: Iterable[int]) -> dict[int, Series]:
    return {et: Series(stimulus.solo(et)) for et in ets}


def scatter(pattern: Pattern, count: int, negligible: float) -> Measuring[Scatter]:
    """The noise and the bursts on one pattern. On DARK that is the floor."""
    readings = yield from play([pattern] * count)
    return judge_scatter(readings, negligible)


def response(on: Pattern, meter: MeterKind, look: Look, off: Pattern = DARK) -> Measuring[Response]:
    """The response to switching between two patterns."""
    patterns = stimulus.switching(on, off)
    readings = yield from play(patterns[: look.switchings[0]])
    judged = judge_response(readings, meter.least_step)
    for count in look.switchings[1:]:
        if judged.verdict != "unsure":
            break
        readings += yield from play(patterns[len(readings) : count])
        judged = judge_response(readings, meter.least_step)
    return judged


def linearity(beam: Series, solos: Mapping[int, Series], noise: Noise, rounds: int) -> Measuring[Balance]:
    """For a beam and ETs alone that have been read. One round will do if it balances, as a burst would upset that."""
    tilted = [Series(pattern) for pattern in stimulus.tilted(beam.pattern)]
    yield from read_once(tilted)
    for done in range(1, _MOST_ROUNDS + 1):
        patterns = [one.level(noise) for one in (beam, *tilted)]
        each_alone = {et: one.level(noise) for et, one in solos.items()}
        balance = judge_balance(patterns, each_alone, beam.pattern, noise)
        is_balanced = abs(balance.ratio.value - 1) < _BALANCED_WITHIN + 2 * balance.ratio.error
        is_believed = (is_balanced or done >= _ROUNDS_TO_BELIEVE) and not balance.is_contradicted
        is_enough = is_believed and done >= rounds and balance.efficiency.is_exact and balance.ratio.is_exact
        if is_enough or done == _MOST_ROUNDS:
            break
        yield from read_once([beam, *tilted, *solos.values()])
    return balance


@dataclass(frozen=True)
class Fringe:
    """The fit's amplitude is good to `error`."""

    fit: Fit
    error: float

    @property
    def is_seen(self) -> bool:
        return self.fit.amplitude > _SIGNIFICANT * self.error + 1e-6 * abs(self.fit.mean)


def fringe(et: int, against: Pattern, noise: Noise, steps: int, rounds: int) -> Measuring[Fringe]:
    """Of carriers that stand still: `et` turns through a circle."""
    turns = stimulus.circle(steps)
    series = [Series(pattern) for pattern in stimulus.turning(et, against, turns)]
    found = yield from levels(series, noise, rounds)
    fit = fit_fringe(turns, [level.value for level in found])
    return Fringe(fit, fit.scatter * math.sqrt(2 / steps))


def offset(et: int, against: Pattern, read_at_s: Callable[[], float], known: Beat | None = None) -> Measuring[Beat]:
    """The fringe of carriers that may differ, and its rate unless that is `known`."""
    if known:  # turns that move with the carrier stay spread around its fringe
        turns = [index * (3 * math.tau / _LATER_TURNS + known.rate * known.slot_s) for index in range(_LATER_TURNS)]
    else:
        turns = [beat_probe(index) for index in range(_FIRST_TURNS)]
    found = []
    times_s = []
    for pattern in stimulus.turning(et, against, turns):
        found.append((yield pattern).level)
        times_s.append(read_at_s())
    return judge_beat(turns, found, times_s, known.rate if known else None)
