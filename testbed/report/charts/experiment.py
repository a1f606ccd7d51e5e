"""The report's charts of one experiment, from one result folder or several."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

from testbed.report.charts.chart import Chart
from testbed.report.charts.choice import Choice, completed
from testbed.report.charts.distribution import distribution
from testbed.report.charts.means import against_key
from testbed.report.charts.phasors import final_phasors
from testbed.report.charts.places import coverage_maps, layouts, scan_maps
from testbed.report.charts.receivers import each_er, schedules
from testbed.report.charts.slots import against_slot, at_each_served
from testbed.report.charts.source import Case, Source, cases_of, experiments, points_of, sources_of
from testbed.report.tables.labels import left_out
from testbed.report.tables.question import Question, question_of
from testbed.report.tables.spot import SPOT_MEASURES, with_spots
from testbed.report.tables.summary import recorded_measures
from testbed.results.courses import Span
from testbed.results.measures import EFFICIENCY, HOLD_EFFICIENCY, HOLD_NULL, NULL, RAW, Measure, slot_measures
from testbed.results.trials import time_shares

__all__ = ["Source", "experiment_charts", "experiments", "sources_of"]

_MOST_PANELS = 20  # of a chart; further ones go to a further chart
_MOST_CURVES = 48  # an experiment with more points is not drawn slot by slot, or ER by ER
_MOST_OWN = 6  # recorded numbers that are drawn, and traced ones, so that they leave room for the next experiment


def experiment_charts(sources: list[Source]) -> Iterator[Chart]:
    """The first answers the experiment's question."""
    if cases_of(sources):
        for chart in filter(None, _charts(sources)):
            yield from chart.pages(_MOST_PANELS)


def _charts(sources: list[Source]) -> Iterator[Chart | None]:
    cases = cases_of(sources)
    question = question_of([case.point for case in cases])
    if question.numeric and any(source.reader.has_scans for source in sources):
        measured = [replace(source, points=with_spots(source.reader, source.points)) for source in sources]
        yield _means(cases_of(measured), question, SPOT_MEASURES["width_x_m"])
    yield from scan_maps(sources)
    yield from coverage_maps(cases)
    of_each_er = [each_er(cases), schedules(cases)] if len(cases) <= _MOST_CURVES else []
    if not question.numeric:
        yield from of_each_er
    yield from _of_the_beam(cases, question)
    if question.numeric:
        yield from of_each_er
    for measure in recorded_measures(points_of(cases))[:_MOST_OWN]:
        yield from _of_a_recorded(cases, question, measure)
    if len(cases) <= _MOST_CURVES:
        yield from islice(_traces(cases), _MOST_OWN)
    yield layouts(cases)
    yield final_phasors(cases)


def _of_the_beam(cases: Sequence[Case], question: Question) -> Iterator[Chart | None]:
    held = [measure for measure in question.measures if measure.is_held]
    trained = [measure for measure in question.measures if not measure.is_held]
    if len(cases) == 1 and cases[0].point.length:  # one mean makes no figure
        yield from _curves(cases, "hold")
        yield _null_curves(cases)
        yield from _curves(cases, "train")
        return
    if not question.numeric:
        yield from _curves(cases, "hold")
    if held:
        yield _means(cases, question, held[0])
    if question.numeric:
        yield from _curves(cases, "hold")
    yield _null_curves(cases)
    for measure in dict.fromkeys([*trained[:1], EFFICIENCY, NULL, HOLD_NULL]):
        yield _means(cases, question, measure)
    yield from _curves(cases, "train")


def _of_a_recorded(cases: Sequence[Case], question: Question, measure: Measure) -> Iterator[Chart | None]:
    """Its distribution shows what one mean, or a mean that leaves trials out, does not."""
    having = [case for case in cases if case.point.shows(measure)]
    if len(having) > 1:
        yield _means(cases, question, measure)
    lacks_trials = any(case.point.never(measure) for case in having)
    if len(having) == 1 or (lacks_trials and len(having) <= _MOST_CURVES):
        yield distribution(having, completed(having, Choice(along="")), measure)


def _traces(cases: Sequence[Case]) -> Iterator[Chart]:
    readers = dict.fromkeys(case.reader for case in cases)
    traced = {name: each for reader in readers for name, each in slot_measures(reader).items() if each.is_own}
    for name, measure in traced.items():
        if chart := against_slot(cases, completed(cases, Choice(along="")), measure, "both", every_trial=False):
            yield replace(chart, name=f"traced_{name}")


def _means(cases: Sequence[Case], question: Question, measure: Measure) -> Chart | None:
    having = [case for case in cases if measure.name in case.point.means and case.value(question.axis) is not None]
    if not having:
        return None
    choice = completed(having, Choice(question.axis))
    chart = against_key(having, choice, measure, with_bound=measure == EFFICIENCY)
    sentences = [chart.caption, left_out(measure, points_of(cases))]
    if lacking := len(cases) - len(having):
        sentences.append(f"{lacking} of the {len(cases)} points have no such value.")
    return replace(chart, caption=" ".join(filter(None, sentences)))


def _curves(cases: Sequence[Case], span: Span) -> Iterator[Chart]:
    """One chart, unless the meters read in units that cannot share an axis."""
    if len(cases) > _MOST_CURVES:
        return
    if span == "hold":
        cases = [case for case in cases if case.point.parameters["hold_slots"]]
    by_efficiency = span == "hold" and all(_has_slot_efficiency(case) for case in cases)
    alike: dict[tuple[Measure, str], list[Case]] = {}
    for case in cases:
        measure = EFFICIENCY if by_efficiency else case.point.level
        raw_unit = case.reader.scales[case.point.served[0]].unit
        alike.setdefault((measure, raw_unit if measure == RAW else ""), []).append(case)
    for number, ((measure, _), own) in enumerate(alike.items(), 1):
        lines = at_each_served(own, measure)
        if chart := against_slot(lines, completed(lines, Choice(along="")), measure, span, every_trial=False):
            yield chart if number == 1 else replace(chart, name=f"{chart.name}_{number}")


def _null_curves(cases: Sequence[Case]) -> Chart | None:
    """Through the hold, with a line for each protected ER."""
    if len(cases) > _MOST_CURVES:
        return None
    lines = [case.at(er) for case in cases for er in case.point.ers_of(NULL) if HOLD_NULL.name in case.point.means]
    chart = against_slot(lines, completed(lines, Choice(along="")), NULL, "hold", every_trial=False)
    return chart and replace(chart, name="null", caption=f"The null. {chart.caption}")


def _has_slot_efficiency(case: Case) -> bool:
    """A protocol that gives a schedule is scored over the whole hold."""
    return HOLD_EFFICIENCY.name in case.point.means and not time_shares(case.reader, case.point.id)
