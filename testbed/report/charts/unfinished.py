"""The readings of attempts that were interrupted or failed."""

from testbed.report.charts.axes import Measure
from testbed.report.charts.chart import Axis, Chart, Row
from testbed.report.charts.slots import lit_rows
from testbed.report.tables.summary import level_of, mode_label
from testbed.results.reader import Reader
from testbed.results.trials import course_of, longest_unfinished

_MOST_ATTEMPTS = 4
_MOST_STEPS = 600


def unfinished_attempts(reader: Reader) -> Chart | None:
    """The longest few, if there are any."""
    y = Measure.named(level_of(reader))
    attempts = longest_unfinished(reader, _MOST_ATTEMPTS)
    rows: list[Row] = []
    lit: list[Row] = []
    for attempt in attempts:
        label = f"{attempt.experiment[:20]} {attempt.point}, trial {attempt.trial}, attempt {attempt.number}"
        label += f": {attempt.status.partition(':')[0]}"
        shared = {"kind": "curve", "series": label, "mode": mode_label(reader.mode, reader.engine)}
        course = course_of(reader, attempt, y.name, _MOST_STEPS)
        if curve := [shared | {"time_s": time_s, y.column: y.shown(value)} for time_s, value in course]:
            rows += curve
            lit += lit_rows(curve, y)
    if not rows:
        return None
    return Chart(
        "unfinished",
        rows,
        Axis("time_s", "time (s)"),
        y.axis([reader], lit),
        lines=("series",),
        caption=f"The longest {len(attempts)} of the attempts that did not complete. unfinished.csv has all.",
        title="Unfinished attempts: not checked, and in no mean",
    )
