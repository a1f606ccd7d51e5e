"""The folder figures/: each chart as a picture for print, beside its numbers."""

import hashlib
import math
import re
from collections.abc import Sequence
from pathlib import Path

from testbed.campaign.reader import Reader
from testbed.report.chart import Chart
from testbed.report.column import draw
from testbed.report.drawing import save, styled
from testbed.report.exports import write_csv
from testbed.report.plots import experiment_charts, experiments, sources_of
from testbed.report.plots.unfinished import unfinished_attempts

FOLDER = "figures"


@styled
def write_figures(readers: Sequence[Reader], beside: Path, kind: str, overlay: str | None = None) -> Path | None:
    """Gives the folder, if there was anything to draw. An overlay's files start with the name of its page."""
    folder, drawn = beside / FOLDER, False
    start = "" if overlay is None else f"{file_stem(overlay)}--"
    for experiment, sources in experiments(sources_of(readers)).items():
        for chart in experiment_charts(sources):
            write_figure(chart, folder / f"{start}{file_stem(experiment)}-{chart.name}.{kind}")
            drawn = True
    for number, reader in enumerate(readers, 1):
        for chart in unfinished_attempts(reader):
            write_figure(chart, folder / f"{start}{chart.name}{f'_{number}' * (number > 1)}.{kind}")
            drawn = True
    return folder if drawn else None


def write_figure(chart: Chart, path: Path) -> None:
    save(draw(chart), path)
    rows = (
        (
            series.label,
            series.kind,
            mark.x,
            *map(_finite, mark[1:4]),
            mark.trials,
            mark.note,
            chart.origins[series.folder],
            *[_finite(mark.value)] * bool(chart.shading),
        )
        for series in chart.series
        for mark in series.marks
    )
    names = ["series", "kind", chart.x.column, chart.y.column, "low", "high", "n", "note", "mode"]
    names += [chart.shading.column] if chart.shading else []
    write_csv(path.with_suffix(".csv"), names, rows)


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def file_stem(name: str) -> str:
    """Safe for any filesystem and for LaTeX. A name that had to change gets its digest, so that it stays its own."""
    plain = re.sub(r"[^a-z0-9_]+", "-", name.lower())[:48].strip("-")
    if plain and plain == name:
        return plain
    return f"{plain or 'experiment'}_{hashlib.sha256(name.encode(errors='backslashreplace')).hexdigest()[:6]}"
