"""A mean with its 95% Student interval."""

import math
from dataclasses import dataclass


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


def student_quantile(freedom: int) -> float:
    from scipy.special import stdtrit  # slow to load, and most commands do without

    return float(stdtrit(freedom, 0.975))
