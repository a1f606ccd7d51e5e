"""The chart that the user asks for, by its x, y, lines and panels."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from testbed.errors import InputError
from testbed.plugins import suggest
from testbed.report.charts.chart import Chart
from testbed.report.charts.choice import Choice, completed, swept_keys
from testbed.report.charts.distribution import CDF, distribution
from testbed.report.charts.means import against_key, against_measure
from testbed.report.charts.slots import ALONG_A_TRIAL, against_slot, at_each_served
from testbed.report.charts.source import Case, cases_of, points_of, sources_of
from testbed.report.tables.labels import left_out, why_empty
from testbed.report.tables.question import is_number
from testbed.report.tables.spot import SPOT_MEASURES, with_spots
from testbed.report.words import as_text, value_text
from testbed.results.courses import Span
from testbed.results.measures import SLOTS, Measure, slot_measures, trial_measures
from testbed.results.reader import Reader
from testbed.results.roles import having

log = logging.getLogger(__name__)

_MOST_PANELS = 48


@dataclass(frozen=True)
class ChartRequest:
    x: str
    y: str
    lines: tuple[str, ...] = ()
    panels: tuple[str, ...] = ()
    experiments: tuple[str, ...] = ()
    where: Mapping[str, Sequence[object]] = field(default_factory=dict)  # the values that a key may have


def chosen_chart(readers: Sequence[Reader], request: ChartRequest) -> Chart:
    y = _y_measure(readers, request)
    is_cdf = request.y == CDF
    x = None if is_cdf or request.x == "ets" else _of_trials(readers).get(request.x)
    measures = [y] if x is None else [x, y]
    cases = _all_cases(readers, [] if request.x in ALONG_A_TRIAL else measures)
    request = _with_own_keys(request, cases)
    if "er" in (request.x, *request.lines, *request.panels, *request.where):
        cases = _at_each_er(cases, measures)
    x_is_a_key = x is None and not is_cdf and request.x not in ALONG_A_TRIAL
    if x_is_a_key:
        _require_key(cases, request.x, *ALONG_A_TRIAL)
    cases = _selected(cases, request, x_is_a_key)
    units = {case.reader.scales[er].unit for case in cases for er in case.point.ers_of(y)}
    if y.quantity.form == "raw" and len(units) > 1:
        raise InputError(f"these meters read in {' and '.join(sorted(units))}, which cannot share an axis")
    if is_cdf:
        chart = _by_trial(cases, request, y)
    elif request.x in ALONG_A_TRIAL:
        chart = _by_slot(cases, request, y)
    else:
        chart = _by_point(cases, request, x, y)
    if (panels := len(chart.panel_rows())) > _MOST_PANELS:
        keys = ", ".join([*chart.lines, *chart.panels])
        raise InputError(
            f"this would take {panels:,} panels, and {_MOST_PANELS} is the most. "
            f"Choose an experiment, or with `where` some values of {keys}"
        )
    return chart


def _of_trials(readers: Sequence[Reader]) -> dict[str, Measure]:
    return {name: measure for reader in readers for name, measure in trial_measures(reader).items()} | SPOT_MEASURES


def _y_measure(readers: Sequence[Reader], request: ChartRequest) -> Measure:
    """For a CDF, it is the measure whose distribution is drawn."""
    name = request.x if request.y == CDF else request.y
    if request.x in ALONG_A_TRIAL and request.y != CDF:
        known = {name: measure for reader in readers for name, measure in slot_measures(reader).items()}
        lack = f"a slot has no {name!r:.80} to plot"
    else:
        known = _of_trials(readers)
        lack = f"the trials have no numbers called {name!r:.80}"
    if name not in known:
        raise InputError(f"{lack}; {_hint(readers, name) or suggest(name, known)}")
    if request.y == request.x:
        raise InputError("x and y must be different")
    return known[name]


def _hint(readers: Sequence[Reader], name: str) -> str:
    """For a protocol's own number that is asked for along the wrong x."""
    if any(name in reader.own_names("traced") for reader in readers):
        return "it is traced, so it can be y against slot or time_s"
    if any(name in reader.own_names("recorded") for reader in readers):
        return "it is recorded once in a trial, so plot it against a key, or as x with y = cdf"
    return ""


def _all_cases(readers: Sequence[Reader], measures: Sequence[Measure]) -> list[Case]:
    """With the means of those measures."""
    sources = sources_of(readers, also=[measure for measure in measures if measure.name not in SPOT_MEASURES])
    if any(measure.name in SPOT_MEASURES for measure in measures):
        sources = [replace(source, points=with_spots(source.reader, source.points)) for source in sources]
    cases = cases_of(sources)
    if not cases:
        raise InputError("no trial is complete, so there is nothing to plot")
    return cases


def _at_each_er(cases: Sequence[Case], measures: Sequence[Measure]) -> list[Case]:
    """Each that takes part; for a null, each that is protected."""
    if not any(measure.is_of_one_er for measure in measures):
        raise InputError(f"er cannot be a key of {measures[-1].name}, which is not of one ER. Try power_dbm")
    of_nulls = any(measure.is_of_nulls for measure in measures)
    found = []
    for case in cases:
        ers = having(case.point.roles, "protected") if of_nulls else case.point.roles
        found += [case.at(er) for er in ers] or [case]  # one without a null stays, to be named as lacking it
    return found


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


