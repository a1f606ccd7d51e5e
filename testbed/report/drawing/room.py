"""Draws the room from above, to scale."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from testbed.report.charts.chart import Axis, Chart, Row, grouped
from testbed.report.words import capitalised

_MOST_NOTES = 64
_MOST_OBLONG = 3  # a narrower strip is stretched
_COLOURS = "viridis"
_ET_COLOUR = "#332288"
_ER_COLOUR = "#EE3377"
_ER_MARKERS = {"receivers": "+", "nulls": "o", "others": "x"}
_SCAN_COLOUR = "#44AA99"


def draw_rooms(figure: Figure, panels: Sequence[tuple[Axes, list[Row]]], chart: Chart) -> None:
    """With one scale of colours, and one legend."""
    scale = _scale(chart.rows, chart.shade) if chart.shade else None
    for axes, rows in panels:
        axes.set_aspect("equal")
        for (kind, series), own in grouped(rows, ["kind", "series"]).items():
            if kind == "cells" and scale and chart.shade:
                _draw_cells(axes, own, chart.shade.column, scale)
            else:
                _draw_marks(axes, own, kind, series)
    if not chart.shade:  # a line of ETs has no depth of its own
        span = max(np.ptp([row[column] for row in chart.rows]) for column in ("x_m", "y_m")) or 1.0
        panels[0][0].set(xlim=_around(chart.rows, "x_m", span), ylim=_around(chart.rows, "y_m", span))
    if scale and chart.shade:
        bar = figure.colorbar(ScalarMappable(scale, _COLOURS), ax=[axes for axes, _ in panels], pad=0.03)
        bar.set_label(capitalised(chart.shade.label), size="small")
    keys = {
        label: handle for axes, _ in panels for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if keys:
        figure.legend(keys.values(), keys, loc="outside upper center", ncols=len(keys))


def _around(rows: Sequence[Row], column: str, span: float) -> tuple[float, float]:
    low = min(row[column] for row in rows)
    high = max(row[column] for row in rows)
    spare = max(0.1 * span, (0.5 * span - (high - low)) / 2)
    return low - spare, high + spare


def _scale(rows: Sequence[Row], shade: Axis) -> Normalize:
    values = [row.get(shade.column) for row in rows]
    finite = [value for value in values if value is not None and math.isfinite(value)] or [0.0]
    return Normalize(*(shade.limits or (min(finite), max(finite))))


def _draw_marks(axes: Axes, rows: Sequence[Row], kind: str, label: str) -> None:
    if kind == "outline":
        for corners in grouped(rows, ["note"]).values():
            axes.plot(*_places(corners), "--", color=_SCAN_COLOUR, linewidth=0.8, label=label)
    elif kind == "transmitters":
        axes.plot(*_places(rows), "^", color=_ET_COLOUR, markersize=5, label=label)
        for row in rows[:_MOST_NOTES]:
            axes.annotate(row["note"], (row["x_m"], row["y_m"]), (3, 3), textcoords="offset points", size="x-small")
    else:
        halo = [patheffects.withStroke(linewidth=2, foreground="white")]
        axes.plot(
            *_places(rows),
            _ER_MARKERS[kind],
            color=_ER_COLOUR,
            markersize=6,
            fillstyle="none",
            label=label,
            path_effects=halo,
        )
        for row in rows[:_MOST_NOTES]:
            if row.get("note"):
                place = (row["x_m"], row["y_m"])
                axes.annotate(
                    row["note"],
                    place,
                    (4, 4),
                    textcoords="offset points",
                    size="small",
                    color="black",
                    path_effects=halo,
                )


def _places(rows: Sequence[Row]) -> tuple[list[float], list[float]]:
    return [row["x_m"] for row in rows], [row["y_m"] for row in rows]


def _draw_cells(axes: Axes, rows: Sequence[Row], column: str, scale: Normalize) -> None:
    """A full grid is drawn as cells, and other places as dots. No power at all takes the darkest colour."""
    darkest = scale.vmin or 0.0
    values = {(row["x_m"], row["y_m"]): darkest if row[column] is None else max(row[column], darkest) for row in rows}
    xs = sorted({x for x, _ in values})
    ys = sorted({y for _, y in values})
    wavelength_m = rows[0]["wavelength_m"]
    if len(values) == len(xs) * len(ys):
        step = max((axis[1] - axis[0] for axis in (xs, ys) if len(axis) > 1), default=wavelength_m / 4)
        cells = np.array([[values[x, y] for x in xs] for y in ys])
        axes.pcolormesh(_edges(xs, step), _edges(ys, step), cells, norm=scale, cmap=_COLOURS, rasterized=True)
        axes.grid(False)
        for axis, centres in ((axes.xaxis, xs), (axes.yaxis, ys)):
            if len(centres) == 1:  # a single cut has no extent to measure
                axis.set_ticks(centres)
        if not 1 / _MOST_OBLONG < np.ptp(axes.get_xlim()) / np.ptp(axes.get_ylim()) < _MOST_OBLONG:
            axes.set_aspect("auto")
    else:
        axes.scatter([x for x, _ in values], [y for _, y in values], c=list(values.values()), norm=scale, cmap=_COLOURS)
    _draw_ruler(axes, wavelength_m)


def _draw_ruler(axes: Axes, wavelength_m: float) -> None:
    parts = next((n for n in (1, 2, 4, 8) if wavelength_m / n < 0.6 * np.ptp(axes.get_xlim())), None)
    if not parts:
        return
    length_m = wavelength_m / parts
    name = "λ" if parts == 1 else f"λ/{parts}"
    label = f"{name} = {100 * length_m:.3g} cm"
    ruler = AnchoredSizeBar(
        axes.transData, length_m, label, "lower right", pad=0.4, borderpad=0.4, fontproperties={"size": "x-small"}
    )
    ruler.patch.set(alpha=0.8, linewidth=0)
    axes.add_artist(ruler)


def _edges(centres: list[float], step: float) -> list[float]:
    step = centres[1] - centres[0] if len(centres) > 1 else step
    return [centres[0] - step / 2, *np.convolve(centres, [0.5, 0.5])[1:-1], centres[-1] + step / 2]
