"""A beam's efficiency, and whether the meter is linear enough to tell it.

The powers of a beam and of its tilted patterns add up to those of its ETs alone, times their number. A linear meter
balances that sum. The efficiency is then the beam's share of the sum, times the sum over the optimum. Each factor
compares like with like, so a small error in the meter's scale hardly moves it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from testbed.measure.level import Level, Noise
from testbed.measure.stimulus import Pattern

_WANTED_EFFICIENCY_ERROR = 0.03
_WANTED_RATIO_ERROR = 0.06
_USUAL_SCALE_ERROR = 0.025


@dataclass(frozen=True)
class Value:
    value: float
    error: float
    wanted_error: float

    @property
    def is_exact(self) -> bool:
        return self.error <= self.wanted_error


@dataclass(frozen=True)
class Balance:
    ratio: Value  # the sum of the patterns over what the ETs alone predict: 1 on a linear meter
    efficiency: Value
    offset: float  # the part of every level that is not the ETs' power
    alone: dict[int, float]
    is_contradicted: bool  # whether any level is
    outliers: int

    @property
    def optimum(self) -> float:
        """What a perfect beam would read, above `offset`. The ratio counts as far as it is not noise."""
        weight = _USUAL_SCALE_ERROR**2 / (_USUAL_SCALE_ERROR**2 + self.ratio.error**2)
        return (1 + weight * (self.ratio.value - 1)) * optimum_of(list(self.alone.values()))


def optimum_of(powers: Sequence[float]) -> float:
    return sum(math.sqrt(max(power, 0.0)) for power in powers) ** 2


def judge_balance(patterns: Sequence[Level], alone: Mapping[int, Level], beam: Pattern, noise: Noise) -> Balance:
    """`patterns` are the levels of the beam, and then of its tilted patterns."""
    # Noise adds to every reading, but a floor at which the meter stops does not. The balance shows which it is.
    offsets = (noise.dark, 0.0) if noise.dark > 0 else (noise.dark,)
    balances = [_balance(patterns, alone, beam, noise, offset) for offset in offsets]
    return min(balances, key=lambda balance: abs(balance.ratio.value - 1))


def _balance(
    patterns: Sequence[Level], alone: Mapping[int, Level], beam: Pattern, noise: Noise, offset: float
) -> Balance:
    count = len(patterns)
    gains = [abs(beam.get(et, 0)) ** 2 for et in alone]

    def predicted_sum(powers: Sequence[float]) -> float:
        return count * sum(power * gain for power, gain in zip(powers[count:], gains, strict=True))

    def ratio(powers: Sequence[float]) -> float:
        return _divide(sum(powers[:count]), predicted_sum(powers))

    def efficiency(powers: Sequence[float]) -> float:
        share = _divide(powers[0], sum(powers[:count]))
        return share * _divide(predicted_sum(powers), optimum_of(powers[count:]))

    levels = [*patterns, *alone.values()]
    floor = noise.dark + noise.tolerance(noise.dark)
    powers = [max(0.0, level.value - (offset if level.value > floor else noise.dark)) for level in levels]
    errors = [level.error for level in levels]
    return Balance(
        ratio=Value(ratio(powers), _error_of(ratio, powers, errors), _WANTED_RATIO_ERROR),
        efficiency=Value(efficiency(powers), _error_of(efficiency, powers, errors), _WANTED_EFFICIENCY_ERROR),
        offset=offset,
        alone=dict(zip(alone, powers[count:], strict=True)),
        is_contradicted=any(level.is_contradicted for level in levels),
        outliers=sum(level.outliers for level in levels),
    )


def _error_of(function: Callable[[Sequence[float]], float], inputs: list[float], errors: list[float]) -> float:
    value = function(inputs)
    changes = []
    for index, error in enumerate(errors):
        nudged = inputs.copy()
        nudged[index] += error
        changes.append(function(nudged) - value)
    return math.hypot(*changes)


def _divide(part: float, whole: float) -> float:
    return part / whole if whole > 0 else 0.0
