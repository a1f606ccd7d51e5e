"""Paired differences. Points with one seed meet the same channels, so their trials are compared one for one."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from testbed.report.tables.estimate import Estimate, Tally
from testbed.report.tables.question import question_of
from testbed.report.tables.summary import PointSummary, by_experiment, filled, level_of
from testbed.results.means import er_moments, paired_trials
from testbed.results.reader import Reader
from testbed.results.rows import Rows

_HEADINGS = {
    "efficiency": "Δ efficiency",
    "hold_efficiency": "Δ in hold",
    "power": "Δ power, dB",
    "hold_power": "Δ in hold, dB",
    "raw": "Δ raw",
}
_RESOLUTION = 5e-5  # of an efficiency, or of a power as a share: less is a tie, however sure it is
_RESOLUTION_DB = 10 * math.log10(1 + _RESOLUTION)
_RAW_ROUNDING = 1e-12
_LEAST_SHARE = 0.9  # of the pairs. Values go missing for a reason, so that fewer are no fair sample


@dataclass(frozen=True)
class Change:
    """The mean difference in one measure. It has no estimate where the pairs that have the measure are a biased few."""

    measure: str
    pairs: int
    estimate: Estimate | None

    @property
    def in_db(self) -> bool:
        return _is_power(self.measure)

    @property
    def verdict(self) -> str:
        if self.estimate is None:
            return "no verdict"
        if self.estimate.margin is None:
            return "one pair"
        resolution = _RAW_ROUNDING if self.measure == "raw" else _RESOLUTION_DB if self.in_db else _RESOLUTION
        if abs(self.estimate.mean) <= max(self.estimate.margin, resolution):
            return "tie"
        return "higher" if self.estimate.mean > 0 else "lower"


@dataclass(frozen=True)
class Difference:
    """`point` minus `baseline`, over the trials that both completed."""

    point: PointSummary
    baseline: PointSummary
    key: str  # in which they differ
    pairs: int
    changes: dict[str, Change]

    @property
    def against(self) -> str:
        """The baseline, by what sets it apart."""
        if self.point.parameters.get(self.key) == self.baseline.parameters.get(self.key):
            return self.baseline.label
        return self.baseline.describe([self.key])

    def cell(self, measure: str) -> str:
        change = self.changes.get(measure)
        if change is None:
            return ""
        text = _number(change, change.estimate) if change.estimate else change.verdict
        if change.verdict == "tie":
            text += " tie"
        if change.pairs < self.pairs:
            text += f" (n = {change.pairs})"
        return text


def differences(reader: Reader, points: Sequence[PointSummary]) -> Iterator[Difference]:
    """The trials are summed as they stream by, so memory does not grow with them."""
    pairs = [pair for own in by_experiment(points).values() for pair in _pairs(own)]
    levels = ["raw"] if level_of(reader) == "raw" else ["power", "hold_power"]
    measures = ["efficiency", "hold_efficiency", *levels]
    rows = paired_trials(reader, [(point.id, baseline.id) for point, baseline, _ in pairs], measures)
    for index, trials in itertools.groupby(rows, key=itemgetter(0)):
        point, baseline, key = pairs[index]
        count, changes = _changes(trials, measures)
        if _goal_of(reader, point) != _goal_of(reader, baseline):
            changes = {measure: change for measure, change in changes.items() if not measure.endswith("efficiency")}
        yield Difference(point, baseline, key, count, changes)


def _goal_of(reader: Reader, point: PointSummary) -> str:
    """What its efficiency is a share of. Taking turns is judged by fairness."""
    ers = er_moments(reader, point.id)
    if sum(er.role == "served" for er in ers) <= 1:
        return "one ER"
    return "sum" if point.parameters.get("goal") == "sum" else "fair"


def _changes(trials: Iterable[Sequence[Any]], measures: list[str]) -> tuple[int, dict[str, Change]]:
    tallies = {measure: Tally() for measure in measures}
    unbounded = set()  # by 0 W, which is infinitely many decibels down, or by a saturated meter
    pairs = 0
    for _, is_saturated, *values in trials:
        pairs += 1
        for measure, ours, theirs in zip(measures, values[::2], values[1::2], strict=True):
            if ours is None or theirs is None:
                continue
            if is_saturated and not measure.endswith("efficiency"):
                unbounded.add(measure)
            elif not _is_power(measure):
                tallies[measure].add(ours - theirs)
            elif ours > 0 and theirs > 0:
                tallies[measure].add(10 * math.log10(ours / theirs))
            else:
                unbounded.add(measure)
    changes = {}
    for measure, tally in tallies.items():
        if tally.count or measure in unbounded:
            is_fair = measure not in unbounded and tally.count >= _LEAST_SHARE * pairs
            changes[measure] = Change(measure, tally.count, tally.estimate() if is_fair else None)
    return pairs, changes


def _is_power(measure: str) -> bool:
    return measure in ("power", "hold_power")


def _pairs(points: Sequence[PointSummary]) -> Iterator[tuple[PointSummary, PointSummary, str]]:
    """Each point with the one that has the first value of a compared key, and is otherwise the same."""
    seen = set()
    for key in question_of(points).compared:
        first: dict[object, PointSummary] = {}
        for point in points:
            rest = repr([point.parameters[other] for other in ("seed", *point.swept) if other != key])
            earliest = first.setdefault(rest, point)
            same_repeat = first.setdefault((rest, point.repeat), point)
            baseline = earliest if same_repeat is point else same_repeat
            if baseline is point or point.parameters["seed"] != baseline.parameters["seed"]:
                continue
            if (point.id, baseline.id) not in seen:
                seen.add((point.id, baseline.id))
                yield point, baseline, key


def _number(change: Change, estimate: Estimate) -> str:
    layout = ".3g" if change.measure == "raw" else ".2f" if change.in_db else ".4f"
    if change.verdict in ("higher", "lower") and not float(format(estimate.mean, layout)):
        layout = ".1g"  # a real difference must not read as 0
    text = f"{estimate.mean:+z{layout}}"
    return text if estimate.margin is None else f"{text} ± {estimate.margin:{layout}}"


def difference_rows(reader: Reader, points: Sequence[PointSummary]) -> Rows:
    def rows() -> Iterator[Sequence[Any]]:
        for each in differences(reader, points):
            which = (each.point.experiment, each.point.number, each.baseline.number)
            labels = (each.point.label, each.baseline.label)
            for measure, change in each.changes.items():
                name = f"{measure}_db" if change.in_db else measure
                numbers = (change.estimate.mean, *change.estimate.interval) if change.estimate else (None, None, None)
                yield (*which, *labels, name, change.pairs, *numbers, change.verdict, reader.mode)

    names = "experiment point baseline_point label baseline measure pairs difference low high verdict mode"
    return names.split(), rows()


def difference_table(found: Sequence[Difference]) -> tuple[list[str], list[list[str]]]:
    columns = {
        "point": [each.point.label for each in found],
        "against": [each.against for each in found],
        **{heading: [each.cell(measure) for each in found] for measure, heading in _HEADINGS.items()},
        "pairs": [str(each.pairs) for each in found],
    }
    return filled(columns)
