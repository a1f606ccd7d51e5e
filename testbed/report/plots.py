"""The plots of one experiment, from one result folder or several."""

import cmath
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from testbed.campaign.record import Record
from testbed.meters.reading import to_dbm
from testbed.report.drawing import DASHES, MARKERS, colour, legend_beside, new_figure
from testbed.report.summary import POWER_NAMES, PointSummary, describe_point, mode_label
from testbed.training.bounds import efficiency_bound

MAX_LINES = 8
MAX_TRIALS_IN_CURVE = 200
_MAX_STEPS_IN_CURVE = 600
_MAX_PHASOR_PLOTS = 4
_FIRST_TRIALS = f"SELECT id FROM trials WHERE point_id = ? AND status = 'ok' ORDER BY trial LIMIT {MAX_TRIALS_IN_CURVE}"


@dataclass(frozen=True)
class Source:
    """One folder's points of the experiment. `prefix` tells it from the other folders' in a legend."""

    record: Record
    points: list[PointSummary]
    prefix: str


def experiment_figures(sources: list[Source]) -> Iterator[tuple[str, Figure]]:
    """Each figure with its caption."""
    origin = "; ".join(source.prefix + mode_label(source.record.mode, source.record.engine) for source in sources)
    swept = [*dict.fromkeys(key for source in sources for key in source.points[0].swept)] or ["protocol"]
    measures = {name for source in sources for point in source.points for name in point.means}
    for measure in [name for name in ("efficiency", "hold_efficiency") if name in measures] or _fallback(measures):
        for key in swept:
            yield (f"Means, with 95% confidence intervals, against {key}.", _against(sources, key, measure, origin))
    if any(point.means["slots"].mean or point.parameters["hold_slots"] for s in sources for point in s.points):
        caption = f"Mean of the first {MAX_TRIALS_IN_CURVE} trials at most, through training and the hold."
        yield caption, _power_against_slot(sources, origin)
    for source in sources:
        yield _phasors(source, origin)


def _fallback(measures: set[str]) -> list[str]:
    return ["power_w" if "power_w" in measures else "raw"]


def _spread(points: list[PointSummary], most: int) -> list[PointSummary]:
    """Evenly through the sweep, ends included, if there are too many to draw."""
    if len(points) <= most:
        return points
    return [points[round(index * (len(points) - 1) / (most - 1))] for index in range(most)]


def _against(sources: list[Source], key: str, measure: str, origin: str) -> Figure:
    figure, (axes,) = new_figure(origin)
    values = [*dict.fromkeys(point.parameters.get(key) for source in sources for point in source.points)]
    numeric = all(isinstance(value, int | float) for value in values)
    lines: list[tuple[int, int, str, list[PointSummary]]] = []
    for source_index, source in enumerate(sources):
        groups: dict[str, list[PointSummary]] = {}
        for point in source.points:
            if (
                measure in point.means
                and point.parameters.get(key) in values
                and (key in point.parameters or not numeric)
            ):
                others = [other for other in point.swept if other != key]
                groups.setdefault(
                    describe_point(point.parameters, others) if others or key != "protocol" else "", []
                ).append(point)
        lines += [(source_index, index, label, group) for index, (label, group) in enumerate(groups.items())][
            :MAX_LINES
        ]
        if len(groups) > MAX_LINES:
            axes.set_title(f"the first {MAX_LINES} of {len(groups)} combinations")
    for place, (source_index, index, label, group) in enumerate(lines):
        if numeric:
            group.sort(key=lambda point: point.parameters[key])
        nudge = 0.06 * (place - (len(lines) - 1) / 2)
        xs = [point.parameters[key] if numeric else values.index(point.parameters.get(key)) + nudge for point in group]
        estimates = [point.means[measure] for point in group]
        axes.errorbar(
            xs,
            [estimate.mean for estimate in estimates],
            [estimate.margin or 0.0 for estimate in estimates],
            color=colour(index),
            marker=MARKERS[source_index % len(MARKERS)],
            linestyle=DASHES[source_index % len(DASHES)] if numeric else "none",
            capsize=3,
            label=f" {sources[source_index].prefix}{label}" if label or len(sources) > 1 else None,
        )
        if measure == "efficiency" and source_index == 0:
            _draw_bound(axes, sources[0].record, group, xs, index, f" {label}: the paper's bound", numeric)
    if not numeric:
        axes.set_xticks(range(len(values)), [str(value) for value in values])
        axes.set_xlim(-0.5, len(values) - 0.5)
    elif all(isinstance(value, int) for value in values):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    names = {"efficiency": "efficiency", "hold_efficiency": "efficiency in the hold", "power_w": "power (W)"}
    estimated = measure.endswith("efficiency") and any(source.record.mode == "hardware" for source in sources)
    axes.set(xlabel=key, ylabel=names.get(measure, "raw reading") + " (estimated on hardware)" * estimated)
    legend_beside(axes)
    return figure


