"""report.html, for one result folder or for several side by side."""

import itertools
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from testbed.report.charts.chart import Chart
from testbed.report.charts.experiment import Source, experiment_charts, experiments, sources_of
from testbed.report.charts.unfinished import unfinished_attempts
from testbed.report.drawing.layout import draw
from testbed.report.html import page
from testbed.report.tables.brief import OF_A_GOAL, er_by_er, grid, number_by_number, point_by_point, summary_table
from testbed.report.tables.caveats import all_notes
from testbed.report.tables.contrast import what_differs
from testbed.report.tables.differences import difference_table, differences
from testbed.report.tables.exports import replacing
from testbed.report.tables.summary import Columns, filled
from testbed.report.words import as_text
from testbed.results.reader import Reader, Run

_MAX_CONFIG_CHARACTERS = 100_000
_MAX_CONTRASTS = 60
_MAX_ROWS_AT_FIRST_SIGHT = 12
_MAX_ERS_AT_FIRST_SIGHT = 24  # rows
_MAX_RECORDED_AT_FIRST_SIGHT = 3  # numbers
_MAX_RUNS = 20
_EXPLANATION = (
    "Efficiency is RF power over the optimum of the ETs that take part, and ± a 95% confidence interval. "
    "Δ is a paired difference, and a held value is the mean of the hold."
)


@dataclass
class _Allowance:
    """What is left. The CSV files have everything; these keep the page small enough to mail."""

    picture_bytes: int = 3_000_000
    points: int = 500
    differences: int = 500


def write_report(readers: Sequence[Reader], path: Path) -> None:
    folders = sources_of(readers)
    left = _Allowance()
    parts = list(_contrast(folders)) if len(folders) > 1 else []
    for folder in folders:
        parts += _preamble(folder)
    parts.append(page.element("small", _EXPLANATION))
    if any(reader.has_receivers for reader in readers):
        parts.append(page.element("small", OF_A_GOAL))
    for experiment, sources in experiments(folders).items():
        if left.points > 0 or left.picture_bytes > 0:
            parts += [page.element("h2", experiment), *_experiment(sources, left)]
    if left.picture_bytes <= 0 or left.points < 0:
        parts.append(
            page.banner("Further plots or points are left out to keep this page small. The CSV files have all.")
        )
    for folder in folders:
        if chart := unfinished_attempts(folder):
            parts += [page.element("h2", f"Unfinished attempts in {folder.name}"), _picture(chart)]
        parts += _provenance(folder.reader, folder.name)
    title = " and ".join(f.name for f in folders) if len(folders) > 1 else f"Campaign {readers[0].config_file}"
    with replacing(path) as file:
        file.write(page.page(title, parts))


def _contrast(folders: list[Source]) -> Iterator[str]:
    yield page.element("h2", "What differs")
    if rows := what_differs([folder.reader for folder in folders]):
        yield page.table(["setting", *(folder.name for folder in folders)], rows[:_MAX_CONTRASTS])
    else:
        yield page.element("p", "Nothing in their modes, notes or configs.")
    if len(rows) > _MAX_CONTRASTS:
        yield page.element("p", f"And {len(rows) - _MAX_CONTRASTS} more: see the configs at the end.")


def _preamble(folder: Source) -> Iterator[str]:
    reader = folder.reader
    if folder.overlaid:
        yield page.element("h3", folder.name)
    yield page.banner(f"Made in {folder.mode}.")
    if reader.has_true_power:
        yield page.element(
            "small", "Powers and efficiencies are the true ones, and not the simulated meter's readings."
        )
    yield from map(page.banner, all_notes(reader, folder.points))
    if reader.notes:
        yield page.table(["notes", ""], [(key, _cut(as_text(value))) for key, value in reader.notes.items()])


def _experiment(sources: list[Source], left: _Allowance) -> Iterator[str]:
    """The leading figure beside a small table. All else is folded away."""
    pictures = list(_pictures(sources, left))
    tables = []
    for source in sources:
        own = list(_first_sight(source))
        tables += [page.element("h3", source.name), *own] if own and source.overlaid else own
    yield page.group("lead", [*pictures[:1], page.group("tables", tables)])
    for source in sources:
        yield from _summary(source, left)
        yield from _differences(source, left)
    if pictures[1:]:
        yield page.folded(f"More figures ({len(pictures) - 1})", [page.group("gallery", pictures[1:])])


