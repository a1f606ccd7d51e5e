"""Paired differences. Points with one seed meet the same channels, so their trials are compared one for one."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from testbed.report.tables.estimate import Estimate, Tally
from testbed.report.tables.labels import change_heading
from testbed.report.tables.question import question_of
from testbed.report.tables.summary import PointSummary, by_experiment, filled
from testbed.results.means import paired_trials
from testbed.results.measures import Measure, summary_measures
from testbed.results.reader import Reader
from testbed.results.rows import Rows

_RESOLUTION = 5e-5  # of an efficiency, or of a power as a share: less is a tie, however sure it is
_RESOLUTION_DB = 10 * math.log10(1 + _RESOLUTION)
_ROUNDING = 1e-12  # of any other number
_LEAST_SHARE = 0.9  # of the pairs. Values go missing for a reason, so that fewer are no fair sample


@dataclass(frozen=True)
class Change:
    """The mean difference in one measure. It has no estimate where the pairs that have the measure are a biased few."""

    measure: Measure
    pairs: int
    estimate: Estimate | None

    @property
    def in_db(self) -> bool:
        return self.measure.unit in ("dB", "dBm")

    @property
    def _resolution(self) -> float:
        if self.measure.is_own:  # its scale is not known
            return 0.0
        if self.in_db:
            return _RESOLUTION_DB
        return _RESOLUTION if self.measure.is_efficiency else _ROUNDING

    @property
    def verdict(self) -> str:
        if self.estimate is None:
            return "no verdict"
        if self.estimate.margin is None:
            return "one pair"
        if abs(self.estimate.mean) <= max(self.estimate.margin, self._resolution):
            return "tie"
        return "higher" if self.estimate.mean > 0 else "lower"


@dataclass(frozen=True)
class Difference:
    """`point` minus `baseline`, over the trials that both completed."""

    point: PointSummary
    baseline: PointSummary
    key: str  # in which they differ
    pairs: int
    changes: dict[str, Change]  # by the name of the measure

    @property
    def against(self) -> str:
        """The baseline, by what sets it apart."""
        if self.point.parameters.get(self.key) == self.baseline.parameters.get(self.key):
            return self.baseline.label
        return self.baseline.describe([self.key])

    def cell(self, measure: Measure) -> str:
        change = self.changes.get(measure.name)
        if change is None:
            return ""
        text = _number(change, change.estimate) if change.estimate else change.verdict
        if change.verdict == "tie":
            text += " tie"
        if lacking := self.pairs - change.pairs:
            text += f" ({lacking} of {self.pairs} left out)" if measure.is_own else f" (n = {change.pairs})"
        return text


def differences(reader: Reader, points: Sequence[PointSummary]) -> Iterator[Difference]:
    """The trials are summed as they stream by, so memory does not grow with them."""
    pairs = [pair for own in by_experiment(points).values() for pair in _pairs(own)]
    measures = _compared(points)
    rows = paired_trials(reader, [(point.id, baseline.id) for point, baseline, _ in pairs], measures)
    for index, trials in itertools.groupby(rows, key=itemgetter(0)):
        point, baseline, key = pairs[index]
        count, changes = _changes(trials, measures)
        alike = {change.measure.name: change for change in changes if _is_alike(change.measure, point, baseline)}
        yield Difference(point, baseline, key, count, alike)


def _compared(points: Sequence[PointSummary]) -> list[Measure]:
    measures = summary_measures(points[0].reader) if points else []
    return [each for each in measures if not each.quantity.is_count and any(point.shows(each) for point in points)]


def _is_alike(measure: Measure, point: PointSummary, baseline: PointSummary) -> bool:
    """Whether it means the same at both."""
    if measure.is_own:
        return point.shows(measure) and baseline.shows(measure)
    if measure.is_efficiency:
        return _goal_of(point) == _goal_of(baseline)
    is_shown = point.shows(measure) or baseline.shows(measure)
    return is_shown and (measure.is_of_nulls or set(point.power_kinds(measure)) == set(baseline.power_kinds(measure)))


def _goal_of(point: PointSummary) -> str:
    """What its efficiency is a share of. Taking turns is judged by fairness."""
    if len(point.served) == 1:
        return "one ER"
    return "sum" if point.parameters.get("goal") == "sum" else "fair"


def _changes(trials: Iterable[Sequence[Any]], measures: Sequence[Measure]) -> tuple[int, list[Change]]:
    tallies = [Tally() for _ in measures]
    unbounded = set()  # by 0 W, which is infinitely many decibels down, or by a saturated meter
    pairs = 0
    for _, is_saturated, *values in trials:
        pairs += 1
        for measure, tally, ours, theirs in zip(measures, tallies, values[::2], values[1::2], strict=True):
            if ours is None or theirs is None:
                continue
            if is_saturated and measure.is_of_an_er:
                unbounded.add(measure.name)
            elif not measure.in_dbm:
                tally.add(ours - theirs)
            elif ours > 0 and theirs > 0:
                tally.add(10 * math.log10(ours / theirs))
            else:
                unbounded.add(measure.name)
    changes = []
    for measure, tally in zip(measures, tallies, strict=True):
        if tally.count or measure.name in unbounded or measure.is_own:
            is_fair = measure.name not in unbounded and tally.count >= _LEAST_SHARE * pairs
            changes.append(Change(measure, tally.count, tally.estimate() if is_fair else None))
    return pairs, changes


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
    layout = ".2f" if change.in_db else ".4f" if change.measure.is_efficiency else ".3g"
    if change.verdict in ("higher", "lower") and not float(format(estimate.mean, layout)):
        layout = ".1g"  # a real difference must not read as 0
    text = f"{estimate.mean:+z{layout}}"
    return text if estimate.margin is None else f"{text} ± {estimate.margin:{layout}}"


def difference_rows(reader: Reader, points: Sequence[PointSummary]) -> Rows:
    names = "experiment point baseline_point label baseline measure pairs difference low high verdict mode"
    counts_left_out = any(point.recorded for point in points)
    if counts_left_out:
        names += " left_out"

    def rows() -> Iterator[Sequence[Any]]:
        for each in differences(reader, points):
            which = (each.point.experiment, each.point.number, each.baseline.number)
            labels = (each.point.label, each.baseline.label)
            for change in each.changes.values():
                name = f"{change.measure.stem}_db" if change.measure.in_dbm else change.measure.name
                numbers = (change.estimate.mean, *change.estimate.interval) if change.estimate else (None, None, None)
                row = [*which, *labels, name, change.pairs, *numbers, change.verdict, reader.mode]
                if counts_left_out:
                    row.append(each.pairs - change.pairs)
                yield row

    return names.split(), rows()


def difference_table(found: Sequence[Difference]) -> tuple[list[str], list[list[str]]]:
    points = [point for each in found for point in (each.point, each.baseline)]
    columns = [("point", [each.point.label for each in found]), ("against", [each.against for each in found])]
    for measure in _compared(points):
        columns.append((change_heading(measure, points), [each.cell(measure) for each in found]))
    return filled([*columns, ("pairs", [str(each.pairs) for each in found])])
