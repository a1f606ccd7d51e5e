"""How the carriers stand at the end of training."""

import cmath
import math
from collections.abc import Iterator, Sequence

from testbed.protocols.receivers import HUB
from testbed.report.charts.chart import Axis, Chart, Row
from testbed.report.charts.choice import Choice, completed
from testbed.report.charts.source import Case, key_column, spread
from testbed.results.quantities import EtRecord
from testbed.results.trials import final_outputs

_MOST_POINTS = 4
_CAPTIONS = {
    "chain": "Each ET's final phasor at the ER in the first trial, head to tail. Perfect alignment reaches 1.",
    "star": "Each ET's final phase and amplitude in the first trial, as commanded, and not as it arrives at the ER.",
}


def final_phasors(cases: Sequence[Case]) -> Chart | None:
    """Of a few points, as an illustration."""
    shown = spread(list(cases), _MOST_POINTS)
    keys = completed(cases, Choice(along="")).keys
    rows = [row for case in shown for row in _arrows(case, keys)]
    if not rows:
        return None
    caption = " ".join(dict.fromkeys(_CAPTIONS[row["kind"]] for row in rows))
    if len(shown) < len(cases):
        caption += f" These are {len(shown)} of the {len(cases)} points."
    x = Axis("in_phase", "in phase")
    y = Axis("quadrature", "quadrature")
    return Chart("phasors", rows, x, y, panels=tuple(map(key_column, keys)), caption=caption)


def _arrows(case: Case, keys: Sequence[str]) -> Iterator[Row]:
    outputs = [output for output in next(final_outputs(case.reader, case.point.id, 1), []) if output.on]
    shared = case.row(keys) | {"series": case.source.label(case.point.label)}
    if case.reader.has_truth and case.point.served == [HUB]:  # only the arrivals at the hub are stored
        shared["kind"] = "chain"
        arrows = _arrivals(outputs)
    else:
        shared["kind"] = "star"
        arrows = [cmath.rect(output.amplitude, math.radians(output.phase_deg)) for output in outputs]
    for output, arrow in zip(outputs, arrows, strict=True):
        yield shared | {"in_phase": arrow.real, "quadrature": arrow.imag, "note": str(output.et)}


def _arrivals(outputs: Sequence[EtRecord]) -> list[complex]:
    """Turned so that their sum is real, and scaled so that their lengths add up to 1."""
    fields = [cmath.rect(math.sqrt(each.alone_w or 0.0), math.radians(each.arrival_deg or 0.0)) for each in outputs]
    scale = cmath.rect(1 / (sum(map(abs, fields)) or 1.0), -cmath.phase(sum(fields)))
    return [field * scale for field in fields]
