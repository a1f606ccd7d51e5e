"""The readings of attempts that were interrupted or failed."""

import math

from testbed.report.charts.axes import measure_axis
from testbed.report.charts.chart import Axis, Chart, Row
from testbed.report.charts.slots import lit_rows
from testbed.report.charts.source import Source
from testbed.results.courses import Course
from testbed.results.trials import longest_unfinished

_MOST_ATTEMPTS = 4
_MOST_STEPS = 600
_SLOTS_FOR_AN_ER = 10  # in a step, where several are served, since their beams may alternate


def unfinished_attempts(folder: Source) -> Chart | None:
    """The longest few, if there are any, with a line for each served ER."""
    reader = folder.reader
    attempts = longest_unfinished(reader, _MOST_ATTEMPTS)
    if not attempts:
        return None
    points = {point.id: point for point in folder.points}
    y = points[attempts[0].point_id].level
    at_ers = []
    rows: list[Row] = []
    lit: list[Row] = []
    for attempt in attempts:
        point = points[attempt.point_id]
        label = f"{point.experiment[:20]} {point.number}, trial {attempt.trial}, attempt {attempt.number}"
        label += f": {attempt.status.partition(':')[0]}"
        step = max(math.ceil(attempt.readings / _MOST_STEPS), _SLOTS_FOR_AN_ER * (len(point.served) - 1))
        for er in point.served:
            shared = {"kind": "curve", "mode": folder.mode}
            shared["series"] = f"ER {er}, {label}" if reader.has_further_ers else label
            course = Course(reader, y, [er]).of_an_attempt(attempt.id, step)
            if curve := [shared | {"time_s": time_s, y.name: y.shown(value)} for time_s, value in course]:
                at_ers.append(point.at(er))
                rows += curve
                lit += lit_rows(curve, y)
    if not rows:
        return None
    return Chart(
        "unfinished",
        rows,
        Axis("time_s", "time (s)"),
        measure_axis(y, at_ers, lit),
        lines=("series",),
        caption=f"The longest {len(attempts)} of the attempts that did not complete. unfinished.csv has all.",
        title="Unfinished attempts: not checked, and in no mean",
    )
