"""What each ER gets, and the schedule that brings it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from testbed.report.charts.axes import mark, measure_axis
from testbed.report.charts.chart import Axis, Chart, Row
from testbed.report.charts.choice import Choice, completed
from testbed.report.charts.source import Case, key_column, points_of, spread
from testbed.results.measures import POWER, TURNS_POWER
from testbed.results.trials import time_shares

_MOST_SCHEDULES = 6
_LEAST_SPAN_DB = 3.0


def each_er(cases: Sequence[Case]) -> Chart | None:
    """Of the points that have several, with their protocols side by side."""
    cases = [case for case in cases if len(case.point.roles) > 1]
    keys = completed(cases, Choice(along="", lines=("protocol",))).panels
    at_ers = [(case.at(er), er) for case in cases for er in case.point.roles]
    at_ers = [(case, er) for case, er in at_ers if POWER.name in case.point.means]
    rows = [row for case, er in at_ers for row in _er_rows(case, er, keys)]
    if not rows:
        return None
    y = measure_axis(POWER, points_of(case for case, _ in at_ers), rows)
    y = replace(y, limits=_widened(y))
    caption = "The mean power at each ER, with 95% confidence intervals."
    if any(row["case"] == "taking turns" for row in rows):
        caption += " In taking turns, the ETs focus on each served ER for its share of the time."
    panels = tuple(key_column(key, "er", "case") for key in keys)
    return Chart("receivers", rows, Axis("er", "ER"), y, lines=("case",), panels=panels, caption=caption)


def _widened(y: Axis) -> tuple[float, float] | None:
    """So that equal shares look equal."""
    low, high = y.limits or (None, None)
    if low is None or high is None:
        return None
    spare = max(0.0, _LEAST_SPAN_DB - (high - low)) / 2
    return low - spare, high + spare


def _er_rows(case: Case, er: int, keys: Sequence[str]) -> Iterator[Row]:
    point = case.point
    shared = case.row(keys, "er", "case") | {"kind": "means", "er": str(er), "series": case.source.label(point.label)}
    own = {"case": point.protocol, "note": "null" if point.roles[er] == "protected" else ""}
    yield shared | own | mark(POWER, point.means[POWER.name])
    if in_turns := point.means.get(TURNS_POWER.name):
        yield shared | {"case": "taking turns", "protocol": "taking turns"} | mark(POWER, in_turns)


def schedules(cases: Sequence[Case]) -> Chart | None:
    """Of each point's first trial, for a few points that share the time among beams."""
    found = [(case, time_shares(case.reader, case.point.id)) for case in cases]
    found = [(case, shares) for case, shares in found if len(shares) > 1]
    keys = completed([case for case, _ in found], Choice(along="")).keys
    rows = []
    for case, shares in spread(found, _MOST_SCHEDULES):
        shared = case.row(keys, "beam") | {"kind": "bars", "series": case.source.label(case.point.label)}
        rows += [shared | {"beam": str(number), "time_share": share} for number, share in enumerate(shares, 1)]
    if not rows:
        return None
    y = Axis("time_share", "share of the time")
    panels = tuple(key_column(key, "beam") for key in keys)
    caption = "The schedule of the first trial. beams.csv has each beam's phases and amplitudes."
    return Chart("schedule", rows, Axis("beam", "beam"), y, panels=panels, caption=caption)
