"""A measure against one swept key, with a line for each combination of the others."""

import itertools
from statistics import fmean

from testbed.campaign.reader import Reader
from testbed.report.chart import Chart, Mark, Series
from testbed.report.plots.axes import key_axis, measure_axis, padded, plotted
from testbed.report.plots.source import FIRST_TRIALS, MAX_LINES, MAX_TRIALS, Source, spread
from testbed.report.question import Question
from testbed.report.summary import PointSummary
from testbed.training.bounds import efficiency_bound

_MAX_BOUNDS = 24  # on a line; each takes a query

_Line = list[tuple[float | str, PointSummary]]


def against_parameter(sources: list[Source], question: Question, measure: str) -> Chart:
    groups = [_lines(source, question, measure) for source in sources]
    names = [*dict.fromkeys(name for lines in groups for name in lines)]
    series = []
    for number, name in enumerate(names[:MAX_LINES]):
        bounded = measure != "efficiency"
        for folder, (source, lines) in enumerate(zip(sources, groups, strict=True)):
            if line := lines.get(name):
                shade, label = number if len(names) > 1 else folder, source.label(name)
                series.append(Series(label, [_mark(x, point, measure) for x, point in line], "means", shade, folder))
                if not bounded and (bounds := _bounds(source.reader, line)):
                    series.append(Series(label, bounds, "bound", shade, folder))
                    bounded = True
    marks = [mark for each in series for mark in each.marks]
    ends = [end for mark in marks for end in (mark.low, mark.high) if end is not None]
    if measure.endswith("efficiency"):  # the interval of very few trials can reach far beyond what is possible
        ends = [min(max(end, 0.0), 1.05) for end in ends]
    x = key_axis(question.axis, [mark.x for mark in marks if not isinstance(mark.x, str)])
    y = measure_axis(measure, [source.reader for source in sources], padded([*ends, *(mark.y for mark in marks)]))
    cut = f" Only the first {MAX_LINES} of {len(names)} combinations." * (len(names) > MAX_LINES)
    counts = sorted({point.planned for source in sources for point in source.points})
    planned = " or ".join(map(str, counts)) if len(counts) < 3 else f"{counts[0]} to {counts[-1]}"
    fewer = ", or of n" * any(mark.note for mark in marks)
    caption = (
        f"{y.label[0].upper()}{y.label[1:]} against {x.label}. "
        + ("One trial each." if counts == [1] else f"Means of {planned} trials{fewer}, with 95% confidence intervals.")
        + cut
    )
    return Chart(measure.removesuffix("_w"), caption, [source.origin for source in sources], x, y, series)


def _mark(x: float | str, point: PointSummary, measure: str) -> Mark:
    estimate = point.means[measure]
    low, high = (None if end is None else plotted(measure, end) for end in estimate.interval)
    note = f"n = {estimate.count}" * (estimate.count < point.planned)
    return Mark(x, plotted(measure, estimate.mean), low, high, estimate.count, note)


def _lines(source: Source, question: Question, measure: str) -> dict[str, _Line]:
    lines: dict[str, _Line] = {}
    for point in source.points:
        if measure not in point.means or question.axis not in point.parameters:
            continue
        value = point.parameters[question.axis]
        x = value if question.numeric else str(value)
        if others := [key for key in point.swept if key != question.axis]:
            name = point.describe(others)
        elif question.numeric:
            name = point.describe([])
        else:
            name, x = "", x + point.repeat_mark
        lines.setdefault(name, []).append((x, point))
    return {name: sorted(line, key=lambda pair: pair[0]) if question.numeric else line for name, line in lines.items()}


def _bounds(reader: Reader, line: _Line) -> list[Mark]:
    return [Mark(x, y) for x, point in spread(line, _MAX_BOUNDS) if (y := _mean_bound(reader, point)) is not None]


def _mean_bound(reader: Reader, point: PointSummary) -> float | None:
    """The paper's lower bound, averaged over the channels that the trials had."""
    if point.protocol != "sequential":
        return None
    query = f"SELECT trial_id, alone_w FROM phases WHERE trial_id IN ({FIRST_TRIALS}) ORDER BY 1"
    rows = reader.query(query, point.id, MAX_TRIALS)
    channels = [[gain for _, gain in trial] for _, trial in itertools.groupby(rows, key=lambda row: row[0])]
    algorithm, bits, windows = (point.parameters[key] for key in ("algorithm", "bits", "windows"))
    bounds = [efficiency_bound(algorithm, bits, windows << bits, gains) for gains in channels if all(gains)]
    return fmean(bounds) if bounds else None
