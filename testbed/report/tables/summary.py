"""Each point of a campaign in a few numbers."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from testbed.devices.meters.reading import to_dbm
from testbed.report.tables.estimate import Estimate
from testbed.report.words import POWER_NAMES
from testbed.results.means import stored_points
from testbed.results.reader import Reader

_MEANS = (
    "efficiency",
    "hold_efficiency",
    "power",
    "hold_power",
    "raw",
    "slots",
    "feedback_bits",
    "saturated_slots",
    "null_db",
)
_SIMULATED = {"mock": "simulated radios", "emulated": "real drivers, simulated devices"}


@dataclass(frozen=True)
class PointSummary:
    id: int
    experiment: str
    number: int
    protocol: str
    ets: int
    planned: int
    parameters: dict[str, Any]
    swept: list[str]
    completed: int
    means: dict[str, Estimate]  # of the measures that this point has
    repeat: int  # 2 for the second point of an experiment with the very same values

    @property
    def length(self) -> int:
        """The mean slots of a trial, training and hold."""
        return round(self.means["slots"].mean) + int(self.parameters["hold_slots"])

    @property
    def saturated_slots(self) -> int:
        estimate = self.means.get("saturated_slots")
        return round(estimate.mean * estimate.count) if estimate else 0

    @property
    def label(self) -> str:
        return self.describe(self.swept)

    def describe(self, keys: Sequence[str]) -> str:
        return describe_point(self.parameters, keys) + self.repeat_mark

    @property
    def repeat_mark(self) -> str:
        return f" #{self.repeat}" if self.repeat > 1 else ""


def describe_point(parameters: dict[str, Any], keys: Sequence[str]) -> str:
    values = (str(parameters[key]) if key in ("protocol", "algorithm") else f"{key}={parameters[key]}" for key in keys)
    return " ".join(values) or str(parameters["protocol"])


def summarise(reader: Reader, also: Iterable[str] = ()) -> list[PointSummary]:
    """With the usual means, and `also` those of further measures."""
    points = []
    repeats: Counter[tuple[str, str]] = Counter()
    for stored in stored_points(reader, list(dict.fromkeys([*_MEANS, *also]))):
        identity = (stored.experiment, json.dumps(stored.parameters))
        repeats[identity] += 1
        point = PointSummary(
            id=stored.id,
            experiment=stored.experiment,
            number=stored.number,
            protocol=stored.protocol,
            ets=stored.ets,
            planned=stored.planned,
            parameters=stored.parameters,
            swept=stored.swept,
            completed=stored.completed,
            means={name: Estimate.from_moments(*moments) for name, moments in stored.moments.items()},
            repeat=repeats[identity],
        )
        points.append(point)
    return points


def by_experiment(points: Sequence[PointSummary]) -> dict[str, list[PointSummary]]:
    experiments: dict[str, list[PointSummary]] = {}
    for point in points:
        experiments.setdefault(point.experiment, []).append(point)
    return experiments


def summary_table(reader: Reader, points: list[PointSummary]) -> tuple[list[str], list[list[str]]]:
    """Headings and cells, for the report and the live page."""
    doubted = reader.doubted_trials()
    level = level_of(reader)
    columns = {
        "experiment": [point.experiment for point in points],
        "point": [point.label for point in points],
        "trials": [f"{point.completed}/{point.planned}" for point in points],
        "doubted": [str(doubted.get(point.id, "")) for point in points],
        "slots": [cell(point, "slots") for point in points],
        "bits": [cell(point, "feedback_bits") for point in points],
        heading(reader, level): [cell(point, level) for point in points],
        heading(reader, "efficiency"): [cell(point, "efficiency") for point in points],
        "in hold": [cell(point, "hold_efficiency") for point in points],
        "null dB": [cell(point, "null_db") for point in points],
    }
    return filled(columns)


def level_of(reader: Reader) -> str:
    """The measure that says how much arrives."""
    return "raw" if reader.shown_kind == "uncalibrated" else "power"


def heading(reader: Reader, measure: str) -> str:
    """Short, for a table."""
    if measure == "raw":
        return f"raw {reader.raw_unit}"
    if measure.endswith("power"):
        text = f"{reader.shown_kind.upper()} dBm" if reader.shown_kind in POWER_NAMES else "relative dB"
        if reader.has_further_ers:
            text = f"ER 1 {text}"
    else:
        text = "efficiency" if reader.has_truth else "efficiency (est.)"
    return f"held {text}" if measure.startswith("hold_") else text


def cell(point: PointSummary, measure: str) -> str:
    """Its mean, marked where that rests on fewer trials than were completed."""
    estimate = point.means.get(measure)
    if estimate is None:
        return ""
    if measure.endswith("efficiency"):
        text = str(estimate)
    elif measure.endswith("power"):
        text = f"{to_dbm(estimate.mean):.2f}"
    else:
        text = format(estimate.mean, {"raw": ".4g", "null_db": ".1f"}.get(measure, ".0f"))
    return f"{text} (n = {estimate.count})" if estimate.count < point.completed else text


def filled(columns: dict[str, list[str]]) -> tuple[list[str], list[list[str]]]:
    """The headings and rows of those columns that are not empty."""
    shown = {heading: cells for heading, cells in columns.items() if any(cells)}
    return list(shown), [list(row) for row in zip(*shown.values(), strict=True)]


def mode_label(mode: str, engine: str = "bus") -> str:
    return "hardware mode" if mode == "hardware" else f"{mode} mode ({mode_detail(mode, engine)})"


def mode_detail(mode: str, engine: str) -> str:
    if mode == "hardware":
        return "real radios"
    how = "simulated without daemons" if engine == "simulate" else _SIMULATED[mode]
    return f"{how}; no RF"
