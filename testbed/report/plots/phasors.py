"""How the carriers stand at the end of training."""

import cmath
import math
from collections.abc import Iterator

from testbed.report.chart import Axis, Chart, Mark, Series
from testbed.report.plots.source import FIRST_TRIALS, Source
from testbed.report.question import Question

_MAX_PANELS = 4
_QUERY = f"SELECT et, phase_deg, alone_w, arrival_deg FROM phases WHERE is_on AND trial_id = ({FIRST_TRIALS})"


def final_phasors(source: Source, question: Question) -> Iterator[Chart]:
    simulated, series = source.reader.has_truth, []
    for point in source.sample(question, _MAX_PANELS):
        rows = list(source.reader.query(_QUERY, point.id, 1))
        if simulated:
            arrows = [cmath.rect(math.sqrt(watts), math.radians(arrival)) for _, _, watts, arrival in rows]
            scale = cmath.rect(1 / (sum(map(abs, arrows)) or 1.0), -cmath.phase(sum(arrows)))
            arrows = [arrow * scale for arrow in arrows]
        else:
            arrows = [cmath.rect(1, math.radians(commanded)) for _, commanded, _, _ in rows]
        marks = [Mark(arrow.real, arrow.imag, note=str(row[0])) for row, arrow in zip(rows, arrows, strict=True)]
        series.append(Series(source.label(point.label), marks, "chain" if simulated else "star"))
    caption = (
        "Each ET's final phasor at the ER in the first trial, head to tail. Perfect alignment reaches 1."
        if simulated
        else "Each ET's final commanded phase in the first trial. How it arrives at the ER is not measured."
    )
    if series:
        name = "phasors" + f"_{source.number}" * source.overlaid
        x, y = Axis("in_phase", "in phase"), Axis("quadrature", "quadrature")
        yield Chart(name, caption, [source.origin], x, y, series)
