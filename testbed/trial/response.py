"""Whether readings follow a beam that is switched on and off: the statistics, with no bench."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import covariance, fmean, variance
from typing import Literal

# On and off with no period, so that a meter which is any number of readings behind cannot match it.
PATTERN = [int(bit) for bit in "1001101101000111010100001011110011000001001010111111000100011010"]
# After this many readings the evidence is weighed, against a Student's t that noise exceeds once in 100,000 times.
LOOKS = {8: 15.55, 16: 6.5, 32: 5.09, 64: 4.62}

_MOST_LEFT_OVER = 0.05  # of a step, in the reading after it
_MOST_BEHIND = 6

Verdict = Literal["follows", "unsure", "no response", "falls", "unsettled", "behind"]


@dataclass(frozen=True)
class Response:
    """level = constant + `step` x (on now) + `left_over` x (on at the reading before), each give or take `error`."""

    verdict: Verdict
    step: float
    left_over: float
    error: float
    behind: int = 0


def judge(levels: Sequence[float], was_on: bool, least_share: float) -> Response:
    """`levels` follow PATTERN, as far as one of LOOKS. A step below `least_share` of the level is no response."""
    count = len(levels)
    states = [int(was_on), *PATTERN[:count]]
    step, left_over, error = _fit(levels, states[1:], states[:-1])
    least = least_share * abs(fmean(levels))
    clear, last = LOOKS[count] * error + least, count == max(LOOKS)
    verdict: Verdict = "unsure"
    if step > clear and left_over <= _MOST_LEFT_OVER * step + (clear if last else 2 * error):
        verdict = "follows"
    elif left_over - _MOST_LEFT_OVER * (step + left_over) > clear:
        verdict = "unsettled" if step > _MOST_LEFT_OVER * left_over + 2 * error else "behind"
    elif step < -clear:
        verdict = "falls"
    elif count > min(LOOKS):
        for behind in range(2, _MOST_BEHIND + 1):
            late, _, late_error = _fit(levels[behind:], PATTERN[: count - behind], PATTERN[behind:count])
            if late > max(step, LOOKS[count // 2] * late_error + least):
                return Response("behind", step, left_over, error, behind)
        if last or max(abs(step), left_over) <= 2 * error + least:
            verdict = "no response"
    return Response(verdict, step, left_over, error, int(verdict == "behind"))


def _fit(levels: Sequence[float], first: Sequence[int], second: Sequence[int]) -> tuple[float, float, float]:
    """Least squares on two inputs: their weights, and the standard error of the first's."""
    xx, yy, xy = variance(first), variance(second), covariance(first, second)
    lx, ly, determinant = covariance(levels, first), covariance(levels, second), xx * yy - xy**2
    a, b = (lx * yy - ly * xy) / determinant, (ly * xx - lx * xy) / determinant
    misses = [level - a * x - b * y for level, x, y in zip(levels, first, second, strict=True)]
    return a, b, math.sqrt(variance(misses) / (len(levels) - 3) * yy / determinant)
