"""The readings of attempts that were interrupted or failed."""

import math
from collections.abc import Iterator

from testbed.campaign.reader import Reader
from testbed.report.chart import Axis, Chart, Mark, Series
from testbed.report.plots.axes import measure_axis, padded, plotted
from testbed.report.plots.traces import lit
from testbed.report.summary import POWER_NAMES, mode_label

_MAX_ATTEMPTS, _MAX_STEPS = 4, 600


def unfinished_attempts(reader: Reader) -> Iterator[Chart]:
    """The longest few, if there are any."""
    longest = (
        "SELECT trials.id, experiment, point, trial, status, "
        "(SELECT max(reading) FROM slots WHERE trial_id = trials.id) AS n "
        "FROM trials JOIN points ON points.id = point_id WHERE status != 'ok' AND n > 1 ORDER BY n DESC LIMIT ?"
    )
    attempts = list(reader.query(longest, _MAX_ATTEMPTS))
    if not attempts:
        return
    measure = "power_w" if reader.power_kind in POWER_NAMES else "raw"
    query = (
        f"SELECT avg(time_s), avg({measure}) FROM slots WHERE trial_id = ? AND stage IN ('train', 'hold') "
        f"AND {measure} IS NOT NULL GROUP BY reading / ? ORDER BY 1"
    )
    series = []
    for index, (id_, experiment, point, trial, status, count) in enumerate(attempts):
        curve = reader.query(query, id_, math.ceil(count / _MAX_STEPS))
        label = f"{experiment[:20]} {point}, trial {trial}: {status.partition(':')[0]}"
        series.append(Series(label, [Mark(time_s, plotted(measure, y)) for time_s, y in curve], "curve", index))
    yield Chart(
        "unfinished",
        f"The longest {len(attempts)} of the attempts that did not complete. unfinished.csv has all.",
        [mode_label(reader.mode, reader.engine)],
        Axis("time_s", "time (s)"),
        measure_axis(measure, [reader], padded(height for each in series for height in lit(each.marks, measure))),
        series,
        title="Unfinished attempts: not checked, and in no mean",
    )
