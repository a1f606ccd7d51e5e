"""Draws a chart of the room from above, to scale."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from testbed.report.chart import Chart, Mark, Shading
from testbed.report.drawing import colour
from testbed.report.lettering import wrap

_LABEL, _TICK, _SMALL = 8.0, 7.0, 6.0
_MAX_NOTES = 64
_MOST_OBLONG = 3  # a narrower strip is stretched


def draw_room(chart: Chart, width_pt: float) -> Figure:
    figure = Figure(figsize=(width_pt / 72, width_pt / 72 * 0.92), layout="compressed")
    figure.supxlabel(wrap(chart.origins[0], _SMALL, width_pt - 6), x=0.99, ha="right", fontsize=_SMALL, color="#555555")
    axes = figure.add_subplot(aspect="equal", adjustable="box" if chart.shading else "datalim")
    axes.set_xlabel(chart.x.label, fontsize=_LABEL)
    axes.set_ylabel(chart.y.label, fontsize=_LABEL)
    axes.tick_params(labelsize=_TICK, length=2.5, width=0.6, pad=2)
    figure.suptitle(wrap(chart.title, _LABEL, width_pt - 6), fontsize=_LABEL)
    for series in chart.series:
        xs, ys = [float(mark.x) for mark in series.marks], [mark.y for mark in series.marks]
        if series.kind == "cells" and chart.shading:
            _shade(axes, series.marks, chart.shading)
        elif series.kind == "outline":
            axes.plot(xs, ys, "--", color=colour(2), linewidth=0.8, label=series.label)
        elif series.kind == "transmitters":
            axes.plot(xs, ys, "^", color=colour(0), markersize=5, label=series.label)
            for x, y, mark in zip(xs, ys, series.marks[:_MAX_NOTES], strict=False):
                axes.annotate(mark.note, (x, y), (3, 3), textcoords="offset points", fontsize=_SMALL)
        else:
            halo = [patheffects.withStroke(linewidth=2, foreground="white")]
            axes.plot(xs, ys, "+", color=colour(1), markersize=6, label=series.label, path_effects=halo)
    handles, labels = axes.get_legend_handles_labels()
    if keys := dict(zip(labels, handles, strict=True)):
        axes.legend(keys.values(), keys, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize=_TICK, borderpad=0)
    return figure


def _shade(axes: Axes, marks: Sequence[Mark], shading: Shading) -> None:
    """A full grid is drawn as cells, and other places as dots. No power at all takes the darkest colour."""
    finite = [mark.value for mark in marks if mark.value is not None and math.isfinite(mark.value)] or [0.0]
    low, high = shading.limits or (min(finite), max(finite))
    norm, colours = Normalize(max(low, min(finite)), high), colormaps["viridis"]
    values = {(float(mark.x), mark.y): low if mark.value is None else max(mark.value, low) for mark in marks}
    xs, ys = (sorted(set(axis)) for axis in zip(*values, strict=True))
    if len(values) == len(xs) * len(ys):
        step = max((axis[1] - axis[0] for axis in (xs, ys) if len(axis) > 1), default=shading.wavelength_m / 4)
        cells = np.array([[values[x, y] for x in xs] for y in ys])
        axes.pcolormesh(_edges(xs, step), _edges(ys, step), cells, norm=norm, cmap=colours, rasterized=True)
        axes.grid(False)
        if not 1 / _MOST_OBLONG < np.ptp(axes.get_xlim()) / np.ptp(axes.get_ylim()) < _MOST_OBLONG:
            axes.set_aspect("auto")
    else:
        axes.scatter([x for x, _ in values], [y for _, y in values], c=[*values.values()], norm=norm, cmap=colours)
    bar = axes.figure.colorbar(ScalarMappable(norm, colours), ax=axes, pad=0.03)
    bar.set_label(shading.label, fontsize=_LABEL)
    bar.ax.tick_params(labelsize=_TICK, length=2.5, width=0.6)
    parts = next((n for n in (1, 2, 4, 8) if shading.wavelength_m / n < 0.6 * np.ptp(axes.get_xlim())), None)
    if parts:
        length_m = shading.wavelength_m / parts
        label = f"λ{f'/{parts}' * (parts > 1)} = {100 * length_m:.3g} cm"
        font = FontProperties(size=_SMALL)
        ruler = AnchoredSizeBar(
            axes.transData, length_m, label, "lower right", pad=0.4, borderpad=0.4, fontproperties=font
        )
        ruler.patch.set(alpha=0.8, linewidth=0)
        axes.add_artist(ruler)


def _edges(centres: list[float], step: float) -> list[float]:
    step = centres[1] - centres[0] if len(centres) > 1 else step
    return [centres[0] - step / 2, *np.convolve(centres, [0.5, 0.5])[1:-1], centres[-1] + step / 2]
