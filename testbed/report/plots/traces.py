"""Power against slot."""

import math

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from testbed.devices.meters.reading import to_dbm
from testbed.report.drawing import DASHES, MARKERS, colour, legend_beside, new_figure
from testbed.report.plots.source import FIRST_TRIALS, MAX_LINES, MAX_TRIALS, Source
from testbed.report.summary import POWER_NAMES

_MAX_STEPS = 600


def power_against_slot(sources: list[Source], origin: str) -> tuple[str, Figure]:
    figure, (axes,) = new_figure(origin)
    calibrated = all(source.reader.power_kind in POWER_NAMES for source in sources)
    column = "power_w" if calibrated else "raw"

    def height(value: float) -> float:
        return value if not calibrated else to_dbm(value) if value > 0 else math.nan

    for source_index, source in enumerate(sources):
        dashes, marker = DASHES[source_index % len(DASHES)], MARKERS[source_index % len(MARKERS)]
        for index, point in enumerate(source.spread(MAX_LINES)):
            query = (
                f"SELECT avg(slot), avg({column}) FROM slots WHERE trial_id IN ({FIRST_TRIALS}) "
                "AND stage IN ('train', 'hold') AND slot <= ? GROUP BY slot / ? ORDER BY 1"
            )
            # Past the mean length, only the few trials that trained longest would be averaged.
            curve = list(
                source.reader.query(query, point.id, point.length, max(1, math.ceil(point.length / _MAX_STEPS)))
            )
            slots, heights = [slot for slot, _ in curve], [height(value) for _, value in curve]
            axes.plot(
                slots, heights, color=colour(index), linestyle=dashes, linewidth=1.1, label=source.label(point.label)
            )
            axes.plot(point.means["slots"].mean, height(point.means[column].mean), color=colour(index), marker=marker)
    kinds = " or ".join(dict.fromkeys(POWER_NAMES.get(source.reader.power_kind, "") for source in sources))
    axes.set(xlabel="slot", ylabel=f"{kinds} (dBm)" if calibrated else f"raw reading ({sources[0].reader.raw_unit})")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=7))
    legend_beside(axes)
    cut = f" Only {MAX_LINES} points of the sweep." * any(len(source.points) > MAX_LINES for source in sources)
    return f"Mean of up to {MAX_TRIALS} trials. A marker is the beam that training ends with.{cut}", figure
