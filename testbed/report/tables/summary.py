"""Each point of a campaign in a few numbers."""

import json
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from testbed.report.tables.estimate import Estimate
from testbed.report.words import POWER_NAMES
from testbed.results.means import Moments, column_of, er_moments, recorded_names, stored_points
from testbed.results.measures import POWER, RAW, SATURATED_SLOTS, SLOTS, TURNS_POWER, Measure, summary_measures
from testbed.results.reader import Reader
from testbed.results.roles import Roles, having, roles_by_point

Columns = list[tuple[str, list[str]]]  # each with its heading

_LAYOUTS = {"dBm": "z.2f", "dB": "z.1f"}  # of a cell, by its unit
_SIMULATED = {"mock": "simulated radios", "emulated": "real drivers, simulated devices"}


@dataclass(frozen=True)
class PointSummary:
    """A mean of an ER's measure is that of the least served ER, or of the shallowest null, unless it has an `er`."""

    reader: Reader
    id: int
    experiment: str
    number: int
    protocol: str
    ets: int
    planned: int
    parameters: dict[str, Any]
    swept: list[str]
    completed: int
    repeat: int  # 2 for the second point of an experiment with the very same values
    roles: Roles
    means: dict[str, Estimate]  # by name, of the measures that this point has
    means_by_er: dict[int, dict[str, Estimate]]
    recorded: set[str]  # the names of its protocol's own numbers, even of those that never had a value
    er: int | None = None

    def at(self, er: int) -> "PointSummary":
        """As that ER has it."""
        return replace(self, er=er, means=self.means_by_er[er])

    @property
    def served(self) -> list[int]:
        return having(self.roles, "served")

    def ers_of(self, measure: Measure) -> list[int]:
        """Those that its mean is taken over."""
        if not measure.is_of_an_er:
            return []
        if self.er:
            return [self.er]
        return having(self.roles, "protected") if measure.is_of_nulls else self.served

    def power_kinds(self, measure: Measure) -> list[str]:
        """What the measure means by power, at each of those. A simulation knows it, however the meter is scaled."""
        reader = self.reader
        kinds: list[str] = [reader.scales[er].power_kind for er in self.ers_of(measure)]
        if measure.is_read(reader) or not reader.has_true_power:
            return kinds
        return [kind if kind in POWER_NAMES else reader.shown_kind for kind in kinds]

    @property
    def level(self) -> Measure:
        """The measure that says how much arrives."""
        return RAW if "uncalibrated" in self.power_kinds(POWER) else POWER

    def shows(self, measure: Measure) -> bool:
        """Whether the measure belongs in a table of this point."""
        if measure.is_own:
            return measure.name in self.recorded
        if measure.over_served:
            return len(self.served) > 1
        if measure.in_dbm or measure == RAW:
            return measure.in_dbm == self.level.in_dbm
        return True

    def never(self, measure: Measure) -> int:
        """How many of its completed trials have no value of a number that it records."""
        if measure.name not in self.recorded:
            return 0
        estimate = self.means.get(measure.name)
        return self.completed - (estimate.count if estimate else 0)

    def never_text(self, measure: Measure) -> str:
        never = self.never(measure)
        return f"never in {never} of {self.completed}" if never else ""

    def cell(self, measure: Measure) -> str:
        """Its mean, marked where that rests on fewer trials than were completed."""
        estimate = self.means.get(measure.name)
        if estimate is None:
            return self.never_text(measure)
        layout = ".0f" if measure.quantity.is_count else _LAYOUTS.get(measure.unit, ".4g")
        text = str(estimate) if measure.is_efficiency else format(measure.shown(estimate.mean), layout)
        if estimate.count == self.completed:
            return text
        fewer = self.never_text(measure) or f"n = {estimate.count}"
        return f"{text} ({fewer})"

    @property
    def length(self) -> int:
        """The mean slots of a trial, training and hold."""
        return round(self.means[SLOTS.name].mean) + int(self.parameters["hold_slots"])

    @property
    def saturated_slots(self) -> int:
        estimate = self.means.get(SATURATED_SLOTS.name)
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


def summarise(reader: Reader, also: Iterable[Measure] = ()) -> list[PointSummary]:
    """With the usual means, and `also` those of further measures."""
    measures = [*summary_measures(reader), SATURATED_SLOTS, *also]
    of_one_er = {measure.name: measure for measure in (*measures, TURNS_POWER) if measure.is_of_one_er}
    by_er = er_moments(reader, of_one_er.values()) if reader.has_further_ers else {}
    roles = roles_by_point(reader)
    recorded = recorded_names(reader)
    points = []
    repeats: Counter[tuple[str, str]] = Counter()
    for stored in stored_points(reader, {measure.name: column_of(reader, measure) for measure in measures}):
        identity = (stored.experiment, json.dumps(stored.parameters))
        repeats[identity] += 1
        means = estimates(stored.moments)
        shared = {name: mean for name, mean in means.items() if not by_er or name not in of_one_er}  # a lone ER has all
        point = PointSummary(
            reader=reader,
            id=stored.id,
            experiment=stored.experiment,
            number=stored.number,
            protocol=stored.protocol,
            ets=stored.ets,
            planned=stored.planned,
            parameters=stored.parameters,
            swept=stored.swept,
            completed=stored.completed,
            repeat=repeats[identity],
            roles=roles[stored.id],
            means=means,
            means_by_er={er: shared | estimates(by_er.get((stored.id, er), {})) for er in roles[stored.id]},
            recorded=recorded.get(stored.id, set()),
        )
        points.append(point)
    return points


def recorded_measures(points: Sequence[PointSummary]) -> list[Measure]:
    """The protocols' own numbers that any of these points has."""
    readers = dict.fromkeys(point.reader for point in points if point.recorded)
    measures = dict.fromkeys(measure for reader in readers for measure in summary_measures(reader))
    return [measure for measure in measures if any(measure.name in point.recorded for point in points)]


def estimates(moments: dict[str, Moments]) -> dict[str, Estimate]:
    return {name: Estimate.from_moments(*own) for name, own in moments.items()}


def by_experiment(points: Sequence[PointSummary]) -> dict[str, list[PointSummary]]:
    experiments: dict[str, list[PointSummary]] = {}
    for point in points:
        experiments.setdefault(point.experiment, []).append(point)
    return experiments


def filled(columns: Columns) -> tuple[list[str], list[list[str]]]:
    """The headings and rows of those columns that are not empty."""
    headings = [heading for heading, cells in columns if any(cells)]
    shown = [cells for _, cells in columns if any(cells)]
    return headings, [list(row) for row in zip(*shown, strict=True)]


def mode_label(mode: str, engine: str = "bus") -> str:
    return "hardware mode" if mode == "hardware" else f"{mode} mode ({mode_detail(mode, engine)})"


def mode_detail(mode: str, engine: str) -> str:
    if mode == "hardware":
        return "real radios"
    how = "simulated without daemons" if engine == "simulate" else _SIMULATED[mode]
    return f"{how}; no RF"
