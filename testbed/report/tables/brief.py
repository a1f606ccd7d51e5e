"""Points in small tables: for the terminal, the report and the live page."""

from collections.abc import Sequence

from testbed.report.tables.differences import Difference, differences
from testbed.report.tables.estimate import Estimate
from testbed.report.tables.labels import heading
from testbed.report.tables.question import question_of
from testbed.report.tables.summary import Columns, PointSummary, by_experiment, filled, recorded_measures
from testbed.report.words import POWER_NAMES, phrase, phrases
from testbed.results.measures import (
    EFFICIENCY,
    HOLD_EFFICIENCY,
    HOLD_NULL,
    HOLD_POWER,
    HOLD_TOTAL_POWER,
    NULL,
    POWER,
    RAW,
    SLOTS,
    TOTAL_POWER,
    TURNS_POWER,
    Measure,
    summary_measures,
)
from testbed.results.reader import Reader

OF_A_GOAL = "With a goal, efficiency is the goal's value over an upper bound."

_MOST_IN_A_GRID = 8  # values of the axis
_MOST_POINTS_BY_ER = 48


def explanation(reader: Reader) -> str:
    """What the tables show, in lines that fit a terminal."""
    means = "Means of true values" if reader.has_true_power else "Means of the trials"
    lines = [
        f"{means}, ± 95%. Efficiency is RF power over the best possible.",
        "Δ is the difference, trial for trial. A held value is the mean of the hold.",
    ]
    if reader.has_receivers:
        lines.append(OF_A_GOAL)
    return "\n".join(lines)


def point_by_point(reader: Reader, points: Sequence[PointSummary]) -> Columns:
    """Of one experiment. Always the same columns, so that several line up. Those that do not apply are empty."""
    question = question_of(points)
    powers = [HOLD_POWER, HOLD_TOTAL_POWER] if question.measures[:1] == [HOLD_POWER] else [POWER, TOTAL_POWER]
    efficiency = HOLD_EFFICIENCY if question.about_hold else EFFICIENCY
    return [
        (points[0].experiment, _names(points)),
        *_trial_counts(reader, points),
        *(_column(points, measure) for measure in (SLOTS, RAW, *powers, efficiency, NULL, HOLD_NULL)),
        _paired_column(points, _paired(reader, points), question.measures),
    ]


def number_by_number(reader: Reader, points: Sequence[PointSummary]) -> list[Columns]:
    """Of one experiment: a table for each number that it records, so that many take no more width than one."""
    recorded = recorded_measures(points)
    paired = _paired(reader, points) if recorded else {}
    tables = []
    for measure in recorded:
        names = [name for name, point in zip(_names(points), points, strict=True) if point.shows(measure)]
        having = [point for point in points if point.shows(measure)]
        columns = [
            (heading(measure, having), names),
            ("mean", [_with_margin(point.means.get(measure.name)) for point in having]),
            ("left out", [point.never_text(measure) for point in having]),
            _paired_column(having, paired, [measure]),
        ]
        tables.append(columns)
    return tables


def _with_margin(estimate: Estimate | None) -> str:
    if estimate is None:
        return ""
    margin = "" if estimate.margin is None else f" ± {estimate.margin:.2g}"
    return f"{estimate.mean:.4g}{margin}"


def summary_table(reader: Reader, points: Sequence[PointSummary]) -> tuple[list[str], list[list[str]]]:
    """With each measure that has a heading: first the counts, then how much arrives, then the rest."""
    measures = summary_measures(reader)
    measures.sort(key=lambda measure: (not measure.quantity.is_count, not (measure.in_dbm or measure == RAW)))
    if not reader.has_further_ers:
        measures.remove(HOLD_POWER)
    columns = [("experiment", [point.experiment for point in points]), ("point", [point.label for point in points])]
    columns += _trial_counts(reader, points)
    for measure in measures:
        title = "in hold" if measure == HOLD_EFFICIENCY else _heading(points, measure)
        columns.append((title, [point.cell(measure) if point.shows(measure) else "" for point in points]))
    return filled(columns)


