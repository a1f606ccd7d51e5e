"""How the carriers stand at the end of training."""

import cmath
import math
import textwrap

from matplotlib.figure import Figure

from testbed.report.drawing import colour, new_figure
from testbed.report.plots.source import FIRST_TRIALS, Source

_MAX_PANELS = 4
_MAX_NUMBERED = 12


def final_phasors(source: Source, origin: str) -> tuple[str, Figure]:
    points = source.spread(_MAX_PANELS)
    figure, panels = new_figure(origin, len(points), size=(max(4.0, 2.3 * len(points)), 2.7))
    simulated = source.reader.has_truth
    for axes, point in zip(panels, points, strict=True):
        query = f"SELECT et, phase_deg, alone_w, arrival_deg FROM phases WHERE is_on AND trial_id = ({FIRST_TRIALS})"
        rows = list(source.reader.query(query, point.id))
        if simulated:
            arrows = [cmath.rect(math.sqrt(watts), math.radians(arrival)) for _, _, watts, arrival in rows]
            scale = cmath.rect(1 / (sum(map(abs, arrows)) or 1.0), -cmath.phase(sum(arrows)))
            arrows = [arrow * scale for arrow in arrows]
            axes.set(xlim=(-0.25, 1.05), ylim=(-0.55, 0.55))
        else:
            arrows = [cmath.rect(1, math.radians(commanded)) for _, commanded, _, _ in rows]
            axes.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1))
        numbered, tail = len(rows) <= _MAX_NUMBERED, 0j
        for index, (row, arrow) in enumerate(zip(rows, arrows, strict=True)):
            head, middle = tail + arrow, tail + arrow / 2
            style = {"arrowstyle": "-|>" if numbered else "-", "color": colour(index), "shrinkA": 0, "shrinkB": 0}
            axes.annotate("", (head.real, head.imag), (tail.real, tail.imag), arrowprops=style, annotation_clip=False)
            if numbered:
                axes.text(middle.real, middle.imag + 0.04, str(row[0]), color=colour(index), ha="center", fontsize=8)
            tail = head if simulated else 0j
        axes.set(aspect="equal", xlabel="in phase")
        # Not matplotlib's own wrapping, which takes dollar signs for mathematics whatever it is told.
        axes.set_title(textwrap.fill(source.label(point.label)[:60], 32), fontsize=8)
    panels[0].set_ylabel("quadrature")
    if simulated:
        return "Each ET's final phasor at the ER in the first trial, head to tail. Perfect alignment reaches 1.", figure
    return "Each ET's final commanded phase in the first trial. How it arrives at the ER is not measured.", figure
