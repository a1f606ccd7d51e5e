"""The plots of one experiment, from one result folder or several."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from testbed.report.plots.phasors import final_phasors
from testbed.report.plots.source import Source
from testbed.report.plots.sweeps import against_parameter
from testbed.report.plots.traces import power_against_slot
from testbed.report.summary import mode_label

__all__ = ["Source", "experiment_figures"]


def experiment_figures(sources: list[Source]) -> Iterator[tuple[str, Figure]]:
    """Each figure with its caption."""
    origin = "; ".join(source.prefix + mode_label(source.reader.mode, source.reader.engine) for source in sources)
    points = [point for source in sources for point in source.points]
    swept = [*dict.fromkeys(key for point in points for key in point.swept)] or ["protocol"]
    known = {name for point in points for name in point.means}
    measures: list[str] = [name for name in ("efficiency", "hold_efficiency") if name in known]
    for measure in measures or ["power_w" if "power_w" in known else "raw"]:
        for key in swept:
            yield against_parameter(sources, key, measure, origin)
    if any(point.length for point in points):
        yield power_against_slot(sources, origin)
    for source in sources:
        yield final_phasors(source, origin)
