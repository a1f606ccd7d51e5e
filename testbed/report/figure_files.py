"""The folder figures/: each chart as a picture for print, beside its numbers."""

import hashlib
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from testbed.report.charts.chart import Chart
from testbed.report.charts.experiment import experiment_charts, experiments, sources_of
from testbed.report.charts.unfinished import unfinished_attempts
from testbed.report.drawing.layout import draw
from testbed.report.tables.exports import write_csv
from testbed.results.reader import Reader

FOLDER = "figures"


def write_figures(readers: Sequence[Reader], beside: Path, kind: str, overlay: str | None = None) -> Path | None:
    """Gives the folder, if there was anything to draw. An overlay's files start with the name of its page."""
    folder = beside / FOLDER
    start = "" if overlay is None else f"{file_stem(overlay)}--"
    written = 0
    for name, chart in _named_charts(readers):
        write_figure(chart, folder / f"{start}{name}.{kind}")
        written += 1
    return folder if written else None


def _named_charts(readers: Sequence[Reader]) -> Iterator[tuple[str, Chart]]:
    folders = sources_of(readers)
    for experiment, sources in experiments(folders).items():
        for chart in experiment_charts(sources):
            yield f"{file_stem(experiment)}-{chart.name}", chart
    for number, folder in enumerate(folders, 1):
        if unfinished := unfinished_attempts(folder):
            yield unfinished.name if number == 1 else f"{unfinished.name}_{number}", unfinished


def write_figure(chart: Chart, path: Path) -> None:
    draw(chart).save(path)
    write_numbers(chart, path.with_suffix(".csv"))


def write_numbers(chart: Chart, path: Path) -> None:
    names = ["series", "kind", chart.x.column, chart.y.column, "low", "high", "n", "note", "mode"]
    if chart.shade:
        names.append(chart.shade.column)
    names += [key for key in (*chart.lines, *chart.panels) if key not in names]
    write_csv(path, names, ([_finite(row.get(name)) for name in names] for row in chart.rows))


def holds_a_figures_numbers(path: Path) -> bool:
    start = b"series,kind,"
    try:
        with path.open("rb") as file:
            return file.read(len(start)) == start
    except OSError:
        return False


def _finite(value: object) -> object:
    """0 W is no number of dBm."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def file_stem(name: str) -> str:
    """Safe for any filesystem and for LaTeX. A name that had to change gets its digest, so that it stays its own."""
    plain = re.sub(r"[^a-z0-9_]+", "-", name.lower())[:48].strip("-")
    if plain and plain == name:
        return plain
    return f"{plain or 'experiment'}_{hashlib.sha256(name.encode(errors='backslashreplace')).hexdigest()[:6]}"
