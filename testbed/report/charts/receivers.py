"""What each ER gets, and the schedule that brings it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from testbed.report.charts.axes import Measure
from testbed.report.charts.chart import Axis, Chart, Row
from testbed.report.charts.choice import Choice, completed
from testbed.report.charts.source import Case, key_column, spread
from testbed.report.tables.estimate import Estimate
from testbed.report.words import POWER_NAMES
from testbed.results.means import ErMoments, er_moments
from testbed.results.trials import time_shares

_MOST_SCHEDULES = 6
_LEAST_SPAN_DB = 3.0
_POWER = Measure.named("power")


def each_er(cases: Sequence[Case]) -> Chart | None:
    """Of the points that have several, with their protocols side by side."""
    found = [(case, er_moments(case.reader, case.point.id)) for case in cases]
    found = [(case, ers) for case, ers in found if len(ers) > 1]
    keys = completed([case for case, _ in found], Choice(along="", lines=("protocol",))).panels
    rows = [row for case, ers in found for er in ers for row in _er_rows(case, er, keys)]
    if not rows:
        return None
    names = [_power_name(case, er) for case, ers in found for er in ers if "power" in er.moments]
    y = replace(
        _POWER.axis([case.reader for case, _ in found], rows), label=f"{' or '.join(dict.fromkeys(names))} (dBm)"
    )
    y = replace(y, limits=_widened(y))
    caption = "The mean power at each ER, with 95% confidence intervals."
    if any(row["case"] == "taking turns" for row in rows):
        caption += " In taking turns, the ETs focus on each served ER for its share of the time."
    panels = tuple(key_column(key, "er", "case") for key in keys)
    return Chart("receivers", rows, Axis("er", "ER"), y, lines=("case",), panels=panels, caption=caption)


def _power_name(case: Case, er: ErMoments) -> str:
    """A simulation knows the power, whatever the meter's scale."""
    unscaled = POWER_NAMES[case.reader.shown_kind] if case.reader.has_true_power else "relative power"
    return POWER_NAMES.get(er.power_kind, unscaled)


def _widened(y: Axis) -> tuple[float, float] | None:
    """So that equal shares look equal."""
    low, high = y.limits or (None, None)
    if low is None or high is None:
        return None
    spare = max(0.0, _LEAST_SPAN_DB - (high - low)) / 2
    return low - spare, high + spare


def _er_rows(case: Case, er: ErMoments, keys: Sequence[str]) -> Iterator[Row]:
    shared = case.row(keys, "er", "case") | {"kind": "means", "er": str(er.id)}
    shared["series"] = case.source.label(case.point.label)
    if "power" in er.moments:
        own = {"case": case.point.protocol, "note": "null" if er.role == "protected" else ""}
        yield shared | own | _POWER.cells(Estimate.from_moments(*er.moments["power"]))
    if "turns_power_w" in er.moments:
        turns = {"case": "taking turns", "protocol": "taking turns"}
        yield shared | turns | _POWER.cells(Estimate.from_moments(*er.moments["turns_power_w"]))


def schedules(cases: Sequence[Case]) -> Chart | None:
    """Of each point's first trial, for a few points that share the time among beams."""
    found = [(case, time_shares(case.reader, case.point.id)) for case in cases]
    found = [(case, shares) for case, shares in found if len(shares) > 1]
    keys = completed([case for case, _ in found], Choice(along="")).keys
    rows = []
    for case, shares in spread(found, _MOST_SCHEDULES):
        shared = case.row(keys, "beam") | {"kind": "bars", "series": case.source.label(case.point.label)}
        rows += [shared | {"beam": str(number), "time_share": share} for number, share in enumerate(shares, 1)]
    if not rows:
        return None
    y = Axis("time_share", "share of the time")
    panels = tuple(key_column(key, "beam") for key in keys)
    caption = "The schedule of the first trial. beams.csv has each beam's phases."
    return Chart("schedule", rows, Axis("beam", "beam"), y, panels=panels, caption=caption)
