"""Each point of a campaign in a few numbers, computed in SQL so that memory stays flat."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from testbed.campaign.reader import Reader
from testbed.devices.meters.reading import to_dbm
from testbed.report.estimate import Estimate

_MEANS = ("efficiency", "hold_efficiency", "power_w", "hold_power_w", "raw", "slots", "feedback_bits")

_SIMULATED = {"mock": "simulated radios", "emulated": "real drivers, simulated devices"}
POWER_NAMES = {"rf": "RF power", "dc": "harvested DC power"}


@dataclass(frozen=True)
class PointSummary:
    id: int
    experiment: str
    number: int
    protocol: str
    planned: int
    parameters: dict[str, Any]
    swept: list[str]
    completed: int
    saturated_slots: int
    means: dict[str, Estimate]  # of the measures that this point has
    repeat: int  # 2 for the second point of an experiment with the very same values

    @property
    def length(self) -> int:
        """The mean slots of a trial, training and hold."""
        return round(self.means["slots"].mean) + int(self.parameters["hold_slots"])

    @property
    def label(self) -> str:
        return self.describe(self.swept)

    def describe(self, keys: Sequence[str]) -> str:
        return describe_point(self.parameters, keys) + self.repeat_mark

    @property
    def repeat_mark(self) -> str:
        return f" #{self.repeat}" * (self.repeat > 1)


def describe_point(parameters: dict[str, Any], keys: Sequence[str]) -> str:
    values = (str(parameters[key]) if key in ("protocol", "algorithm") else f"{key}={parameters[key]}" for key in keys)
    return " ".join(values) or str(parameters["protocol"])


def summarise(reader: Reader) -> list[PointSummary]:
    moments = ", ".join(f"count({name}), avg({name}), avg({name} * {name})" for name in _MEANS)
    query = (
        "SELECT points.id, experiment, point, protocol, planned, parameters, swept, count(trials.id), "
        f"total(saturated_slots), {moments} FROM points LEFT JOIN trials ON point_id = points.id AND status = 'ok' "
        "GROUP BY points.id ORDER BY points.id"
    )
    points = []
    repeats: Counter[tuple[str, str]] = Counter()
    rows = reader.query(query)
    for id_, experiment, number, protocol, planned, parameters, swept, completed, saturated, *rest in rows:
        triples = zip(_MEANS, rest[::3], rest[1::3], rest[2::3], strict=True)
        means = {name: Estimate.from_moments(count, mean, square) for name, count, mean, square in triples if count}
        described = (id_, experiment, number, protocol, planned, json.loads(parameters), json.loads(swept))
        repeats[experiment, parameters] += 1
        points.append(PointSummary(*described, completed, int(saturated), means, repeats[experiment, parameters]))
    return points


def by_experiment(points: Sequence[PointSummary]) -> dict[str, list[PointSummary]]:
    experiments: dict[str, list[PointSummary]] = {}
    for point in points:
        experiments.setdefault(point.experiment, []).append(point)
    return experiments


def summary_table(reader: Reader, points: list[PointSummary]) -> tuple[list[str], list[list[str]]]:
    """Headings and cells, for the terminal and the report alike."""

    def mean(point: PointSummary, name: str, layout: str) -> str:
        """Marked where it rests on fewer trials than were completed."""
        if (estimate := point.means.get(name)) is None:
            return ""
        text = (
            format(to_dbm(estimate.mean) if name == "power_w" else estimate.mean, layout) if layout else str(estimate)
        )
        return text + f" (n = {estimate.count})" * (estimate.count < point.completed)

    calibrated = reader.power_kind in POWER_NAMES
    doubted = reader.doubted_trials()
    columns = {
        "experiment": [point.experiment for point in points],
        "point": [point.label for point in points],
        "trials": [f"{point.completed}/{point.planned}" for point in points],
        "doubted": [str(doubted.get(point.id, "")) for point in points],
        "slots": [mean(point, "slots", ".0f") for point in points],
        "bits": [mean(point, "feedback_bits", ".0f") for point in points],
        f"{reader.power_kind.upper()} dBm" if calibrated else f"raw {reader.raw_unit}": [
            mean(point, "power_w", ".2f") or mean(point, "raw", ".4g") for point in points
        ],
        "efficiency" + " (est.)" * (not reader.has_truth): [mean(point, "efficiency", "") for point in points],
        "in hold": [mean(point, "hold_efficiency", ".4f") for point in points],
    }
    return filled(columns)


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
