"""What an experiment asks, read from its points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeGuard

from testbed.report.tables.summary import PointSummary
from testbed.results.measures import EFFICIENCY, HOLD_EFFICIENCY, HOLD_POWER, POWER, RAW, Measure

# These change how much can arrive, which efficiency does not show.
_POWER_KEYS = {"gain_db", "frequency_hz", "tx_power_dbm", "rectenna_file", "layout", "layout_size_m"}


@dataclass(frozen=True)
class Question:
    axis: str  # the key along x; the others make the lines and the panels
    numeric: bool  # whether that key is
    compared: list[str]  # the keys whose values are set against their first
    about_hold: bool
    measures: list[Measure]  # that the points have, the most telling first


def question_of(points: Sequence[PointSummary]) -> Question:
    swept = list(dict.fromkeys(key for point in points for key in point.swept))
    values = {key: [point.parameters[key] for point in points if key in point.parameters] for key in swept}
    categories = [key for key in swept if not all(map(is_number, values[key]))]
    quantities = [key for key in swept if key not in categories and key != "seed"]

    def fitness_as_axis(key: str) -> tuple[bool, bool, int]:
        distinct = len(set(map(str, values[key])))
        return distinct > 1, key in _POWER_KEYS or key == "maintain", distinct

    axis = max(quantities or categories or swept, key=fitness_as_axis, default="protocol")
    about_hold = any(point.parameters["hold_slots"] for point in points)
    known = {name for point in points for name in point.means}
    if _POWER_KEYS.isdisjoint(swept):
        measures = [HOLD_EFFICIENCY, HOLD_POWER, EFFICIENCY, POWER, RAW]
    else:
        measures = [HOLD_POWER, HOLD_EFFICIENCY, POWER, EFFICIENCY, RAW]
    return Question(
        axis,
        numeric=axis in quantities,
        compared=[key for key in categories or [axis] if key != "position_m"],  # no place is the baseline of a map
        about_hold=about_hold,
        measures=[measure for measure in measures if measure.name in known],
    )


def is_number(value: object) -> TypeGuard[float]:
    return type(value) in (int, float)
