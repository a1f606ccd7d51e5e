"""Training and the hold, each against its own slots."""

import math
from collections.abc import Sequence

from testbed.campaign.reader import Reader
from testbed.report.chart import Axis, Chart, Mark, Series
from testbed.report.plots.axes import measure_axis, padded, plotted
from testbed.report.plots.source import FIRST_TRIALS, MAX_LINES, MAX_TRIALS, Source
from testbed.report.question import Question
from testbed.report.summary import POWER_NAMES, PointSummary

_MAX_STEPS = 300
_MAX_READINGS, _MIN_TRIALS = 100_000, 10  # behind a curve: long trials are averaged in smaller numbers
_DARK_DB = 12  # below the lowest tenth of its curve
_BLACK_DB = 40  # below the top of its curve, however many such slots there are


def against_slot(sources: list[Source], question: Question) -> dict[str, Chart]:
    """By stage, for those that have slots."""
    calibrated = all(source.reader.power_kind in POWER_NAMES for source in sources)
    power = "power_w" if calibrated else "raw"
    chosen = [(folder, p) for folder, source in enumerate(sources) for p in source.sample(question, MAX_LINES)]
    efficient = all("hold_efficiency" in p.means for _, p in chosen if p.parameters["hold_slots"])
    labels = [*dict.fromkeys(point.label for _, point in chosen)]
    charts = {}
    for stage, measure in (("train", power), ("hold", "efficiency" if efficient else power)):
        series = []
        for folder, point in chosen:
            if marks := _curve(sources[folder].reader, point, stage, measure):
                label, shade = sources[folder].label(point.label), labels.index(point.label) if labels[1:] else folder
                series.append(Series(label, marks, "curve", shade, folder))
                if stage == "train" and (beam := point.means.get(measure)):
                    end = Mark(point.means["slots"].mean, plotted(measure, beam.mean), trials=beam.count)
                    series.append(Series(label, [end], "end", shade, folder))
        if series:
            total = sum(len(source.points) for source in sources)
            cut = f" Only {len(chosen)} of the {total} points." * (len(chosen) < total)
            charts[stage] = _chart(sources, stage, measure, series, cut)
    return charts


def _chart(sources: list[Source], stage: str, measure: str, series: list[Series], cut: str) -> Chart:
    heights = [height for each in series for height in lit(each.marks, measure)]
    y = measure_axis(measure, [source.reader for source in sources], padded(heights))
    most = max(mark.trials or 1 for each in series if each.kind == "curve" for mark in each.marks)
    name, x_label = ("training", "slot of training") if stage == "train" else ("hold", "slot of the hold")
    caption = "Training, slot by slot" if stage == "train" else "The hold, slot by slot"
    caption += f": means of up to {most} trials." if most > 1 else ", in one trial."
    caption += " A marker is the beam that training ends with." * (stage == "train")
    caption += " Dark slots fall below the axis." * (len(heights) < sum(len(each.marks) for each in series))
    return Chart(name, caption + cut, [source.origin for source in sources], Axis("slot", x_label), y, series)


def _curve(reader: Reader, point: PointSummary, stage: str, measure: str) -> list[Mark]:
    # Past the mean length, only the few trials that trained longest would be averaged.
    length = round(point.means["slots"].mean) if stage == "train" else point.parameters["hold_slots"]
    if not length:
        return []
    slot = "slot" if stage == "train" else "slot - t.slots"  # trials train for different times
    query = (
        f"SELECT avg({slot}), avg(s.{measure}), count(DISTINCT t.id) FROM trials t CROSS JOIN slots s "
        f"ON trial_id = t.id WHERE t.id IN ({FIRST_TRIALS}) AND stage = ? AND {slot} <= ? "
        f"AND s.{measure} IS NOT NULL GROUP BY ({slot} - 1) / ? ORDER BY 1"
    )
    trials = min(MAX_TRIALS, max(_MIN_TRIALS, _MAX_READINGS // point.length))
    rows = reader.query(query, point.id, trials, stage, length, math.ceil(length / _MAX_STEPS))
    return [Mark(x, plotted(measure, y), trials=count) for x, y, count in rows]


def lit(marks: Sequence[Mark], measure: str) -> list[float]:
    """The heights that the axis must span: not those of dark slots, which would flatten the rest."""
    heights = [mark.y for mark in marks]
    if measure == "raw" or not heights:
        return heights
    levels = heights if measure == "power_w" else [plotted("power_w", height) for height in heights]
    ordered = sorted(levels)
    floor = max(ordered[max(len(ordered) // 10, len(ordered) > 3)] - _DARK_DB, ordered[-1] - _BLACK_DB)
    return [height for height, level in zip(heights, levels, strict=True) if level >= floor]
