"""Tells one measured curve, with its noise, dips and flat ends, from rows that are not one."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import fmean, median, quantiles

from testbed.protocols.rectenna import interpolate

_WIDEST_DIP_DB = 6.0
_MOST_SCATTER_DB = 3.0  # root mean square
_LEAST_OFFSET_DB = 0.75  # from the mean curve: two sweeps may differ by twice this
_LEAST_RISING_SHARE = 1 / 8  # of the table's span
_MOST_INTERLEAVED = 6


class CurveError(ValueError):
    """`index` is that of the point that fits worst."""

    advice = "Keep one sweep of one device, with each reading beside its power, or add a frequency_mhz column"

    def __init__(self, reason: str, index: int) -> None:
        super().__init__(f"the rows are not one curve: {reason}")
        self.index = index


@dataclass
class _Pool:
    """Neighbouring powers whose readings do not rise, and their means."""

    low_db: float
    high_db: float
    db: float
    reading: float
    powers: int = 1


def require_one_curve(points: Sequence[tuple[float, float]]) -> None:
    """Takes (decibels, a reading that should rise with them), in the order in which they were written.

    Errors are judged in decibels, by reading each row back through the mean curve, so the reading may have any unit.
    """
    try:
        _check(points, -math.inf, math.inf)
    except CurveError:
        # Noise at a meter's floor or ceiling rises here and there by chance, and then passes for part of the curve.
        ordered = sorted(points, key=lambda point: point[0])
        floor_db, ceiling_db = _end_of_noise(ordered), _end_of_noise(ordered[::-1])
        if len({db for db, _ in points if floor_db <= db <= ceiling_db}) < 3:
            raise
        _check(points, floor_db, ceiling_db)


def _end_of_noise(points: list[tuple[float, float]]) -> float:
    """The last power up to which the readings, by rank, have no trend and no shape."""
    readings = sorted(reading for _, reading in points)
    ranks = [bisect_left(readings, reading) + bisect_right(readings, reading) for _, reading in points]
    end = total = squares = moment = steps = 0
    for place, rank in enumerate(ranks):
        count = place + 1
        total, squares, moment = total + rank, squares + rank**2, moment + place * rank
        steps += (rank - ranks[max(place - 1, 0)]) ** 2
        spread = (count * squares - total**2) / count
        trend = (moment - total * place / 2) ** 2 / (count * (count**2 - 1) / 12 or 1)
        # In noise, a line explains 1/count of the spread, and the squared steps add up to twice the spread.
        if trend <= spread * min(0.5, 6 / count) and steps >= spread:
            end = place
    return points[end][0]


def _check(points: Sequence[tuple[float, float]], floor_db: float, ceiling_db: float) -> None:
    pools = _pools([point for point in points if floor_db <= point[0] <= ceiling_db])
    if len(pools) < 2:
        raise CurveError("the reading does not follow the power", 0)
    span_db = max(points)[0] - min(points)[0]
    low_db, high_db = _rising_part(pools, min(_WIDEST_DIP_DB, span_db / 3))
    readings, decibels = [pool.reading for pool in pools], [pool.db for pool in pools]
    # The slope of a flat end is noise, so nothing is read far beyond the table.
    least, most = pools[0].low_db - _WIDEST_DIP_DB, pools[-1].high_db + _WIDEST_DIP_DB
    read_db = [min(max(interpolate(reading, readings, decibels), least), most) for _, reading in points]
    errors = [read - db for read, (db, _) in zip(read_db, points, strict=True)]
    rising = [index for index, (db, _) in enumerate(points) if low_db <= db <= high_db]
    if high_db - low_db < _LEAST_RISING_SHARE * span_db:
        worst = max(range(len(points)), key=lambda index: abs(errors[index]))
        raise CurveError("the reading follows the power over hardly any of the table", worst)

    # A flat end may be as noisy as it likes, as long as it does not pass for the rising part.
    noise_reach_db = min(_WIDEST_DIP_DB + (high_db - low_db) / 10, (high_db - low_db) * 0.6)
    for index, ((db, _), read) in enumerate(zip(points, read_db, strict=True)):
        reach_db = min(noise_reach_db, _WIDEST_DIP_DB / 2) if floor_db <= db <= ceiling_db else noise_reach_db
        if (db < low_db and read > low_db + reach_db) or (db > high_db and read < high_db - reach_db):
            raise CurveError(f"the reading at {db:g} dB is like those at {read:.0f} dB", index)

    # Where a flat end begins is uncertain, so the rows beside it do not count either.
    knee_db = (high_db - low_db) / 5
    clear_low = low_db + knee_db * (low_db > min(points)[0])
    clear_high = high_db - knee_db * (high_db < max(points)[0])
    rising = [index for index in rising if clear_low <= points[index][0] <= clear_high] or rising
    worst = max(rising, key=lambda index: abs(errors[index]))
    inside = [errors[index] for index in rising]
    scatter_db = math.sqrt(fmean(error**2 for error in inside))
    if scatter_db > min(_MOST_SCATTER_DB, (high_db - low_db) / 4):
        raise CurveError(f"they scatter by {scatter_db:.1f} dB about their mean", worst)
    if (offset_db := median(map(abs, inside))) > _LEAST_OFFSET_DB and _is_systematic(inside):
        raise CurveError(f"they form separate curves, about {offset_db:.1f} dB from their mean", worst)


def _pools(points: Sequence[tuple[float, float]]) -> list[_Pool]:
    pools: list[_Pool] = []
    for db, repeats in groupby(sorted(points), key=lambda point: point[0]):
        pool = _Pool(db, db, db, fmean(reading for _, reading in repeats))
        while pools and pools[-1].reading >= pool.reading:
            below = pools.pop()
            pool.low_db = below.low_db
            pool.powers += below.powers
            pool.db += (below.db - pool.db) * below.powers / pool.powers
            pool.reading += (below.reading - pool.reading) * below.powers / pool.powers
        pools.append(pool)
    return pools


def _rising_part(pools: list[_Pool], dip_db: float) -> tuple[float, float]:
    """The longest stretch in which the reading never stalls for more than a dip."""
    stretches = [(0.0, 0.0)]
    for rises, group in groupby(pools, key=lambda pool: pool.powers <= 2 or pool.high_db - pool.low_db <= dip_db):
        stretch = list(group)
        if rises:
            stretches.append((stretch[0].low_db, stretch[-1].high_db))
    return max(stretches, key=lambda stretch: stretch[1] - stretch[0])


def _is_systematic(errors: list[float]) -> bool:
    """Noise takes any size and sign. Pooled curves keep their distance, or their side from row to row."""
    if len(errors) < 6:
        return False
    small, _, large = quantiles(map(abs, errors), n=4)
    if small > large * min(0.8, 0.3 + 2.2 / math.sqrt(len(errors))):  # Gaussian noise gives 0.3, in the long run
        return True
    for lag in range(1, min(_MOST_INTERLEAVED, len(errors) // 2) + 1):
        same_side = [one * other > 0 for one, other in zip(errors, errors[lag:], strict=False)]
        # Three standard deviations above what a coin would give.
        if fmean(same_side) >= max(0.75, 0.5 + 1.5 / math.sqrt(len(same_side))):
            return True
    return False
