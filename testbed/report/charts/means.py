"""The points' means of a measure, against a key or against the means of another measure."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from statistics import fmean

from testbed.config.schema import IMPAIRMENTS
from testbed.protocols.paper.bounds import efficiency_bound
from testbed.protocols.receivers import HUB
from testbed.report.charts.axes import key_axis, mark, measure_axis
from testbed.report.charts.chart import Axis, Chart, Row, grouped
from testbed.report.charts.choice import Choice
from testbed.report.charts.source import Case, key_column, points_of, spread
from testbed.report.tables.labels import measure_label
from testbed.report.tables.question import is_number
from testbed.report.words import as_text, capitalised
from testbed.results.measures import Measure
from testbed.results.trials import final_outputs

_MOST_BOUNDS = 48  # in a chart; each takes a query
_TRIALS_IN_A_BOUND = 200
_NAMING_KEYS = ("seed", "er")  # their numbers are no amounts


def against_key(cases: Sequence[Case], choice: Choice, y: Measure, with_bound: bool = False) -> Chart:
    """Every case must have the key and the measure."""
    column = key_column(choice.along, y.name)
    rows = [_row(case, choice, y) for case in cases]
    if with_bound:
        rows += _bound_rows(cases, rows)
    if column == "er_velocity_m_s" and (speeds := _speeds(rows)):
        rows = [row | {"er_speed_m_s": speeds[row[column]]} for row in rows]
        column = "er_speed_m_s"
    if choice.along in _NAMING_KEYS or not all(is_number(row[column]) for row in rows):
        rows = [row | {column: as_text(row[column])} for row in rows]
    return _chart(cases, choice, rows, key_axis(column, [row[column] for row in rows]), y)


def against_measure(cases: Sequence[Case], choice: Choice, x: Measure, y: Measure) -> Chart:
    """Every case must have both."""
    rows = []
    for case in cases:
        row = _row(case, choice, y, x.name)
        row[x.name] = x.shown(case.point.means[x.name].mean)
        if case.point.never(x):
            row["note"] = f"{row['note']}, x {case.point.never_text(x)}".removeprefix(", ")
        rows.append(row)
    axis = key_axis(x.name, [row[x.name] for row in rows])
    return _chart(cases, choice, rows, replace(axis, label=measure_label(x, points_of(cases))), y, x.name)


def _speeds(rows: Sequence[Row]) -> dict[str, float]:
    """Of each velocity, if that tells them all apart."""
    velocities = {row["er_velocity_m_s"] for row in rows}
    if not all(isinstance(velocity, str) and len(velocity.split()) == 3 for velocity in velocities):
        return {}
    speeds = {velocity: math.hypot(*map(float, velocity.split())) for velocity in velocities}
    return speeds if len(set(speeds.values())) == len(speeds) else {}


def _row(case: Case, choice: Choice, y: Measure, *taken: str) -> Row:
    point = case.point
    estimate = point.means[y.name]
    others = [key for key in point.swept if key != choice.along]
    series = point.describe(others) if others or is_number(case.value(choice.along)) else ""
    row = case.row([*filter(None, [choice.along]), *choice.keys], y.name, *taken)
    row |= {"kind": "means", "series": case.source.label(series) if choice.along == "er" else case.series(series)}
    notes = [f"n = {estimate.count}"] if estimate.count + point.never(y) < point.planned else []
    if point.never(y):
        notes.append(point.never_text(y))
    if point.saturated_slots and y.is_read(case.reader):
        notes.append("saturated")
    row["note"] = ", ".join(notes)
    return row | mark(y, estimate)


def _chart(cases: Sequence[Case], choice: Choice, rows: list[Row], x: Axis, y: Measure, *taken: str) -> Chart:
    if all(is_number(row[x.column]) for row in rows):
        lines = grouped(rows, ["series", "kind"]).values()
        rows = [row for line in lines for row in sorted(line, key=itemgetter(x.column))]
    y_axis = measure_axis(y, points_of(cases), rows)
    return Chart(
        name=y.stem,
        rows=rows,
        x=x,
        y=y_axis,
        lines=tuple(key_column(key, y.name, *taken) for key in choice.lines),
        panels=tuple(key_column(key, y.name, *taken) for key in choice.panels),
        caption=f"{capitalised(y_axis.label)} against {x.label}. {_what_a_mark_is(cases, rows)}",
        bound="the paper's bound",
    )


def _what_a_mark_is(cases: Sequence[Case], rows: Sequence[Row]) -> str:
    counts = sorted({case.point.planned for case in cases})
    if counts == [1]:
        return "One trial each."
    planned = " or ".join(map(str, counts)) if len(counts) < 3 else f"{counts[0]} to {counts[-1]}"
    fewer = ", or of n" if any("n = " in row["note"] for row in rows) else ""
    return f"Means of {planned} trials{fewer}, with 95% confidence intervals."


def _bound_rows(cases: Sequence[Case], rows: Sequence[Row]) -> Iterator[Row]:
    sequential = [(case, row) for case, row in zip(cases, rows, strict=True) if _has_bound(case)]
    if any(_is_impaired(case) for case, _ in sequential):
        return
    for case, row in spread(sequential, _MOST_BOUNDS):
        bound = _mean_bound(case)
        if bound is not None:
            yield row | {"kind": "bound", "efficiency": bound, "low": None, "high": None, "n": None, "note": ""}


def _has_bound(case: Case) -> bool:
    """The stored channel is the hub's, and so no use for a training on another ER."""
    return case.point.protocol == "sequential" and case.point.served == [HUB]


def _is_impaired(case: Case) -> bool:
    """A real bench always is. A floor of 0 dBm is one, though any other 0 is none."""
    has_floor = case.settings.get("noise_floor_dbm") is not None
    return not case.reader.has_truth or has_floor or any(case.settings.get(key) for key in IMPAIRMENTS)


def _mean_bound(case: Case) -> float | None:
    """The paper's lower bound, averaged over the channels that the trials had."""
    algorithm, bits, windows = (case.point.parameters[key] for key in ("algorithm", "bits", "windows"))
    bounds = []
    for outputs in final_outputs(case.reader, case.point.id, _TRIALS_IN_A_BOUND):
        gains = [output.alone_w or 0.0 for output in outputs]
        if all(gains):
            bounds.append(efficiency_bound(algorithm, bits, windows << bits, gains))
    return fmean(bounds) if bounds else None
