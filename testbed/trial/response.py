"""Whether readings follow a beam that is switched on and off: the statistics, with no bench."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import covariance, fmean, median, stdev, variance
from typing import Literal

# On and off with no period, so that a meter which is any number of readings behind cannot match it.
PATTERN = [int(bit) for bit in "1001101101000111010100001011110011000001001010111111000100011010"]
# After this many readings the evidence is weighed, against a Student's t that noise exceeds once in 100,000 times.
LOOKS = {8: 15.55, 16: 6.5, 32: 5.09, 64: 4.62}

_MOST_LEFT_OVER = 0.05  # of a step, in the reading after it
_MOST_BEHIND = 6
_SHARP = 8  # the gap between lit and dark readings, over their spread
_LAPSES_TO_FAIL = 2  # one may be a spike
_LONG = 32  # readings, from which the noise of the darks is known

Verdict = Literal["follows", "unsure", "no response", "falls", "unsettled", "behind", "sometimes", "lapses"]


@dataclass(frozen=True)
class Response:
    """level = constant + `step` x (on now) + `left_over` x (on at the reading before), each give or take `error`."""

    verdict: Verdict
    step: float
    left_over: float
    error: float
    behind: int = 0


def judge(levels: Sequence[float], was_on: bool, least_share: float, wary: bool = False) -> Response:
    """`levels` follow PATTERN, as far as one of LOOKS. A step below `least_share` of the level is no response."""
    count = len(levels)
    states = [int(was_on), *PATTERN[:count]]
    step, left_over, error = _fit(levels, states[1:], states[:-1])
    least = least_share * abs(fmean(levels))
    clear, last = LOOKS[count] * error + least, count == max(LOOKS)
    verdict: Verdict = "unsure"
    # Noise grows with the level, so the darks show best what is left of the reading before them.
    after = {
        pair: [level for level, *seen in zip(levels, states, states[1:], strict=False) if tuple(seen) == pair]
        for pair in ((0, 0), (1, 0), (0, 1), (1, 1))
    }
    dark, lit = median(after[0, 0]), median(after[1, 1])
    glow, dimmest = max(after[1, 0]) - dark, min(after[0, 1]) - dark
    if count >= _LONG and lit - dark > least and (stale := _stale_darks(after, lit - dark, LOOKS[count])):
        if stale == "unsettled":
            step, left_over = lit - fmean(after[1, 0]), fmean(after[1, 0]) - dark
        verdict = stale
    elif step > clear and left_over <= _MOST_LEFT_OVER * step + (clear if last else 2 * error):
        clean = glow <= 1.5 * _MOST_LEFT_OVER * step and dimmest > step / 2
        verdict = "follows" if (clean and not wary) or count >= _LONG else "unsure"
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
    if verdict != "behind" and (count >= _LONG or verdict == "follows") and _repeats_across_a_switch(levels, least):
        verdict = "sometimes"
    if verdict in ("follows", "no response") and _lapses(levels, least) >= _LAPSES_TO_FAIL:
        verdict = "lapses"
    return Response(verdict, step, left_over, error, int(verdict == "behind"))


def _lapses(levels: Sequence[float], least: float) -> int:
    """Where eight readings in a row follow sharply: how many others are lit with the ETs off, or dark with them on."""
    readings, block = list(zip(levels, PATTERN, strict=False)), min(LOOKS)
    for start in reversed(range(0, len(readings), block)):
        dark, lit = (sorted(level for level, on in readings[start : start + block] if on == want) for want in (0, 1))
        gap, noise = lit[0] - dark[-1], dark[-1] - dark[0]
        # A coarse meter, whose readings repeat, can look sharp by chance.
        if gap > _SHARP * (noise + lit[-1] - lit[0]) + least and len(set(lit)) == len(lit):
            dim = [level - dark[-1] for level, on in readings if on and level < dark[-1] + gap / 2]
            beats = any(level > 3 * noise + gap / 100 for level in dim)  # such carriers pass through darkness too
            return len(dim) * (not beats) + sum(level > dark[-1] + gap / 4 for level, on in readings if not on)
    return 0


def _repeats_across_a_switch(levels: Sequence[float], least: float) -> bool:
    """Only where the readings fall into two clear groups: a coarse meter in noise repeats itself by chance."""
    low, span = min(levels), max(levels) - min(levels)
    lit = [level for level in levels if level > low + span / 2]
    if span <= least or len(lit) < len(levels) / 4 or any(0.1 < (level - low) / span < 0.5 for level in levels):
        return False
    return any(levels[n] == levels[n + 1] and PATTERN[n] != PATTERN[n + 1] for n in range(len(levels) - 1))


def _stale_darks(after: dict[tuple[int, int], list[float]], step: float, t: float) -> Verdict | None:
    """Compares the dark readings that follow a lit one with those that follow a dark one."""
    settled, fresh = after[0, 0], after[1, 0]
    noise = max(stdev(settled), stdev(after[1, 1]) / 2)  # darks that are clipped at zero hide theirs
    if max(fresh) - median(settled) > max(step / 2, 8 * noise) and min(fresh) - median(settled) < step / 4:
        return "sometimes"
    error = math.hypot(stdev(fresh) / math.sqrt(len(fresh)), stdev(settled) / math.sqrt(len(settled)))
    left = fmean(fresh) - fmean(settled)
    return "unsettled" if _MOST_LEFT_OVER * step + t * error < left < 0.9 * step else None


def _fit(levels: Sequence[float], first: Sequence[int], second: Sequence[int]) -> tuple[float, float, float]:
    """Least squares on two inputs: their weights, and the standard error of the first's."""
    xx, yy, xy = variance(first), variance(second), covariance(first, second)
    lx, ly, determinant = covariance(levels, first), covariance(levels, second), xx * yy - xy**2
    a, b = (lx * yy - ly * xy) / determinant, (ly * xx - lx * xy) / determinant
    misses = [level - a * x - b * y for level, x, y in zip(levels, first, second, strict=True)]
    return a, b, math.sqrt(variance(misses) / (len(levels) - 3) * yy / determinant)