def _pictures(sources: list[Source], left: _Allowance) -> Iterator[str]:
    charts = experiment_charts(sources)
    while left.picture_bytes > 0 and (chart := next(charts, None)):
        picture = _picture(chart)
        left.picture_bytes -= len(picture)
        if left.picture_bytes > 0:
            yield picture


def _picture(chart: Chart) -> str:
    picture = draw(chart)
    return page.picture(picture.render("svg"), "svg", chart.caption, picture.get_figwidth())


def _first_sight(source: Source) -> Iterator[str]:
    columns: Columns | None
    if len(source.points) <= _MAX_ROWS_AT_FIRST_SIGHT:
        (_, names), *numbers = point_by_point(source.reader, source.points)
        columns = [("point", names), *numbers]
    else:
        columns = grid(source.points)
    if columns and len(columns[0][1]) <= _MAX_ROWS_AT_FIRST_SIGHT:
        yield page.table(*filled(columns), numbers=True)
    if len(source.points) <= _MAX_ROWS_AT_FIRST_SIGHT:
        for recorded in number_by_number(source.reader, source.points)[:_MAX_RECORDED_AT_FIRST_SIGHT]:
            yield page.table(*filled(recorded), numbers=True)
    headings, rows = filled(er_by_er(source.points)[1:])  # without the experiment
    each_er = [page.table(headings, rows, numbers=True), page.element("small", "receivers.csv has every trial.")]
    if len(rows) > _MAX_ERS_AT_FIRST_SIGHT:
        yield page.folded("Each ER", each_er)
    elif rows:
        yield from [page.element("h3", "Each ER"), *each_er]


def _summary(source: Source, left: _Allowance) -> Iterator[str]:
    shown = source.points[: max(0, left.points)]
    left.points -= len(source.points)
    parts = []
    if shown:
        headings, rows = summary_table(source.reader, shown)
        parts.append(page.table(headings[1:], (row[1:] for row in rows), numbers=True))  # without the experiment
    if len(shown) < len(source.points):
        parts.append(page.element("p", f"The first {len(shown)} of {len(source.points)} points; trials.csv has all."))
    yield page.folded(source.label(f"Every point ({len(source.points)})"), parts)


def _differences(source: Source, left: _Allowance) -> Iterator[str]:
    found = list(itertools.islice(differences(source.reader, source.points), left.differences + 1))
    if not found:
        return
    shown = found[: left.differences]
    left.differences -= len(shown)
    note = "Trial for trial, on the same seed. In a tie the interval contains 0, or the difference is negligible."
    if len(shown) < len(found):
        note += " Only the first are shown; differences.csv has all."
    table = page.table(*difference_table(shown), numbers=True)
    yield page.folded(source.label("Paired differences"), [table, page.element("small", note)])


def _cut(text: str) -> str:
    if len(text) <= _MAX_CONFIG_CHARACTERS:
        return text
    return f"{text[:_MAX_CONFIG_CHARACTERS]}\n[cut short]"


def _code(run: Run) -> str:
    """Each once, however many nodes have it. An earlier release kept none."""
    versions = sorted(set(run.software.get("versions", {}).values()))
    of_nodes = (run.software.get("plugins") or {}).values()
    plugins = sorted({f"{key}: {digest}" for digests in of_nodes for key, digest in digests.items()})
    return "; ".join([*versions, *plugins])


def _provenance(reader: Reader, name: str) -> Iterator[str]:
    yield page.element("h2", f"Provenance of {name}")
    runs = reader.runs(_MAX_RUNS)
    rows = [(run.started, run.ended or "not closed", run.software["runner"], _code(run)) for run in reversed(runs)]
    tables = [page.table(["run started (UTC)", "ended", "software", "nodes' versions, plug-ins' digests"], rows)]
    devices = {role: node for role, node in runs[0].devices.items() if role != "meter"}
    if nodes := [(role, node["host"], node.get("version", ""), node["device"]) for role, node in devices.items()]:
        tables.append(page.table(["node", "host", "version", "device"], nodes))
    yield page.folded("Runs and devices", tables)
    if reader.config_text is not None:
        yield page.folded("The config, as written", [page.element("pre", _cut(reader.config_text))])
    resolved = json.dumps(reader.config, indent=1, ensure_ascii=False)
    yield page.folded("Resolved config", [page.element("pre", _cut(resolved))])
