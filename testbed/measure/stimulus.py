"""What the ETs do during a measurement. Nothing here looks at a reading."""

import cmath
import math
import random
from collections.abc import Generator, Iterable, Mapping, Sequence
from typing import TypeVar

from testbed.devices.meters.reading import Reading

T = TypeVar("T")

# The ETs that are on for one reading, each with a weight: 1 is its own phase at full amplitude. The rest are muted.
Pattern = Mapping[int, complex]
# A measurement yields patterns, is sent the reading of each, and returns its result.
Measuring = Generator[Pattern, Reading, T]

DARK: Pattern = {}

# On and off with no period, so that a meter which is any number of readings behind cannot match it.
_FIRST_HALF = "1001101101000111010100001011110011000001001010111111000100011010"
IS_ON = [bit == "1" for bit in _FIRST_HALF] + [bit == "0" for bit in reversed(_FIRST_HALF)]


def play(patterns: Iterable[Pattern]) -> Measuring[list[Reading]]:
    readings = []
    for pattern in patterns:
        readings.append((yield pattern))
    return readings


def shuffled(items: Sequence[T], seed: int) -> list[T]:
    """Each round has another order, so that a transmitter with a period of its own cannot hit one pattern each time."""
    return random.Random(seed).sample(items, len(items))


def solo(et: int) -> Pattern:
    return {et: 1 + 0j}


def at_phases(phases: Mapping[int, float]) -> Pattern:
    return {et: cmath.rect(1, phase) for et, phase in phases.items()}


def switching(on: Pattern, off: Pattern) -> list[Pattern]:
    return [on if is_on else off for is_on in IS_ON]


def random_beams(ets: Sequence[int], count: int) -> list[Pattern]:
    """The same ones each time."""
    draw = random.Random(count).uniform
    return [at_phases({et: draw(-math.pi, math.pi) for et in ets}) for _ in range(count)]


def tilted(beam: Pattern) -> list[Pattern]:
    """With the beam itself, these are the rows of a Fourier matrix.

    Whatever the phases, their mean power is then the sum of those that the ETs bring alone (Parseval's theorem).
    """
    count = len(beam)
    patterns: list[Pattern] = []
    for row in range(1, count):
        tilts = at_phases({et: math.tau * row * column / count for column, et in enumerate(beam)})
        patterns.append({et: weight * tilts[et] for et, weight in beam.items()})
    return patterns


def turning(et: int, against: Pattern, turns: Iterable[float]) -> list[Pattern]:
    return [{**against, et: cmath.rect(1, turn)} for turn in turns]


def circle(steps: int) -> list[float]:
    return [math.tau * step / steps for step in range(steps)]