def _draw_bound(
    axes: Axes, record: Record, group: list[PointSummary], xs: list[float], index: int, label: str, joined: bool
) -> None:
    known = [
        (x, bound) for x, point in zip(xs, group, strict=True) if (bound := _mean_bound(record, point)) is not None
    ]
    if known:
        style = ":" if joined and len(known) > 1 else "none"
        axes.plot(
            *zip(*known, strict=True), color=colour(index), linestyle=style, marker="_", label=label.replace(" : ", " ")
        )


def _mean_bound(record: Record, point: PointSummary) -> float | None:
    """The paper's lower bound, averaged over the channels that the trials had."""
    if point.protocol != "sequential":
        return None
    rows = record.query(
        f"SELECT trial_id, alone_w FROM phases WHERE trial_id IN ({_FIRST_TRIALS}) ORDER BY 1", point.id
    )
    channels = [[gain for _, gain in trial] for _, trial in itertools.groupby(rows, key=lambda row: row[0])]
    algorithm, bits, windows = (point.parameters[key] for key in ("algorithm", "bits", "windows"))
    bounds = [efficiency_bound(algorithm, bits, windows << bits, gains) for gains in channels if all(gains)]
    return fmean(bounds) if bounds else None


def _power_against_slot(sources: list[Source], origin: str) -> Figure:
    figure, (axes,) = new_figure(origin)
    first = sources[0].record
    calibrated = all(source.record.power_kind in POWER_NAMES for source in sources)
    for source_index, source in enumerate(sources):
        for index, point in enumerate(_spread(source.points, MAX_LINES)):
            length = point.means["slots"].mean + point.parameters["hold_slots"]
            curve = source.record.query(
                f"SELECT avg(slot), avg({'power_w' if calibrated else 'raw'}) FROM slots "
                f"WHERE trial_id IN ({_FIRST_TRIALS}) AND stage IN ('train', 'hold') GROUP BY slot / ? ORDER BY 1",
                point.id,
                max(1, math.ceil(length / _MAX_STEPS_IN_CURVE)),
            )
            steps = [
                (slot, (to_dbm(value) if value > 0 else math.nan) if calibrated else value) for slot, value in curve
            ]
            style = {"color": colour(index), "linewidth": 1.1, "label": f" {source.prefix}{point.label}"}
            if steps:
                axes.plot(*zip(*steps, strict=True), linestyle=DASHES[source_index % len(DASHES)], **style)  # type: ignore[arg-type]
            elif calibrated and point.means["power_w"].mean > 0:  # a protocol with no slots is a level to compare with
                axes.axhline(to_dbm(point.means["power_w"].mean), linestyle=":", **style)  # type: ignore[arg-type]
    kinds = " or ".join(dict.fromkeys(POWER_NAMES.get(source.record.power_kind, "") for source in sources))
    axes.set(xlabel="slot", ylabel=f"{kinds} (dBm)" if calibrated else f"raw reading ({first.raw_unit})")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=8))
    legend_beside(axes)
    return figure


def _phasors(source: Source, origin: str) -> tuple[str, Figure]:
    points = _spread(source.points, _MAX_PHASOR_PLOTS)
    figure, panels = new_figure(origin, len(points), size=(max(4.0, 2.3 * len(points)), 2.9))
    arrivals_known = source.record.mode != "hardware"
    for axes, point in zip(panels, points, strict=True):
        query = f"SELECT et, phase_deg, alone_w, arrival_deg FROM phases WHERE is_on AND trial_id = ({_FIRST_TRIALS})"
        rows = list(source.record.query(query, point.id))
        if arrivals_known:
            arrows = [cmath.rect(math.sqrt(watts), math.radians(arrival)) for _, _, watts, arrival in rows]
            total, turn = sum(map(abs, arrows)) or 1.0, cmath.rect(1, -cmath.phase(sum(arrows)))
            arrows = [arrow * turn / total for arrow in arrows]
        else:
            arrows = [cmath.rect(1, math.radians(commanded)) for _, commanded, _, _ in rows]
        tail = 0j
        for index, (row, arrow) in enumerate(zip(rows, arrows, strict=True)):
            head = tail + arrow
            style = {"arrowstyle": "-|>", "color": colour(index), "shrinkA": 0, "shrinkB": 0}
            axes.annotate("", (head.real, head.imag), (tail.real, tail.imag), arrowprops=style, annotation_clip=False)
            if len(rows) <= 12:
                middle = tail + arrow / 2
                axes.text(middle.real, middle.imag + 0.04, str(row[0]), color=colour(index), ha="center", fontsize=8)
            tail = head if arrivals_known else 0j
        limits = ((-0.25, 1.05), (-0.55, 0.55)) if arrivals_known else ((-1.1, 1.1), (-1.1, 1.1))
        axes.set(xlim=limits[0], ylim=limits[1], aspect="equal", xlabel="in phase")
        axes.set_title(f"{source.prefix}{point.label}"[:60], fontsize=8, wrap=True)
    panels[0].set_ylabel("quadrature")
    if arrivals_known:
        return (
            "Final phasors at the ER in the first trial, head to tail, numbered by ET. Perfect alignment reaches 1.",
            figure,
        )
    return (
        "Final commanded phases in the first trial, numbered by ET. How they arrive at the ER is not measured.",
        figure,
    )
