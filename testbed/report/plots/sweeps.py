"""A measure against one swept parameter, with a line for each combination of the others."""

import itertools
from statistics import fmean

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from testbed.campaign.reader import Reader
from testbed.report.drawing import DASHES, MARKERS, colour, legend_beside, new_figure
from testbed.report.plots.source import FIRST_TRIALS, MAX_LINES, Source
from testbed.report.summary import PointSummary, describe_point
from testbed.training.bounds import efficiency_bound

_AXIS_NAMES = {"efficiency": "efficiency", "hold_efficiency": "efficiency in the hold", "power_w": "power (W)"}
_NUDGE = 0.05  # between the markers that share a category


def against_parameter(sources: list[Source], key: str, measure: str, origin: str) -> tuple[str, Figure]:
    figure, (axes,) = new_figure(origin)
    values = [*dict.fromkeys(p.parameters[key] for source in sources for p in source.points if key in p.parameters)]
    numeric = all(isinstance(value, int | float) for value in values)
    groups = [_lines(source, key, measure) for source in sources]
    names = [*dict.fromkeys(name for lines in groups for name in lines)]
    drawn = [(index, name) for name in names[:MAX_LINES] for index, lines in enumerate(groups) if name in lines]
    bounded = set()
    for place, (index, name) in enumerate(drawn):
        source, line, shade = sources[index], groups[index][name], colour(names.index(name))
        nudge = _NUDGE * (place - (len(drawn) - 1) / 2)
        placed = [(p.parameters[key] if numeric else values.index(p.parameters[key]) + nudge, p) for p in line]
        placed.sort(key=lambda pair: pair[0])
        axes.errorbar(
            [x for x, _ in placed],
            [point.means[measure].mean for _, point in placed],
            [point.means[measure].margin or 0.0 for _, point in placed],
            color=shade,
            marker=MARKERS[index % len(MARKERS)],
            linestyle=DASHES[index % len(DASHES)] if numeric else "none",
            capsize=3,
            label=source.label(name) or None,
        )
        for x, point in placed:
            if (estimate := point.means[measure]).count < point.planned:
                note = {"xytext": (4, 4), "textcoords": "offset points", "fontsize": 7, "color": shade}
                axes.annotate(f"n = {estimate.count}", (x, estimate.mean), **note)  # type: ignore[arg-type]
        if measure == "efficiency" and name not in bounded:
            bounds = [(x, bound) for x, point in placed if (bound := _mean_bound(source.reader, point)) is not None]
            if bounds:
                bounded.add(name)
                axes.plot(*zip(*bounds, strict=True), color=shade, linestyle=":" if numeric else "none", marker="_")
    if bounded:
        axes.plot(
            [], [], color="grey", linestyle=":" * numeric, marker="_", label=" the paper's bound,\n perfect meter"
        )
    if not numeric:
        axes.set_xticks(range(len(values)), [str(value) for value in values])
        axes.set_xlim(-0.5, len(values) - 0.5)
    elif all(isinstance(value, int) for value in values):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    estimated = measure.endswith("efficiency") and not all(source.reader.has_truth for source in sources)
    axes.set(xlabel=key, ylabel=_AXIS_NAMES.get(measure, "raw reading") + " (estimated on hardware)" * estimated)
    legend_beside(axes)
    cut = f" Only the first {MAX_LINES} of {len(names)} combinations." * (len(names) > MAX_LINES)
    planned = " or ".join(map(str, sorted({point.planned for source in sources for point in source.points})))
    return f"Means of {planned} trials, or of n, against {key}, with 95% confidence intervals.{cut}", figure


def _lines(source: Source, key: str, measure: str) -> dict[str, list[PointSummary]]:
    lines: dict[str, list[PointSummary]] = {}
    for point in source.points:
        if measure in point.means and key in point.parameters:
            others = [other for other in point.swept if other != key]
            name = describe_point(point.parameters, others) if others or key != "protocol" else ""
            lines.setdefault(name, []).append(point)
    return lines


def _mean_bound(reader: Reader, point: PointSummary) -> float | None:
    """The paper's lower bound, averaged over the channels that the trials had."""
    if point.protocol != "sequential":
        return None
    rows = reader.query(f"SELECT trial_id, alone_w FROM phases WHERE trial_id IN ({FIRST_TRIALS}) ORDER BY 1", point.id)
    channels = [[gain for _, gain in trial] for _, trial in itertools.groupby(rows, key=lambda row: row[0])]
    algorithm, bits, windows = (point.parameters[key] for key in ("algorithm", "bits", "windows"))
    bounds = [efficiency_bound(algorithm, bits, windows << bits, gains) for gains in channels if all(gains)]
    return fmean(bounds) if bounds else None