def _selected(cases: list[Case], request: ChartRequest, x_is_a_key: bool) -> list[Case]:
    """With no experiment named: those that sweep x, or else those that set it, or else all."""
    keys = [*request.lines, *request.panels]
    for key in (*keys, *request.where):
        _require_key(cases, key)
    if len({request.x, *keys}) <= len(keys):
        raise InputError("x, lines and panels must be different keys")
    if request.experiments:
        cases = _having(cases, "experiment", request.experiments)
    sweeps = dict.fromkeys(case.point.experiment for case in cases if request.x in case.point.swept)
    for key, values in request.where.items():
        cases = _having(cases, key, values)
    if request.experiments or not x_is_a_key:
        return cases
    sweeping = [case for case in cases if request.x in case.point.swept]
    if sweeps and not sweeping and request.where.keys().isdisjoint(["experiment", "folder"]):
        raise InputError(
            f"{request.x} is swept in {', '.join(sweeps):.200}, but no point there has the "
            f"{' and '.join(request.where)} that `where` asks for. To draw another experiment, name it"
        )
    setting = [case for case in cases if request.x in case.point.parameters]
    return sweeping or setting or cases


def _require_key(cases: Sequence[Case], key: str, *others: str) -> None:
    if not any(key in case.settings for case in cases):
        usual = {*swept_keys(cases), "protocol", "er", "experiment", "folder", *others}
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


def _by_slot(cases: Sequence[Case], request: ChartRequest, y: Measure) -> Chart:
    span: Span = "hold" if y.is_held else "both"
    if span == "hold":
        cases = [case for case in cases if case.point.parameters["hold_slots"]]
    cases = at_each_served(cases, y)
    choice = completed(cases, Choice("", request.lines, request.panels))
    chart = against_slot(cases, choice, y, span, every_trial=True, x=request.x)
    if not chart:
        unrecorded = any(case.reader.unrecorded_trials() for case in cases)
        cause = "; --record left these trials without readings" if unrecorded else why_empty(y)
        raise InputError(f"no slot has a value of {y.name}{cause}")
    drawn = {row["series"] for row in chart.rows}
    _warn_of([case for case in cases if case.series(case.point.label) not in drawn], "such slots")
    return chart


def _by_trial(cases: Sequence[Case], request: ChartRequest, x: Measure) -> Chart:
    has_it = [x.name in case.point.means or x.name in case.point.recorded for case in cases]
    cases = _with_value(cases, has_it, x.name, why_empty(x))
    chart = distribution(cases, completed(cases, Choice("", request.lines, request.panels)), x)
    if not chart:
        trials = sum(case.point.completed for case in cases)
        raise InputError(f"none of the {trials} trials has a value of {x.name} that an axis can show")
    return chart


def _by_point(cases: Sequence[Case], request: ChartRequest, x: Measure | None, y: Measure) -> Chart:
    cases = _with_mean(cases, y)
    lengths = {round(case.point.means[SLOTS.name].mean) for case in cases}
    if y.quantity.form == "running total" and len(lengths) > 1:
        log.warning("these points train for different times, so their blocks differ in length; x = slot compares alike")
    if x is None:
        cases = _with_value(cases, [case.value(request.x) is not None for case in cases], request.x)
        return against_key(cases, completed(cases, Choice(request.x, request.lines, request.panels)), y)
    cases = _with_mean(cases, x)
    along = _key_along_a_line(cases, request)
    return against_measure(cases, completed(cases, Choice(along, request.lines, request.panels)), x, y)


def _key_along_a_line(cases: Sequence[Case], request: ChartRequest) -> str:
    """Where x is a measure: the swept number with the most values."""
    free = [key for key in swept_keys(cases) if key not in (*request.lines, *request.panels, "seed")]
    numbers = [key for key in free if all(is_number(case.value(key)) for case in cases)]
    return max(numbers, key=lambda key: len({case.value(key) for case in cases}), default="")


def _with_mean(cases: Sequence[Case], measure: Measure) -> list[Case]:
    never = left_out(measure, points_of(cases))
    why = f". {never}" if never else why_empty(measure)
    if any(len(case.point.ers_of(measure)) > 1 for case in cases):
        why += ". It is the least of several ERs'; for one ER's own, add --where er=1"
    cases = _with_value(cases, [measure.name in case.point.means for case in cases], measure.name, why)
    if never:
        log.warning("%s", never)
    return cases


def _with_value(cases: Sequence[Case], has_value: Sequence[bool], column: str, why: str = "") -> list[Case]:
    if not any(has_value):
        raise InputError(f"no point has a value of {column}{why}")
    _warn_of([case for case, has in zip(cases, has_value, strict=True) if not has], column)
    return [case for case, has in zip(cases, has_value, strict=True) if has]


def _warn_of(lacking: Sequence[Case], what: str) -> None:
    names = [case.series(f"{case.point.experiment} {case.point.label}") for case in lacking]
    if len(names) > 5:
        names[5:] = [f"{len(names) - 5} more"]
    if names:
        log.warning("not drawn, as they have no %s: %s", what, "; ".join(names))
