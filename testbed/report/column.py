"""Draws a chart at a journal's column width.

Lengths are in points. The margins come from the text's own size, because a layout engine would draw everything twice.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from testbed.report.chart import Chart, Series
from testbed.report.drawing import DASHES, MARKERS, colour
from testbed.report.lettering import height, width, wrap

WIDTH = 3.5 * 72
_PLOT_HEIGHT, _EDGE, _RIGHT = 135.0, 3.0, 10.0
_LABEL, _TICK, _SMALL = 8.0, 7.0, 6.0  # font sizes
_KEY = 30.0  # a legend entry's sample, with the gaps beside it
_MAX_MARKERS, _MAX_NOTES, _MAX_CATEGORIES, _MAX_NUMBERED = 64, 100, 20, 12
_BOUND = "the paper's bound, perfect meter"


@matplotlib.rc_context(
    {"font.family": "sans-serif", "font.sans-serif": ["DejaVu Sans", "Verdana"], "axes.linewidth": 0.6}
)
def draw(chart: Chart) -> Figure:
    if any(series.kind in ("cells", "transmitters") for series in chart.series):
        from testbed.report.room import draw_room

        return draw_room(chart, WIDTH)
    figure = Figure()
    stamp = "\n".join(wrap(origin, _SMALL, WIDTH - 2 * _EDGE) for origin in dict.fromkeys(chart.origins))
    _text(figure, WIDTH - _EDGE, _EDGE, stamp, _SMALL, ha="right", va="bottom", color="#555555")
    bottom = 2 * _EDGE + height(stamp, _SMALL)
    arrows = any(series.kind in ("chain", "star") for series in chart.series)
    boxes, top = (_phasors if arrows else _plot)(figure, chart, bottom)
    if title := wrap(chart.title, _LABEL, WIDTH - 2 * _EDGE):
        _text(figure, WIDTH / 2, top, title, _LABEL, ha="center", va="bottom")
        top += height(title, _LABEL) + _EDGE
    figure.set_size_inches(WIDTH / 72, top / 72)
    for axes, (x, y, wide, high) in zip(figure.axes, boxes, strict=True):
        axes.set_position((x / WIDTH, y / top, wide / WIDTH, high / top))
    return figure


def _text(figure: Figure, x: float, y: float, text: str, size: float, **style: Any) -> None:
    figure.text(x / 72, y / 72, text, fontsize=size, transform=figure.dpi_scale_trans, **style)


def _plot(figure: Figure, chart: Chart, bottom: float) -> tuple[list[tuple[float, ...]], float]:
    """Gives the place of the axes, and the height that is then used."""
    axes = figure.add_axes((0, 0, 1, 1))
    axes.tick_params(labelsize=_TICK, length=2.5, width=0.6, pad=2)
    categories = [*dict.fromkeys(m.x for series in chart.series for m in series.marks if isinstance(m.x, str))]
    keys = _lines(axes, chart, categories)
    if chart.y.limits:
        axes.set_ylim(chart.y.limits)
    y_label = wrap(chart.y.label, _LABEL, _PLOT_HEIGHT, 2)
    numbers = _ticks(axes.yaxis, MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(*axes.get_ylim()))
    left = _EDGE + height(y_label, _LABEL) + max((width(number, _TICK) for number in numbers), default=0) + 7
    wide = WIDTH - left - _RIGHT
    below = _category_axis(axes, categories, wide) if categories else _number_axis(axes, chart, wide)
    x_label = wrap(chart.x.label, _LABEL, wide, 2)
    _text(figure, left + wide / 2, bottom, x_label, _LABEL, ha="center", va="bottom")
    bottom += height(x_label, _LABEL) + below + 6
    _text(figure, _EDGE, bottom + _PLOT_HEIGHT / 2, y_label, _LABEL, rotation=90, ha="left", va="center", ma="center")
    top = bottom + _PLOT_HEIGHT + 6
    return [(left, bottom, wide, _PLOT_HEIGHT)], top + _legend(figure, keys, top)


def _lines(axes: Axes, chart: Chart, categories: list[str]) -> list[tuple[str, dict[str, Any]]]:
    """Gives each entry of the legend, with its style."""
    keys, notes = [], []
    # 0 W has no place in dBm: a line or a bar that reaches it runs off the axes.
    dark = chart.y.limits[0] - 10 * (chart.y.limits[1] - chart.y.limits[0]) if chart.y.limits else -math.inf
    places = {category: index for index, category in enumerate(categories)}
    means = [(series.shade, series.folder) for series in chart.series if series.kind == "means"]
    for series in chart.series:
        own = (series.shade, series.folder)
        nudge = (means.index(own) - (len(means) - 1) / 2) * min(0.14, 0.7 / len(means)) if own in means else 0
        xs = [places[m.x] + nudge if isinstance(m.x, str) else m.x / chart.x.unit for m in series.marks]
        style = _style(series, joined=not categories, overlay=len(chart.origins) > 1)
        every = math.ceil(len(xs) / _MAX_MARKERS) or 1
        axes.plot(xs, [max(mark.y, dark) for mark in series.marks], markevery=every, **style)
        bars: list[tuple[float, float]] = []
        for index, (x, mark) in enumerate(zip(xs, series.marks, strict=True)):
            if not index % every and mark.low is not None and mark.high is not None:
                bars += [(x, max(mark.low, dark)), (x, mark.high), (x, math.nan)]
            if mark.note:
                notes.append((mark.note, (x, mark.y), style["color"]))
        if bars:
            axes.plot(*zip(*bars, strict=True), color=style["color"], linewidth=0.7, marker="_", markeredgewidth=0.7)
        if series.label and series.kind in ("means", "curve"):
            keys.append((series.label, style))
    middle = sum(axes.get_xlim()) / 2
    for note, place, shade in notes[:_MAX_NOTES]:
        side, offset = ("right", -4) if place[0] > middle else ("left", 4)
        axes.annotate(note, place, (offset, -8), textcoords="offset points", fontsize=_SMALL, color=shade, ha=side)
    if bound := next((series for series in chart.series if series.kind == "bound"), None):
        keys.append((_BOUND, _style(bound, joined=not categories, overlay=False) | {"color": "grey"}))
    return keys


def _style(series: Series, joined: bool, overlay: bool) -> dict[str, Any]:
    # Markers differ as well as colours, for print in grey.
    marker = MARKERS[(series.folder if overlay else series.shade) % len(MARKERS)]
    dashes = DASHES[series.folder % len(DASHES)]
    marker, dashes = {
        "curve": ("", dashes),
        "end": (marker, "none"),
        "bound": ("" if joined and len(series.marks) > 1 else "x", ":"),
    }.get(series.kind, (marker, dashes))
    look = {"color": colour(series.shade), "linewidth": 1.0, "markersize": 3.5}
    if (series.folder if overlay else series.shade) % 2:  # hollow, so that an equal line still shows beneath
        look |= {"markerfacecolor": "none", "markersize": 5.5, "markeredgewidth": 0.8}
    return look | {"marker": marker, "linestyle": dashes if joined else "none"}


def _ticks(axis: Any, candidates: Any) -> list[str]:
    low, high = sorted(axis.get_view_interval())
    values = [float(value) for value in candidates if low <= value <= high]
    labels = [_number(0 if abs(value) < (high - low) * 1e-12 else value) for value in values]
    axis.set_ticks(values, labels)
    return labels


def _number(value: float) -> str:
    return f"{value:.10g}".replace("-", "\N{MINUS SIGN}")


def _number_axis(axes: Axes, chart: Chart, wide: float) -> float:
    """Gives the height of its labels."""
    values = sorted({float(m.x) / chart.x.unit for series in chart.series for m in series.marks})
    if chart.x.log:
        _log_scale(axes, values)
    low, high = axes.get_xlim()
    whole = all(value.is_integer() for value in values)
    ticks: Any = chart.x.ticks or MaxNLocator(6, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1).tick_values(
        low, high
    )
    if chart.x.log:
        ticks = values if len(values) <= 10 else [0, *LogLocator().tick_values(values[1], high)]
    # As many as have room, and none that would leave the figure.
    scale = axes.xaxis.get_transform()
    start, stop = scale.transform([low, high])
    kept, taken = [], -math.inf
    for tick in (tick for tick in ticks if low <= tick <= high):
        at, half = (scale.transform([tick])[0] - start) / (stop - start) * wide, width(_number(tick), _TICK) / 2
        if at - half > taken + 2 and at + half < wide + _RIGHT:
            kept.append(tick)
            taken = at + half
    _ticks(axes.xaxis, kept)
    return height("0", _TICK)


def _log_scale(axes: Axes, values: Sequence[float]) -> None:
    if values[0] > 0:
        axes.set_xscale("log")
        axes.set_xlim(values[0] / (spare := (values[-1] / values[0]) ** 0.05), values[-1] * spare)
    else:  # linear from 0 to the first value, so that a sweep may start from "off"
        axes.set_xscale("symlog", linthresh=values[1], linscale=0.35)
        axes.set_xlim(-values[1] / 4, values[-1] * (values[-1] / values[1]) ** 0.06)
    axes.xaxis.set_minor_locator(NullLocator())


def _category_axis(axes: Axes, categories: list[str], wide: float) -> float:
    """Gives the height of its labels."""
    room = wide / len(categories) - 2
    upright = len(categories) <= 8 and all(width(word, _TICK) <= room for name in categories for word in name.split())
    places = range(0, len(categories), math.ceil(len(categories) / _MAX_CATEGORIES))
    labels = [wrap(categories[i], _TICK, room) if upright else wrap(categories[i], _TICK, 80, 1) for i in places]
    axes.set_xticks(places, labels, rotation=0 if upright else 90)
    axes.set_xlim(-0.5, len(categories) - 0.5)
    axes.grid(visible=False, axis="x")
    return max((height if upright else width)(label, _TICK) for label in labels)


def _legend(figure: Figure, keys: list[tuple[str, dict[str, Any]]], bottom: float) -> float:
    """Above the plot, flowing like text. Gives its height."""
    rows: list[list[tuple[float, str, dict[str, Any]]]] = []
    x = math.inf
    for label, style in keys:
        text = wrap(label, _TICK, WIDTH - 2 * _EDGE - _KEY)
        if x + _KEY + width(text, _TICK) > WIDTH:
            x = 2 * _EDGE
            rows.append([])
        rows[-1].append((x, text, style))
        x += _KEY + width(text, _TICK)
    y = bottom
    for row in reversed(rows):
        high = max(height(text, _TICK) for _, text, _ in row) + 1
        for x, text, style in row:
            xs, ys = [(x + step) / 72 for step in (0, 8, 16)], [(y + high / 2) / 72] * 3
            figure.add_artist(Line2D(xs, ys, markevery=[1], transform=figure.dpi_scale_trans, **style))
            _text(figure, x + 20, y + high / 2, text, _TICK, va="center")
        y += high
    return y - bottom + _EDGE


def _phasors(figure: Figure, chart: Chart, bottom: float) -> tuple[list[tuple[float, ...]], float]:
    """A panel for each series, in two columns. Gives their places, and the height that is then used."""
    columns = min(2, len(chart.series))
    wide, high = WIDTH / columns, 85.0 if columns > 1 else 120.0
    boxes: list[tuple[float, ...]] = []
    for first in reversed(range(0, len(chart.series), columns)):
        titles = [wrap(series.label, _TICK, wide - 2 * _EDGE) for series in chart.series[first : first + columns]]
        for column, title in enumerate(titles):
            _arrows(figure.add_axes((0, 0, 1, 1)), chart.series[first + column], wide / high)
            _text(figure, (column + 0.5) * wide, bottom + high, title, _TICK, ha="center", va="bottom")
            boxes.append((column * wide, bottom, wide, high))
        bottom += high + max(height(title, _TICK) for title in titles) + _EDGE
    return boxes, bottom


def _arrows(axes: Axes, series: Series, aspect: float) -> None:
    arrows = [complex(float(mark.x), mark.y) for mark in series.marks]
    chain, numbered = series.kind == "chain", len(arrows) <= _MAX_NUMBERED
    tails = [*itertools.accumulate(arrows, initial=0j)] if chain else [0j] * len(arrows)
    corners = [*tails, 1 + 0j] if chain else [-1 - 1j, 1 + 1j]
    xs, ys = [corner.real for corner in corners], [corner.imag for corner in corners]
    half = 0.6 * max((max(xs) - min(xs)) / aspect, (max(ys) - min(ys)) * 1.1)
    x, y = (max(xs) + min(xs)) / 2, (max(ys) + min(ys)) / 2
    axes.set(xlim=(x - half * aspect, x + half * aspect), ylim=(y - half, y + half))
    axes.set_axis_off()
    if chain:
        axes.plot([0, 1], [0, 0], color="#bbbbbb", linewidth=0.6, marker="|", zorder=0)
        for end in (0, 1):
            axes.text(end, -half / 8, str(end), color="#555555", fontsize=_SMALL, ha="center", va="top")
    else:
        axes.add_artist(Circle((0, 0), 1, fill=False, color="#bbbbbb", linewidth=0.6))
    for index, (mark, tail, arrow) in enumerate(zip(series.marks, tails, arrows, strict=False)):
        head, shade = tail + arrow, colour(index)
        if numbered:
            style: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 6, "shrinkA": 0, "shrinkB": 0}
            axes.add_artist(FancyArrowPatch((tail.real, tail.imag), (head.real, head.imag), color=shade, **style))
            at = tail + arrow / 2 + 1j * half / 6 if chain else head * 1.15
            axes.text(at.real, at.imag, mark.note, color=shade, fontsize=_SMALL, ha="center", va="center")
        else:
            axes.add_artist(Line2D([tail.real, head.real], [tail.imag, head.imag], color=shade, linewidth=1))
