"""The readings of attempts that were interrupted or failed."""

import math
from collections.abc import Iterator

from matplotlib.figure import Figure

from testbed.campaign.reader import Reader
from testbed.devices.meters.reading import to_dbm
from testbed.report.drawing import colour, legend_beside, new_figure
from testbed.report.summary import POWER_NAMES, mode_label

_MAX_ATTEMPTS, _MAX_STEPS = 4, 600


def unfinished_attempts(reader: Reader) -> Iterator[tuple[str, Figure]]:
    """The longest few, if there are any."""
    longest = (
        "SELECT trials.id, experiment, point, trial, status, "
        "(SELECT max(reading) FROM slots WHERE trial_id = trials.id) AS n "
        "FROM trials JOIN points ON points.id = point_id WHERE status != 'ok' AND n > 1 ORDER BY n DESC LIMIT ?"
    )
    attempts = list(reader.query(longest, _MAX_ATTEMPTS))
    if not attempts:
        return
    figure, (axes,) = new_figure(mode_label(reader.mode, reader.engine))
    calibrated = reader.power_kind in POWER_NAMES
    query = (
        f"SELECT avg(time_s), avg({'power_w' if calibrated else 'raw'}) FROM slots "
        "WHERE trial_id = ? AND stage IN ('train', 'hold') GROUP BY reading / ? ORDER BY 1"
    )
    for index, (id_, experiment, point, trial, status, count) in enumerate(attempts):
        curve = list(reader.query(query, id_, math.ceil(count / _MAX_STEPS)))
        heights = [value if not calibrated else to_dbm(value) if value > 0 else math.nan for _, value in curve]
        label = f" {experiment[:20]} {point}, trial {trial}: {status.partition(':')[0]}"
        axes.plot([time_s for time_s, _ in curve], heights, color=colour(index), linewidth=1.1, label=label)
    quantity = f"{POWER_NAMES[reader.power_kind]} (dBm)" if calibrated else f"raw reading ({reader.raw_unit})"
    axes.set(title="Unfinished attempts: not checked, and in no mean", xlabel="time (s)", ylabel=quantity)
    legend_beside(axes)
    yield f"The longest {len(attempts)} of the attempts that did not complete. unfinished.csv has all.", figure
