"""A mean with its 95% Student interval."""

import math
from dataclasses import dataclass
from functools import lru_cache


@dataclass(frozen=True)
class Estimate:
    """A mean, and the half-width of its 95% confidence interval, which one value alone does not have."""

    mean: float
    margin: float | None
    count: int

    @classmethod
    def from_moments(cls, count: int, mean: float, mean_square: float) -> "Estimate":
        freedom = count - 1
        if freedom < 1 or not math.isfinite(mean_square):  # a protocol's own number may be too large to square
            return cls(mean, None, count)
        variance = max(0.0, mean_square - mean**2)
        return cls(mean, student_quantile(freedom) * math.sqrt(variance / freedom), count)

    @property
    def interval(self) -> tuple[float, float] | tuple[None, None]:
        return (None, None) if self.margin is None else (self.mean - self.margin, self.mean + self.margin)

    def __str__(self) -> str:
        return f"{self.mean:.4f}" + ("" if self.margin is None else f" ± {self.margin:.4f}")


class Tally:
    """Forms an estimate of values as they stream by."""

    def __init__(self) -> None:
        self.count = 0
        self._sum = 0.0
        self._sum_of_squares = 0.0

    def add(self, value: float) -> None:
        self.count += 1
        self._sum += value
        self._sum_of_squares += value * value

    def estimate(self) -> Estimate:
        return Estimate.from_moments(self.count, self._sum / self.count, self._sum_of_squares / self.count)


@lru_cache(maxsize=256)
def student_quantile(freedom: int) -> float:
    from scipy.special import stdtrit  # slow to load, and most commands do without

    return float(stdtrit(freedom, 0.975))