def grid(points: Sequence[PointSummary]) -> Columns | None:
    """The leading measure alone, with a column for each value of the axis. None if that does not fit."""
    question = question_of(points)
    others = [key for key in points[0].swept if key != question.axis]
    if not question.measures or not others:
        return None
    measure = question.measures[0]
    cells: dict[str, dict[str, str]] = {}
    for point in points:
        column = cells.setdefault(phrase(question.axis, point.parameters[question.axis]), {})
        column[_name(point, others)] = _cell(point, measure).partition(" ±")[0]
    if len(cells) > _MOST_IN_A_GRID or sum(map(len, cells.values())) < len(points):
        return None
    names = list(dict.fromkeys(_name(point, others) for point in points))
    means = [(title, [column.get(name, "") for name in names]) for title, column in cells.items()]
    return [(heading(measure, points), names), *means]


def er_by_er(points: Sequence[PointSummary]) -> Columns:
    """Of the first points in which several ERs take part."""
    points = [point for point in points if point.completed and len(point.roles) > 1][:_MOST_POINTS_BY_ER]
    names = [name for own in by_experiment(points).values() for name in _names(own)]
    rows = [(name, point, er) for name, point in zip(names, points, strict=True) for er in point.roles]
    at_ers = [point.at(er) for _, point, er in rows]
    kinds = [point.power_kinds(POWER)[0] for point in at_ers]
    return [
        ("experiment", [point.experiment for point in at_ers]),
        ("point", [name for name, _, _ in rows]),
        ("ER", [str(er) for _, _, er in rows]),
        ("role", [point.roles[er] for _, point, er in rows]),
        ("meter", [kind.upper() if kind in POWER_NAMES else kind for kind in kinds]),
        _column(at_ers, RAW),
        ("dBm", [point.cell(POWER) for point in at_ers]),
        ("taking turns", [point.cell(TURNS_POWER) for point in at_ers]),
        ("held dBm", [point.cell(HOLD_POWER) for point in at_ers]),
        _column(at_ers, NULL),
        _column(at_ers, HOLD_NULL),
    ]


def _names(points: Sequence[PointSummary]) -> list[str]:
    names = [_name(point, point.swept) for point in points]
    if len(set(names)) < len(names):  # as two files with one name are
        return [point.label for point in points]
    return names


def _name(point: PointSummary, keys: Sequence[str]) -> str:
    return phrases((key, point.parameters[key]) for key in keys or ["protocol"]) + point.repeat_mark


def _trial_counts(reader: Reader, points: Sequence[PointSummary]) -> Columns:
    doubted = reader.doubted_trials()
    return [
        ("trials", [f"{point.completed}/{point.planned}" for point in points]),
        ("doubted", [str(doubted.get(point.id, "")) for point in points]),
    ]


def _column(points: Sequence[PointSummary], measure: Measure) -> tuple[str, list[str]]:
    return _heading(points, measure), [_cell(point, measure) if point.shows(measure) else "" for point in points]


def _heading(points: Sequence[PointSummary], measure: Measure) -> str:
    return heading(measure, [point for point in points if point.shows(measure)])


def _cell(point: PointSummary, measure: Measure) -> str:
    lacks_hold = measure.is_held and not point.parameters["hold_slots"]
    return "no hold" if lacks_hold and not measure.is_of_nulls else point.cell(measure)


def _paired(reader: Reader, points: Sequence[PointSummary]) -> dict[int, Difference]:
    """Only in the first compared key, by the point's id."""
    compared = question_of(points).compared
    return {each.point.id: each for each in differences(reader, points) if each.key == compared[0]}


def _paired_column(
    points: Sequence[PointSummary], found: dict[int, Difference], measures: Sequence[Measure]
) -> tuple[str, list[str]]:
    """In the first of the measures that the pairs have."""
    changed = {name for each in found.values() for name in each.changes}
    measure = next((measure for measure in measures if measure.name in changed), None)
    if measure is None:
        return "", [""] * len(points)
    what = "Δ dB" if measure.in_dbm else "Δ"
    if measure.is_held:
        what = f"held {what}"
    first = next(iter(found.values()))
    baseline = phrase(first.key, first.baseline.parameters.get(first.key))
    cells = [found[point.id].cell(measure) if point.id in found else "" for point in points]
    return f"{what} vs {baseline}", cells
