"""What an experiment asks, read from the keys that it sweeps."""

from collections.abc import Sequence
from dataclasses import dataclass

from testbed.report.summary import PointSummary

_POWER_KEYS = {"gain_db", "frequency_hz", "tx_power_dbm"}
_HOLD_KEYS = {"maintain", "retrain_below", "hold_slots", "drift_deg_per_slot", "frequency_offset_hz"}


@dataclass(frozen=True)
class Question:
    axis: str  # the key along x; the others make the lines
    numeric: bool  # whether that key is
    compared: list[str]  # the keys whose values are set against their first
    about_hold: bool
    about_power: bool


def question_of(points: Sequence[PointSummary]) -> Question:
    swept = [*dict.fromkeys(key for point in points for key in point.swept)]
    values = {key: [point.parameters[key] for point in points if key in point.parameters] for key in swept}
    numbers = [key for key in swept if all(type(value) in (int, float) for value in values[key])]
    distinct = {key: len(set(map(str, values[key]))) for key in swept}
    # A seed is a number, but no quantity.
    quantities = [key for key in numbers if key != "seed"]
    categories = [key for key in swept if key not in numbers]
    axis = max(
        quantities or categories or swept,
        key=lambda key: (distinct[key] > 1, key in _POWER_KEYS or key == "maintain", distinct[key]),
        default="protocol",
    )
    held = any(point.parameters["hold_slots"] for point in points)
    return Question(
        axis,
        numeric=axis in quantities,
        compared=[key for key in categories or [axis] if key != "position_m"],  # no place is the baseline of a map
        about_hold=held and not _HOLD_KEYS.isdisjoint(swept),
        about_power=not _POWER_KEYS.isdisjoint(swept),
    )
