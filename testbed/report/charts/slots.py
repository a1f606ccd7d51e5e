"""A measure slot by slot: through the training, the hold, or both."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter

from testbed.devices.meters.reading import to_dbm
from testbed.report.charts.axes import mark, measure_axis
from testbed.report.charts.chart import Axis, Chart, Row, grouped
from testbed.report.charts.choice import Choice
from testbed.report.charts.source import Case, key_column, points_of
from testbed.report.tables.estimate import Estimate
from testbed.report.tables.labels import measure_label
from testbed.results.courses import Course, Span
from testbed.results.means import training_lengths
from testbed.results.measures import SLOTS, TIME, Measure
from testbed.results.trials import time_shares

ALONG_A_TRIAL = ("slot", TIME.name)  # what x may be

_MOST_STEPS = 300
_FEWEST_STEPS = 4
_SLOTS_FOR_A_BEAM = 20  # in a step, so that it hardly matters at which beam of a schedule the step ends
# Behind a curve of the report, so that drawing it takes no longer for a larger campaign.
_MOST_TRIALS = 200
_MOST_READINGS = 100_000
_LEAST_TRIALS = 10
_DARK_DB = 12  # below the lowest tenth of its curve
_BLACK_DB = 40  # below the top of its curve, however many such slots there are
_LEAST_ENERGY = 1e-4  # of the last

_NAMES = {"train": "training", "hold": "hold", "both": "slots"}
_LABELS = {"train": "slot of training", "hold": "slot of the hold", "both": "slots since training began"}
_CAPTIONS = {"train": "Training, slot by slot", "hold": "The hold, slot by slot", "both": "Slot by slot"}


def at_each_served(cases: Sequence[Case], y: Measure) -> list[Case]:
    """Where a point serves several ERs, each gets a line. In any one slot, the least of them says little."""
    if not y.is_of_one_er or y.is_of_nulls or all(len(case.point.ers_of(y)) == 1 for case in cases):
        return list(cases)
    return [case.at(er) for case in cases for er in case.point.served]


def against_slot(
    cases: Sequence[Case], choice: Choice, y: Measure, span: Span, every_trial: bool, x: str = "slot"
) -> Chart | None:
    """None if no case has such slots. Without `every_trial`, a curve rests on its point's first trials."""
    curves = [(case, list(_curve(case, choice, y, span, every_trial, x))) for case in cases]
    points = points_of(case for case, curve in curves if curve)
    rows = [row for _, curve in curves for row in curve]
    if not rows:
        return None
    keys = [key_column(key, y.name, x) for key in choice.keys]
    lit = [row for curve in grouped(rows, keys).values() for row in lit_rows(curve, y)]
    most = max(row["n"] for row in rows if row["kind"] == "curve")
    caption = _CAPTIONS[span] + (f": means of up to {most} trials." if most > 1 else ", in one trial.")
    if span == "train":
        caption += " A marker is the beam that training ends with."
    if any(row.get("note") for row in rows):
        caption += " A mean is of the trials that have a value there; n marks the fewest."
    if len(lit) < len(rows):
        caption += " Dark slots fall below the axis."
    if steps := {row["slots_averaged"] for row in rows if row.get("slots_averaged")}:
        caption += f" The beams of a schedule alternate, so up to {max(steps)} slots are averaged."
    y_axis = measure_axis(y, points, [{y.name: row[y.name]} for row in lit])
    x_axis = Axis(x, _LABELS[span] if x == "slot" else measure_label(TIME, points))
    if y.quantity.form == "running total":  # it grows in proportion: a straight line only if both axes are alike
        x_axis = replace(x_axis, label="length of the block (slots)" if x == "slot" else x_axis.label, log=y_axis.log)
    lines = tuple(keys[: len(choice.lines)])
    panels = tuple(keys[len(choice.lines) :])
    return Chart(_NAMES[span], rows, x_axis, y_axis, lines, panels, caption)


def _curve(case: Case, choice: Choice, y: Measure, span: Span, every_trial: bool, x: str) -> Iterator[Row]:
    point = case.point
    trials = point.completed
    if not every_trial:
        trials = min(_MOST_TRIALS, max(_LEAST_TRIALS, _MOST_READINGS // max(point.length, 1)))
    shortest, longest = training_lengths(case.reader, point.id, trials)
    # Past the shortest trial, the mean jumps each time that another ends. But a trace may have its values only there.
    training = longest if y.is_own else shortest
    hold = point.parameters["hold_slots"]
    length = {"train": training, "hold": hold, "both": training + hold}[span]
    if not length:
        return
    shared = case.row(choice.keys, y.name, x) | {"series": case.series(point.label)}
    step = math.ceil(length / _MOST_STEPS)
    beams = len(time_shares(case.reader, point.id)) if hold and span != "train" else 1
    if beams > 1 and y.quantity.form != "running total" and not y.is_own:
        step = shared["slots_averaged"] = max(step, min(_SLOTS_FOR_A_BEAM * beams, length // _FEWEST_STEPS))
        length -= length % step  # a last, shorter step could miss a beam
    steps = Course(case.reader, y, point.ers_of(y)).of_a_point(point.id, span, trials=trials, length=length, step=step)
    curve = []
    for slot, time_s, moments in steps:
        place = {"kind": "curve", x: slot if x == "slot" else time_s}
        curve.append(shared | place | mark(y, Estimate.from_moments(*moments)))
    if curve and y.is_own:
        fewest = min(reversed(curve), key=itemgetter("n"))
        if fewest["n"] < min(trials, point.completed):
            fewest["note"] = f"n = {fewest['n']}"
    yield from curve
    if curve and span == "train" and y.name in point.means:
        yield shared | {"kind": "end", x: point.means[SLOTS.name].mean} | mark(y, point.means[y.name])


def lit_rows(curve: Sequence[Row], y: Measure) -> list[Row]:
    """Those that the axis must span: not dark slots, which would flatten the rest."""
    if y.quantity.form == "running total":
        return [row for row in curve if row[y.name] >= _LEAST_ENERGY * curve[-1][y.name]]
    if not y.in_dbm and not y.is_efficiency:
        return list(curve)
    heights = [row[y.name] for row in curve]
    levels_db = heights if y.in_dbm else [to_dbm(height) for height in heights]
    ordered = sorted(levels_db)
    lowest_tenth = max(len(ordered) // 10, 1 if len(ordered) > 3 else 0)
    floor_db = max(ordered[lowest_tenth] - _DARK_DB, ordered[-1] - _BLACK_DB)
    return [row for row, level_db in zip(curve, levels_db, strict=True) if level_db >= floor_db]
