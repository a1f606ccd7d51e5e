"""Paired differences. Points with one seed meet the same channels, so their trials are compared one for one."""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from testbed.campaign.reader import Reader, Rows
from testbed.report.estimate import Estimate
from testbed.report.question import question_of
from testbed.report.summary import PointSummary, by_experiment, filled

# Powers leave SQL as ratios, because not every SQLite has a logarithm.
_MEASURES = {
    "efficiency": "a.efficiency - b.efficiency",
    "hold_efficiency": "a.hold_efficiency - b.hold_efficiency",
    "power_db": "CASE WHEN min(a.power_w, b.power_w) > 0 THEN a.power_w / b.power_w END",
    "hold_power_db": "CASE WHEN min(a.hold_power_w, b.hold_power_w) > 0 THEN a.hold_power_w / b.hold_power_w END",
    "raw": "CASE WHEN a.power_w IS NULL THEN a.raw - b.raw END",
}
_PAIRED_TRIALS = (
    f"SELECT pair.key, {', '.join(_MEASURES.values())} FROM json_each(?) pair "
    "CROSS JOIN trials a ON a.point_id = json_extract(pair.value, '$[0]') AND a.status = 'ok' "
    "CROSS JOIN trials b ON b.point_id = json_extract(pair.value, '$[1]') AND b.trial = a.trial AND b.status = 'ok'"
)
_HEADINGS = {
    "efficiency": "Δ efficiency",
    "hold_efficiency": "Δ in hold",
    "power_db": "Δ power, dB",
    "hold_power_db": "Δ in hold, dB",
    "raw": "Δ raw",
}
_ROUNDING = 1e-12  # equal trials may differ by this much, and all in one direction


@dataclass(frozen=True)
class Difference:
    """`point` minus `baseline`, over the trials that both completed."""

    point: PointSummary
    baseline: PointSummary
    pairs: int
    measures: dict[str, Estimate]

    @property
    def against(self) -> str:
        """The baseline, by what sets it apart."""
        ours, theirs = self.point.parameters, self.baseline.parameters
        keys = [key for key in self.baseline.swept if ours[key] != theirs[key]]
        return self.baseline.describe(keys) if keys else self.baseline.label


def verdict(estimate: Estimate) -> str:
    if estimate.margin is None:
        return "one pair"
    if abs(estimate.mean) <= estimate.margin + _ROUNDING:
        return "tie"
    return "higher" if estimate.mean > 0 else "lower"


def differences(reader: Reader, points: Sequence[PointSummary]) -> Iterator[Difference]:
    """SQL pairs the trials and they are summed as they stream by, so memory does not grow with them."""
    pairs = [pair for own in by_experiment(points).values() for pair in _pairs(own)]
    rows = reader.query(_PAIRED_TRIALS, json.dumps([(point.id, baseline.id) for point, baseline in pairs]))
    in_db = [name.endswith("_db") for name in _MEASURES]
    for index, trials in itertools.groupby(rows, key=itemgetter(0)):
        paired, sums = 0, [[0.0, 0.0, 0.0] for _ in _MEASURES]
        for row in trials:
            paired += 1
            for moments, value, is_ratio in zip(sums, row[1:], in_db, strict=True):
                if value is not None:
                    step = 10 * math.log10(value) if is_ratio else value
                    moments[:] = moments[0] + 1, moments[1] + step, moments[2] + step * step
        measures = {
            name: Estimate.from_moments(int(count), total / count, squares / count)
            for name, (count, total, squares) in zip(_MEASURES, sums, strict=True)
            if count
        }
        point, baseline = pairs[index]
        yield Difference(point, baseline, paired, measures)


def _pairs(points: Sequence[PointSummary]) -> Iterator[tuple[PointSummary, PointSummary]]:
    """Each point with the one that has the first value of a compared key, and is otherwise the same."""
    seen = set()
    for key in question_of(points).compared:
        first: dict[object, PointSummary] = {}
        for point in points:
            rest = repr([point.parameters[other] for other in ("seed", *point.swept) if other != key])
            earliest, same_repeat = first.setdefault(rest, point), first.setdefault((rest, point.repeat), point)
            baseline = earliest if same_repeat is point else same_repeat
            if baseline is not point and point.parameters["seed"] == baseline.parameters["seed"]:
                if (point.id, baseline.id) not in seen:
                    yield point, baseline
                seen.add((point.id, baseline.id))


def difference_rows(reader: Reader, points: Sequence[PointSummary]) -> Rows:
    def rows() -> Iterator[Sequence[Any]]:
        for each in differences(reader, points):
            place = (each.point.experiment, each.point.number, each.baseline.number)
            labels = (each.point.label, each.baseline.label)
            for name, found in each.measures.items():
                yield (*place, *labels, name, found.count, found.mean, *found.interval, verdict(found), reader.mode)

    names = "experiment point baseline_point label baseline measure pairs difference low high verdict mode"
    return names.split(), rows()


def _cell(each: Difference, name: str) -> str:
    estimate = each.measures.get(name)
    if estimate is None or (name == "hold_power_db" and "hold_efficiency" in each.measures):
        return ""
    layout = ".3g" if name == "raw" else ".2f" if name.endswith("_db") else ".4f"
    if verdict(estimate) in ("higher", "lower") and not float(format(estimate.mean, layout)):
        layout = ".1g"  # a real difference must not read as 0
    text = f"{estimate.mean:+z{layout}}" + ("" if estimate.margin is None else f" ± {estimate.margin:{layout}}")
    return text + " tie" * (verdict(estimate) == "tie") + f" (n = {estimate.count})" * (estimate.count < each.pairs)


def difference_table(found: Sequence[Difference]) -> tuple[list[str], list[list[str]]]:
    columns = {
        "point": [each.point.label for each in found],
        "against": [each.against for each in found],
        **{heading: [_cell(each, name) for each in found] for name, heading in _HEADINGS.items()},
        "pairs": [str(each.pairs) for each in found],
    }
    return filled(columns)


def brief_table(found: Sequence[Difference]) -> tuple[list[str], list[list[str]]]:
    """For a terminal: of each difference, only the measure that its experiment is about."""
    rows = []
    for each in found:
        question = question_of([each.point, each.baseline])
        leading = ["hold_efficiency", "hold_power_db"] * question.about_hold + ["power_db"] * question.about_power
        if name := next((name for name in (*leading, *_MEASURES) if name in each.measures), None):
            rows.append([each.point.experiment, each.point.label, each.against, _HEADINGS[name], _cell(each, name)])
    return ["experiment", "point", "against", "measure", "paired difference"], rows
