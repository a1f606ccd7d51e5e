"""The share of a point's trials that lie at or below each value of a measure."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from testbed.report.charts.chart import Axis, Chart, Row
from testbed.report.charts.choice import Choice
from testbed.report.charts.source import Case, key_column, points_of
from testbed.report.tables.labels import measure_label
from testbed.report.tables.spot import SPOT_MEASURES, spot_rows
from testbed.report.tables.summary import PointSummary
from testbed.results.means import counted_values
from testbed.results.measures import Measure

CDF = "cdf"  # what y is called

_LEAST_STEP = 1 / 300  # of all the trials
_LEAST_GROWTH = 0.05  # of the trials so far, so that a log axis has the lower tail


def distribution(cases: Sequence[Case], choice: Choice, x: Measure) -> Chart | None:
    """None if no trial has a value that an axis can show."""
    curves = [list(_steps(case.point, x)) for case in cases]
    finite = [value for curve in curves for value, _ in curve if math.isfinite(value)]
    if not finite:
        return None
    never = [(min(finite), 0.0)]
    rows = [row for case, curve in zip(cases, curves, strict=True) for row in _rows(case, choice, x, curve or never)]
    label = measure_label(x, points_of(cases))
    return Chart(
        name=f"cdf_{x.name}",
        rows=rows,
        x=Axis(x.name, label),
        y=Axis(CDF, "share of the trials", limits=(-0.03, 1.03)),
        lines=tuple(key_column(key, x.name, CDF) for key in choice.lines),
        panels=tuple(key_column(key, x.name, CDF) for key in choice.panels),
        caption=f"The share of all completed trials at or below each value of {label}.",
    )


def _rows(case: Case, choice: Choice, x: Measure, curve: Sequence[tuple[float, float]]) -> list[Row]:
    point = case.point
    shared = case.row(choice.keys, x.name, CDF)
    shared |= {"kind": "steps", "series": case.series(point.label), "n": point.completed}
    rows = [shared | {x.name: value, CDF: share} for value, share in curve]
    if lacking := round((1 - rows[-1][CDF]) * point.completed):
        rows[-1]["note"] = point.never_text(x) or f"no value in {lacking} of {point.completed}"
    return rows


def _steps(point: PointSummary, x: Measure) -> Iterator[tuple[float, float]]:
    """Each is exact. One too small to see joins the next, so that there are under 500 however many trials there are."""
    below = 0
    drawn = 0
    for value, trials in _counted(point, x):
        below += trials
        if below - drawn >= min(_LEAST_STEP * point.completed, _LEAST_GROWTH * drawn):
            drawn = below
            yield x.shown(value), below / point.completed
    if drawn < below:
        yield x.shown(value), below / point.completed


def _counted(point: PointSummary, x: Measure) -> Iterable[tuple[float, int]]:
    if x.name not in SPOT_MEASURES:
        return counted_values(point.reader, x, point.id, point.er)
    names, rows = spot_rows(point.reader, [point])
    values = [row[names.index(x.name)] for row in rows]
    return sorted(Counter(value for value in values if value is not None).items())
