"""report.html, for one result folder or for several side by side."""

import itertools
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from testbed.campaign.reader import Reader
from testbed.report import page
from testbed.report.caveats import all_notes
from testbed.report.chart import Chart
from testbed.report.column import draw
from testbed.report.contrast import as_text, what_differs
from testbed.report.differences import difference_table, differences
from testbed.report.drawing import render, styled
from testbed.report.exports import replacing
from testbed.report.plots import Source, experiment_charts, experiments, sources_of
from testbed.report.plots.unfinished import unfinished_attempts
from testbed.report.summary import mode_label, summary_table

_MAX_CONFIG_CHARACTERS = 100_000
_MAX_CONTRASTS = 60
_FIRST_COLUMNS = ("point", "efficiency", "efficiency (est.)", "in hold")


@dataclass
class _Room:
    """What is left. The CSV files have everything; these keep the page small enough to mail."""

    picture_bytes: int = 3_000_000
    points: int = 500
    differences: int = 500


@styled
def write_report(readers: Sequence[Reader], path: Path) -> None:
    folders, room = sources_of(readers), _Room()
    parts = [*_contrast(folders)] if len(folders) > 1 else []
    for folder in folders:
        parts += _preamble(folder)
    explained = "Efficiency is RF power over the optimum of the ETs that take part; ± is a 95% confidence interval."
    parts.append(page.element("small", explained))
    for experiment, sources in experiments(folders).items():
        if room.points > 0 or room.picture_bytes > 0:
            parts += [page.element("h2", experiment), *_experiment(sources, room)]
    if room.picture_bytes <= 0 or room.points < 0:
        parts.append(
            page.banner("Further plots or points are left out to keep this page small. The CSV files have all.")
        )
    for folder in folders:
        for chart in unfinished_attempts(folder.reader):
            parts += [
                page.element("h2", f"Unfinished attempts in {folder.name}"),
                page.group("lead", [_picture(chart)]),
            ]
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
    yield page.banner(f"Made in {mode_label(reader.mode, reader.engine)}.")
    yield from map(page.banner, all_notes(reader, folder.points))
    if reader.notes:
        yield page.table(["notes", ""], [(key, _cut(as_text(value))) for key, value in reader.notes.items()])


def _experiment(sources: list[Source], room: _Room) -> Iterator[str]:
    """The leading figure beside the summary, then the differences, then the other figures."""
    pictures = []
    for chart in itertools.takewhile(lambda _: room.picture_bytes > 0, experiment_charts(sources)):
        room.picture_bytes -= len(picture := _picture(chart))
        if room.picture_bytes > 0:
            pictures.append(picture)
    summary = page.group("tables", [part for source in sources for part in _summary(source, room)])
    yield page.group("lead", [pictures[0], summary]) if pictures else summary
    for source in sources:
        yield from _differences(source, room)
    yield page.group("gallery", pictures[1:])


def _picture(chart: Chart) -> str:
    return page.picture(render(draw(chart), "svg"), "svg", chart.caption)


def _summary(source: Source, room: _Room) -> Iterator[str]:
    shown = source.points[: max(0, room.points)]
    room.points -= len(source.points)
    if source.overlaid:
        yield page.element("h3", source.name)
    if shown:
        headings, rows = summary_table(source.reader, shown)
        rest = [name for name in headings if name not in (*_FIRST_COLUMNS, "experiment")]
        order = [headings.index(name) for name in (*_FIRST_COLUMNS, *rest) if name in headings]
        yield page.table([headings[i] for i in order], ([row[i] for i in order] for row in rows), numbers=True)
    if len(shown) < len(source.points):
        yield page.element("p", f"The first {len(shown)} of {len(source.points)} points; trials.csv has all.")


def _differences(source: Source, room: _Room) -> Iterator[str]:
    found = list(itertools.islice(differences(source.reader, source.points), room.differences + 1))
    if not found:
        return
    shown = found[: room.differences]
    room.differences -= len(shown)
    yield page.element("h3", "Paired differences" + f" in {source.name}" * source.overlaid)
    yield page.table(*difference_table(shown), numbers=True)
    cut = " Only the first are shown; differences.csv has all." * (len(shown) < len(found))
    yield page.element("small", f"Trial for trial, on the same seed. In a tie the interval contains 0.{cut}")


def _cut(text: str) -> str:
    return text[:_MAX_CONFIG_CHARACTERS] + "\n[cut short]" * (len(text) > _MAX_CONFIG_CHARACTERS)


def _provenance(reader: Reader, name: str) -> Iterator[str]:
    yield page.element("h2", f"Provenance of {name}")
    runs = list(reader.query("SELECT started, ended, software, devices FROM runs ORDER BY id DESC LIMIT 20"))
    rows = [(started, ended or "not closed", json.loads(software)["runner"]) for started, ended, software, _ in runs]
    yield page.table(["run started (UTC)", "ended", "software"], reversed(rows))
    nodes = {role: node for role, node in json.loads(runs[0][3]).items() if role != "meter"}
    if nodes:
        yield page.table(["node", "host", "device"], [(role, n["host"], n["device"]) for role, n in nodes.items()])
    if reader.config_text is not None:
        yield page.folded("The config, as written", _cut(reader.config_text))
    yield page.folded("Resolved config", _cut(json.dumps(reader.config, indent=1, ensure_ascii=False)))
