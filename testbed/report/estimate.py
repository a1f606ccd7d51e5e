"""A mean with its 95% Student interval."""

import math
from dataclasses import dataclass
from functools import lru_cache

_NORMAL_QUANTILE = 1.959963984540054
_EXACT_UP_TO = 200  # degrees of freedom; beyond, the expansion is good to seven digits


@dataclass(frozen=True)
class Estimate:
    """A mean, and the half-width of its 95% confidence interval, which one value alone does not have."""

    mean: float
    margin: float | None
    count: int

    @classmethod
    def from_moments(cls, count: int, mean: float, mean_square: float) -> "Estimate":
        if (freedom := count - 1) < 1:
            return cls(mean, None, count)
        return cls(mean, student_quantile(freedom) * math.sqrt(max(0.0, mean_square - mean**2) / freedom), count)

    @property
    def interval(self) -> tuple[float, float] | tuple[None, None]:
        return (None, None) if self.margin is None else (self.mean - self.margin, self.mean + self.margin)

    def __str__(self) -> str:
        return f"{self.mean:.4f}" + ("" if self.margin is None else f" ± {self.margin:.4f}")


@lru_cache(maxsize=1024)
def student_quantile(freedom: int) -> float:
    """The t that 95% of Student's distribution lies within. Loading scipy for it would slow every campaign."""
    if freedom > _EXACT_UP_TO:
        z = _NORMAL_QUANTILE
        return z + (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)
    low, high = 0.0, math.pi / 2
    for _ in range(50):
        angle = (low + high) / 2
        low, high = (angle, high) if _share_within(angle, freedom) < 0.95 else (low, angle)
    return math.sqrt(freedom) * math.tan(low)


def _share_within(angle: float, freedom: int) -> float:
    """P(|t| < √freedom tan(angle)), which for whole degrees of freedom is a finite series."""
    odd, cosine = freedom % 2, math.cos(angle)
    term, total = cosine**odd, 0.0
    for power in range(odd, freedom - 1, 2):
        total += term
        term *= cosine**2 * (power + 1) / (power + 2)
    return (angle + math.sin(angle) * total) * 2 / math.pi if odd else math.sin(angle) * total
