"""An experiment in one small table: for the terminal, and for the first sight of the report."""

from collections.abc import Sequence

from testbed.devices.meters.reading import to_dbm
from testbed.report.tables.differences import Difference, differences
from testbed.report.tables.question import Question, question_of
from testbed.report.tables.summary import PointSummary, cell, heading, level_of
from testbed.report.words import POWER_NAMES, phrase, phrases
from testbed.results.means import er_moments
from testbed.results.reader import Reader

Columns = list[tuple[str, list[str]]]  # each with its heading

OF_SOUNDING = "With sounding, efficiency is the goal's value over an upper bound."

_MOST_IN_A_GRID = 8  # values of the axis


def explanation(reader: Reader) -> str:
    """What the tables show, in lines that fit a terminal."""
    means = "Means of true values" if reader.has_true_power else "Means of the trials"
    lines = [
        f"{means}, ± 95%. Efficiency is RF power over the best possible.",
        "Δ is the difference, trial for trial. A held value is the mean of the hold.",
    ]
    if reader.has_receivers:
        lines.append(OF_SOUNDING)
    return "\n".join(lines)


def point_by_point(reader: Reader, points: Sequence[PointSummary]) -> Columns:
    """Always the same columns, so that several experiments line up. Those that do not apply are empty."""
    question = question_of(points)
    efficiency = "hold_efficiency" if question.about_hold else "efficiency"
    level = "hold_power" if question.measures[:1] == ["hold_power"] else level_of(reader)
    doubted = reader.doubted_trials()
    names = [_name(point, point.swept) for point in points]
    if len(set(names)) < len(names):  # as two files with one name are
        names = [point.label for point in points]
    return [
        (points[0].experiment, names),
        ("trials", [f"{point.completed}/{point.planned}" for point in points]),
        ("doubted", [str(doubted.get(point.id, "")) for point in points]),
        ("slots", [cell(point, "slots") for point in points]),
        (heading(reader, level), [_cell(point, level) for point in points]),
        (heading(reader, efficiency), [_cell(point, efficiency) for point in points]),
        ("null dB", [cell(point, "null_db") for point in points]),
        _paired_column(reader, points, question),
    ]


def grid(reader: Reader, points: Sequence[PointSummary]) -> Columns | None:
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
    return [(heading(reader, measure), names), *means]


def er_by_er(reader: Reader, points: Sequence[PointSummary]) -> Columns:
    """For the points that have several ERs."""
    rows = []
    for point in points:
        ers = er_moments(reader, point.id)
        rows += [(point, er) for er in ers if len(ers) > 1]

    def dbm(measure: str) -> list[str]:
        return [f"{to_dbm(er.moments[measure].mean):.2f}" if measure in er.moments else "" for _, er in rows]

    return [
        ("point", [_name(point, point.swept) for point, _ in rows]),
        ("ER", [str(er.id) for _, er in rows]),
        ("role", [er.role for _, er in rows]),
        ("meter", [er.power_kind.upper() if er.power_kind in POWER_NAMES else er.power_kind for _, er in rows]),
        ("dBm", dbm("power")),
        ("taking turns", dbm("turns_power_w")),
        ("held dBm", dbm("hold_power")),
        ("null dB", [f"{er.moments['null_db'].mean:.1f}" if "null_db" in er.moments else "" for _, er in rows]),
    ]


def _name(point: PointSummary, keys: Sequence[str]) -> str:
    return phrases((key, point.parameters[key]) for key in keys or ["protocol"]) + point.repeat_mark


def _cell(point: PointSummary, measure: str) -> str:
    if measure.startswith("hold_") and not point.parameters["hold_slots"]:
        return "no hold"
    return cell(point, measure)


def _paired_column(reader: Reader, points: Sequence[PointSummary], question: Question) -> tuple[str, list[str]]:
    """Only in the first compared key, and in the most telling measure that the pairs have."""
    found: dict[int, Difference] = {}
    for each in differences(reader, points):
        if each.key == question.compared[0]:
            found[each.point.id] = each
    measure = next((name for name in question.measures if any(name in each.changes for each in found.values())), None)
    if measure is None:
        return "", [""] * len(points)
    key = question.compared[0]
    what = "Δ dB" if measure.endswith("power") else "Δ"
    if measure.startswith("hold_"):
        what = f"held {what}"
    baseline = phrase(key, next(iter(found.values())).baseline.parameters.get(key))
    cells = [found[point.id].cell(measure) if point.id in found else "" for point in points]
    return f"{what} vs {baseline}", cells
