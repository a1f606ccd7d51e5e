"""What the axes show: a key, or a measure."""

import math
from collections.abc import Iterable, Sequence
from statistics import median

from testbed.report.charts.chart import Axis, Row
from testbed.report.tables.estimate import Estimate
from testbed.report.tables.labels import measure_label
from testbed.report.tables.question import is_number
from testbed.report.tables.summary import PointSummary
from testbed.report.words import label_of, scale_of, unit_of
from testbed.results.measures import Measure

_LOG_SPAN = 16  # of a key's values
_LOG_SPAN_OF_MEANS = 100


def mark(measure: Measure, estimate: Estimate) -> Row:
    """The part of a row that places a mean and its interval."""
    low, high = (None if end is None else measure.shown(end) for end in estimate.interval)
    return {measure.name: measure.shown(estimate.mean), "low": low, "high": high, "n": estimate.count}


def measure_axis(measure: Measure, points: Sequence[PointSummary], rows: Sequence[Row]) -> Axis:
    """It spans the rows' means and intervals."""
    label = measure_label(measure, points)
    means = [row[measure.name] for row in rows]
    if measure.unit in ("W", "J") and min(means) > 0 and max(means) > _LOG_SPAN_OF_MEANS * min(means):
        return Axis(measure.name, label, log=True, limits=log_limits(means))
    ends = [row[end] for row in rows for end in ("low", "high") if row.get(end) is not None]
    ends += [2 * row[measure.name] - row["high"] for row in rows if row.get("low") == -math.inf]  # as it is cut off
    if measure.is_efficiency:  # the interval of very few trials can reach far beyond what is possible
        ends = [min(max(end, 0.0), 1.05) for end in ends]
    return Axis(measure.name, label, limits=_padded([*means, *ends]))


def key_axis(column: str, values: Iterable[object] = ()) -> Axis:
    numbers = sorted({value for value in values if is_number(value)})
    log = unit_of(column) != "dBm" and _is_geometric(numbers)
    return Axis(column, label_of(column), unit=scale_of(column), log=log)


def _is_geometric(values: Sequence[float]) -> bool:
    """Whether they span much, and their median is nearer the middle of a log axis than of a linear one."""
    positive = [value for value in values if value > 0]
    if len(positive) < 3 or values[0] < 0 or positive[-1] < _LOG_SPAN * positive[0]:
        return False
    low, middle, high = positive[0], median(positive), positive[-1]
    return abs(math.log(middle / low) / math.log(high / low) - 0.5) < abs((middle - low) / (high - low) - 0.5)


def log_limits(heights: Iterable[float]) -> tuple[float, float] | None:
    """Around those that a log axis can show."""
    limits = _padded(math.log10(height) for height in heights if height > 0)
    return limits and (10 ** limits[0], 10 ** limits[1])


def _padded(heights: Iterable[float]) -> tuple[float, float] | None:
    finite = [height for height in heights if math.isfinite(height)]
    if not finite:
        return None
    low, high = min(finite), max(finite)
    spare = max(0.06 * (high - low), 1e-4 * abs(high)) or 0.01  # a constant is not magnified to its rounding errors
    return low - spare, high + spare
