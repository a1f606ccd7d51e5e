"""The chart that the user asks for, by its x, y, lines and panels."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from testbed.errors import InputError
from testbed.plugins import suggest
from testbed.report.charts.axes import Measure
from testbed.report.charts.chart import Chart
from testbed.report.charts.choice import Choice, completed, swept_keys
from testbed.report.charts.means import against_key, against_measure
from testbed.report.charts.slots import against_slot
from testbed.report.charts.source import Case, cases_of, sources_of
from testbed.report.tables.question import is_number
from testbed.report.tables.spot import SPOT_MEASURES, with_spots
from testbed.report.words import as_text, value_text
from testbed.results.means import SLOT_MEASURES, TRIAL_MEASURES, Span
from testbed.results.reader import Reader

log = logging.getLogger(__name__)

_MOST_PANELS = 48
_MEASURES = Measure.all_of([*TRIAL_MEASURES, *SPOT_MEASURES])
_OF_A_SLOT = Measure.all_of(SLOT_MEASURES)
_OF_A_SLOT_IN_THE_HOLD = {
    "hold_efficiency": "efficiency",
    "hold_power_dbm": "power_dbm",
    "hold_power_w": "power_w",
    "true_hold_power_w": "true_power_w",
    "true_hold_power_dbm": "true_power_dbm",
}


@dataclass(frozen=True)
class ChartRequest:
    x: str
    y: str
    lines: tuple[str, ...] = ()
    panels: tuple[str, ...] = ()
    experiments: tuple[str, ...] = ()
    where: Mapping[str, Sequence[object]] = field(default_factory=dict)  # the values that a key may have


def chosen_chart(readers: Sequence[Reader], request: ChartRequest) -> Chart:
    x_measure = None if request.x == "ets" else _MEASURES.get(request.x)
    cases = _all_cases(readers, request)
    request = _with_own_keys(request, cases)
    cases = _selected(cases, request)
    if request.y == "raw" and len(units := {case.reader.raw_unit for case in cases}) > 1:
        raise InputError(f"these meters read in {' and '.join(sorted(units))}, which cannot share an axis")
    chart = _by_slot(cases, request) if request.x == "slot" else _by_point(cases, request, x_measure)
    if (panels := len(chart.panel_rows())) > _MOST_PANELS:
        keys = ", ".join([*chart.lines, *chart.panels])
        raise InputError(
            f"this would take {panels:,} panels, and {_MOST_PANELS} is the most. "
            f"Choose an experiment, or with `where` some values of {keys}"
        )
    return chart


def _all_cases(readers: Sequence[Reader], request: ChartRequest) -> list[Case]:
    measures = [_MEASURES[column].name for column in (request.x, request.y) if column in _MEASURES]
    sources = sources_of(readers, also=[name for name in measures if name in TRIAL_MEASURES])
    if any(name in SPOT_MEASURES for name in measures):
        sources = [replace(source, points=with_spots(source.reader, source.points)) for source in sources]
    cases = cases_of(sources)
    if not cases:
        raise InputError("no trial is complete, so there is nothing to plot")
    return cases


def _with_own_keys(request: ChartRequest, cases: Sequence[Case]) -> ChartRequest:
    """A key may be given by its column in trials.csv, such as planned_slots."""

    def own(key: str) -> str:
        return key if any(key in case.settings for case in cases) else key.removeprefix("planned_")

    return replace(
        request,
        x=own(request.x),
        lines=tuple(map(own, request.lines)),
        panels=tuple(map(own, request.panels)),
        where={own(key): values for key, values in request.where.items()},
    )


def _selected(cases: list[Case], request: ChartRequest) -> list[Case]:
    """With no experiment named: those that sweep x, or else those that set it, or else all."""
    keys = [*request.lines, *request.panels]
    for key in (*keys, *request.where):
        _require_key(cases, key)
    if request.x != "slot" and request.x not in _MEASURES:
        _require_key(cases, request.x, "slot")
    if len({request.x, *keys}) <= len(keys):
        raise InputError("x, lines and panels must be different keys")
    wanted = {"experiment": request.experiments} if request.experiments else {}
    for key, values in (*wanted.items(), *request.where.items()):
        cases = _having(cases, key, values)
    sweeping = [case for case in cases if request.x in case.point.swept]
    setting = [case for case in cases if request.x in case.point.parameters]
    return cases if request.experiments else sweeping or setting or cases


def _require_key(cases: Sequence[Case], key: str, *others: str) -> None:
    if not any(key in case.settings for case in cases):
        usual = {*swept_keys(cases), "protocol", "experiment", "folder", *others}
        raise InputError(f"these results have no key {key!r:.80}; {suggest(key, usual)}")


def _having(cases: Sequence[Case], key: str, values: Sequence[object]) -> list[Case]:
    for value in values:
        if not any(_matches(key, case.value(key), value) for case in cases):
            present = {as_text(case.value(key)) for case in cases}
            raise InputError(f"no point has {key} = {value!r:.80}; {suggest(str(value), present):.600}")
    return [case for case in cases if any(_matches(key, case.value(key), value) for value in values)]


def _matches(key: str, own: object, wanted: object) -> bool:
    """On a command line a number is text, and in a notebook it may have rounding errors."""
    if is_number(own) and isinstance(wanted, str | int | float):
        try:
            return math.isclose(own, float(wanted), rel_tol=1e-12)
        except (ValueError, OverflowError):
            return False
    return wanted in (own, as_text(own), value_text(key, own))


def _by_slot(cases: Sequence[Case], request: ChartRequest) -> Chart:
    span: Span = "hold" if request.y in _OF_A_SLOT_IN_THE_HOLD else "both"
    column = _OF_A_SLOT_IN_THE_HOLD.get(request.y, request.y)
    if column not in _OF_A_SLOT:
        valid = [*_OF_A_SLOT, *_OF_A_SLOT_IN_THE_HOLD]
        raise InputError(f"a slot has no {request.y!r:.80} to plot; {suggest(request.y, valid)}")
    if span == "hold":
        cases = [case for case in cases if case.point.parameters["hold_slots"]]
    choice = completed(cases, Choice("", request.lines, request.panels))
    chart = against_slot(cases, choice, replace(_OF_A_SLOT[column], column=request.y), span, every_trial=True)
    if not chart:
        unrecorded = any(case.reader.unrecorded_trials() for case in cases)
        cause = "; --record left these trials without readings" if unrecorded else _why_empty(request.y)
        raise InputError(f"no slot has a value of {request.y}{cause}")
    drawn = {row["series"] for row in chart.rows}
    _warn_of([case for case in cases if case.source.label(case.point.label) not in drawn], "such slots")
    return chart


def _by_point(cases: Sequence[Case], request: ChartRequest, x: Measure | None) -> Chart:
    if request.y not in _MEASURES:
        raise InputError(f"the trials have no numbers called {request.y!r:.80}; {suggest(request.y, _MEASURES)}")
    y = _MEASURES[request.y]
    cases = _with_value(cases, [y.name in case.point.means for case in cases], request.y)
    if y.name == "energy_j" and len({round(case.point.means["slots"].mean) for case in cases}) > 1:
        log.warning("these points train for different times, so their blocks differ in length; x = slot compares alike")
    if x is None:
        cases = _with_value(cases, [case.value(request.x) is not None for case in cases], request.x)
        return against_key(cases, completed(cases, Choice(request.x, request.lines, request.panels)), y)
    if x == y:
        raise InputError("x and y must be different")
    cases = _with_value(cases, [x.name in case.point.means for case in cases], request.x)
    along = _key_along_a_line(cases, request)
    return against_measure(cases, completed(cases, Choice(along, request.lines, request.panels)), x, y)


def _key_along_a_line(cases: Sequence[Case], request: ChartRequest) -> str:
    """Where x is a measure: the swept number with the most values."""
    free = [key for key in swept_keys(cases) if key not in (*request.lines, *request.panels, "seed")]
    numbers = [key for key in free if all(is_number(case.value(key)) for case in cases)]
    return max(numbers, key=lambda key: len({case.value(key) for case in cases}), default="")


def _with_value(cases: Sequence[Case], has_value: Sequence[bool], column: str) -> list[Case]:
    if not any(has_value):
        raise InputError(f"no point has a value of {column}{_why_empty(column)}")
    _warn_of([case for case, has in zip(cases, has_value, strict=True) if not has], column)
    return [case for case, has in zip(cases, has_value, strict=True) if has]


def _warn_of(lacking: Sequence[Case], what: str) -> None:
    names = [case.source.label(f"{case.point.experiment} {case.point.label}") for case in lacking]
    if len(names) > 5:
        names[5:] = [f"{len(names) - 5} more"]
    if names:
        log.warning("not drawn, as they have no %s: %s", what, "; ".join(names))


def _why_empty(column: str) -> str:
    if column in SPOT_MEASURES:
        return "; it needs a scan over the whole spot, in steps of at most a quarter of a wavelength"
    if "hold" in column:
        return "; it needs hold_slots, and trials with no doubt about it"
    if column.startswith("true_"):
        return "; only a simulation by this release or a later one knows it. Try power_dbm"
    if "energy" in column:
        return "; it needs a meter that reads watts, and results of this release or a later one"
    return ""
