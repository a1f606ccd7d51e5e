"""Draws phasors: head to tail, or all from 0."""

import itertools
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch

from testbed.report.charts.chart import Row
from testbed.report.drawing.colours import cycle_colour

_MOST_NUMBERED = 12
_GUIDE: dict[str, Any] = {"color": "#bbbbbb", "linewidth": 0.6, "zorder": 0}


def draw_phasors(axes: Axes, rows: Sequence[Row]) -> None:
    arrows = [complex(row["in_phase"], row["quadrature"]) for row in rows]
    is_chain = rows[0]["kind"] == "chain"
    tails = list(itertools.accumulate(arrows, initial=0j)) if is_chain else [0j] * len(arrows)
    corners = [*tails, 1 + 0.15j, -0.15j] if is_chain else [-1.2 - 1.2j, 1.2 + 1.2j]
    axes.update_datalim([(corner.real, corner.imag) for corner in corners])
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()
    if is_chain:
        axes.plot([0, 1], [0, 0], marker="|", **_GUIDE)
        for end in (0, 1):
            axes.annotate(
                str(end), (end, 0), (0, -5), textcoords="offset points", size="x-small", ha="center", va="top"
            )
    else:
        axes.add_patch(Circle((0, 0), 1, fill=False, **_GUIDE))
    for index, (row, tail, arrow) in enumerate(zip(rows, tails, arrows, strict=False)):
        head = tail + arrow
        colour = cycle_colour(index)
        if len(arrows) > _MOST_NUMBERED:
            axes.plot([tail.real, head.real], [tail.imag, head.imag], color=colour)
            continue
        style: dict[str, Any] = {"arrowstyle": "-|>", "mutation_scale": 6, "shrinkA": 0, "shrinkB": 0}
        axes.add_artist(FancyArrowPatch((tail.real, tail.imag), (head.real, head.imag), color=colour, **style))
        beside = tail + arrow / 2 + 0.06j if is_chain else head * 1.15
        axes.text(beside.real, beside.imag, row["note"], color=colour, size="x-small", ha="center", va="center")
    axes.autoscale_view()
