"""The charts of one experiment, from one result folder or several."""

from collections.abc import Iterator
from dataclasses import replace

from testbed.report.chart import Chart
from testbed.report.plots.phasors import final_phasors
from testbed.report.plots.places import coverage_maps, layout, scan_maps
from testbed.report.plots.source import Source, experiments, sources_of
from testbed.report.plots.sweeps import against_parameter
from testbed.report.plots.traces import against_slot
from testbed.report.question import question_of

__all__ = ["Source", "experiment_charts", "experiments", "sources_of"]


def experiment_charts(sources: list[Source]) -> Iterator[Chart]:
    """The first answers the experiment's question."""
    sources = [replace(source, points=[point for point in source.points if point.completed]) for source in sources]
    points = [point for source in sources for point in source.points]
    if not points:
        return
    for source in sources:
        yield from scan_maps(source)
        yield from coverage_maps(source)
    for source in sources:
        yield from layout(source)
    question = question_of(points)
    known = {name for point in points for name in point.means}
    power = "power_w" if "power_w" in known else "raw"
    trained = ["efficiency"] if "efficiency" in known else [power]
    if question.about_power:
        trained = [*dict.fromkeys([power, *trained])]
    held = [name for name in ("hold_efficiency", "hold_power_w") if name in known][:1]
    traces = against_slot(sources, question)
    if len(points) == 1 and traces:  # one mean makes no figure
        order = ["hold", "train"]
    elif question.about_hold:
        order = [*held, "hold", *trained, "train"] if question.numeric else ["hold", *held, *trained, "train"]
    else:
        order = [*trained, *held, "train", "hold"]
    for name in order:
        if name in traces:
            yield traces[name]
        elif name in known:
            yield against_parameter(sources, question, name)
    for source in sources:
        yield from final_phasors(source, question)
