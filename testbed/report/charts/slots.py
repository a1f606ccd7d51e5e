"""A measure slot by slot: through the training, the hold, or both."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from testbed.devices.meters.reading import to_dbm
from testbed.report.charts.axes import Measure
from testbed.report.charts.chart import Axis, Chart, Row, grouped
from testbed.report.charts.choice import Choice
from testbed.report.charts.source import Case, key_column
from testbed.report.tables.estimate import Estimate
from testbed.results.means import Span, shortest_training, slot_moments

_MOST_STEPS = 300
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


def against_slot(cases: Sequence[Case], choice: Choice, y: Measure, span: Span, every_trial: bool) -> Chart | None:
    """None if no case has such slots. Without `every_trial`, a curve rests on its point's first trials."""
    rows = [row for case in cases for row in _curve(case, choice, y, span, every_trial)]
    if not rows:
        return None
    keys = [key_column(key, y.column, "slot") for key in choice.keys]
    lit = [row for curve in grouped(rows, keys).values() for row in lit_rows(curve, y)]
    most = max(row["n"] for row in rows if row["kind"] == "curve")
    caption = _CAPTIONS[span] + (f": means of up to {most} trials." if most > 1 else ", in one trial.")
    if span == "train":
        caption += " A marker is the beam that training ends with."
    if len(lit) < len(rows):
        caption += " Dark slots fall below the axis."
    y_axis = y.axis([case.reader for case in cases], [{y.column: row[y.column]} for row in lit])
    x_axis = Axis("slot", _LABELS[span])
    if y.name == "energy_j":  # it grows in proportion, which is a straight line only if both axes are alike
        x_axis = replace(x_axis, label="length of the block (slots)", log=y_axis.log)
    lines = tuple(keys[: len(choice.lines)])
    panels = tuple(keys[len(choice.lines) :])
    return Chart(_NAMES[span], rows, x_axis, y_axis, lines, panels, caption)


def _curve(case: Case, choice: Choice, y: Measure, span: Span, every_trial: bool) -> Iterator[Row]:
    point = case.point
    trials = point.completed
    if not every_trial:
        trials = min(_MOST_TRIALS, max(_LEAST_TRIALS, _MOST_READINGS // max(point.length, 1)))
    # Past the shortest trial, the mean would jump each time that another ends.
    training = shortest_training(case.reader, point.id, trials)
    hold = point.parameters["hold_slots"]
    length = {"train": training, "hold": hold, "both": training + hold}[span]
    if not length:
        return
    shared = case.row(choice.keys, y.column, "slot") | {"series": case.source.label(point.label)}
    steps = slot_moments(
        case.reader, point.id, y.name, span, trials=trials, length=length, step=math.ceil(length / _MOST_STEPS)
    )
    curve = [shared | {"kind": "curve", "slot": x} | y.cells(Estimate.from_moments(*sums)) for x, sums in steps]
    yield from curve
    if curve and span == "train" and y.name in point.means:
        yield shared | {"kind": "end", "slot": point.means["slots"].mean} | y.cells(point.means[y.name])


def lit_rows(curve: Sequence[Row], y: Measure) -> list[Row]:
    """Those that the axis must span: not dark slots, which would flatten the rest."""
    if y.name == "energy_j":
        return [row for row in curve if row[y.column] >= _LEAST_ENERGY * curve[-1][y.column]]
    if not y.column.endswith(("_dbm", "efficiency")):
        return list(curve)
    heights = [row[y.column] for row in curve]
    levels_db = heights if y.column.endswith("_dbm") else [to_dbm(height) for height in heights]
    ordered = sorted(levels_db)
    lowest_tenth = max(len(ordered) // 10, 1 if len(ordered) > 3 else 0)
    floor_db = max(ordered[lowest_tenth] - _DARK_DB, ordered[-1] - _BLACK_DB)
    return [row for row, level_db in zip(curve, levels_db, strict=True) if level_db >= floor_db]
