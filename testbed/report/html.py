"""report.html, for one result folder or for several side by side."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from testbed.campaign.reader import Reader
from testbed.files.text import printable
from testbed.report import page
from testbed.report.drawing import styled, to_png
from testbed.report.exports import replacing
from testbed.report.plots import Source, experiment_figures
from testbed.report.plots.unfinished import unfinished_attempts
from testbed.report.summary import PointSummary, caveats, mode_label, summarise, summary_table

# The CSV files have everything; these keep the page small enough to mail.
_MAX_PICTURE_BYTES = 3_000_000
_MAX_TABLE_ROWS = 500
_MAX_CONFIG_CHARACTERS = 100_000


@styled
def write_report(readers: Sequence[Reader], path: Path) -> None:
    summaries = [summarise(reader) for reader in readers]
    names = _short_names(readers)
    parts = []
    for reader, points, name in zip(readers, summaries, names, strict=True):
        if len(readers) > 1:
            parts.append(page.element("h2", name))
        parts.append(page.banner(f"Made in {mode_label(reader.mode, reader.engine)}."))
        parts += map(page.banner, caveats(reader, points))
        parts.append(page.table(*summary_table(reader, points[:_MAX_TABLE_ROWS])))
        if len(points) > _MAX_TABLE_ROWS:
            parts.append(page.element("p", f"The first {_MAX_TABLE_ROWS} of {len(points)} points; trials.csv has all."))
    parts.append(
        page.element("p", "Efficiency is RF power over the optimum with all ETs; ± is a 95% confidence interval.")
    )
    parts += _figures(readers, summaries, names)
    for reader, name in zip(readers, names, strict=True):
        for caption, figure in unfinished_attempts(reader):
            parts += [page.element("h2", f"Unfinished attempts in {name}"), page.picture(to_png(figure), caption)]
        parts += _provenance(reader, name)
    with replacing(path) as file:
        file.write(page.page(" and ".join(names) if len(readers) > 1 else f"Campaign {readers[0].config_file}", parts))


def _short_names(readers: Sequence[Reader]) -> list[str]:
    names = [reader.folder.resolve().name for reader in readers]
    return list(map(printable, names if len(set(names)) == len(names) else [str(r.folder) for r in readers]))


def _figures(readers: Sequence[Reader], summaries: list[list[PointSummary]], names: list[str]) -> Iterator[str]:
    room = _MAX_PICTURE_BYTES
    for experiment in dict.fromkeys(point.experiment for points in summaries for point in points if point.completed):
        sources = [
            Source(reader, own, f"{name[-24:]}: " if len(readers) > 1 else "")
            for reader, points, name in zip(readers, summaries, names, strict=True)
            if (own := [point for point in points if point.experiment == experiment and point.completed])
        ]
        yield page.element("h2", experiment)
        for caption, figure in experiment_figures(sources):
            png = to_png(figure)
            room -= len(png)
            if room < 0:
                yield page.banner("Further plots are left out to keep this page small. The CSV files have their data.")
                return
            yield page.picture(png, caption)


def _provenance(reader: Reader, name: str) -> Iterator[str]:
    yield page.element("h2", f"Provenance of {name}")
    runs = list(reader.query("SELECT started, ended, software, devices FROM runs ORDER BY id DESC LIMIT 20"))
    rows = [(started, ended or "not closed", json.loads(software)["runner"]) for started, ended, software, _ in runs]
    yield page.table(["run started (UTC)", "ended", "software"], reversed(rows))
    nodes = {role: node for role, node in json.loads(runs[0][3]).items() if role != "meter"}
    if nodes:
        yield page.table(["node", "host", "device"], [(role, n["host"], n["device"]) for role, n in nodes.items()])
    yield page.folded(
        "Resolved config", json.dumps(reader.config, indent=1, ensure_ascii=False)[:_MAX_CONFIG_CHARACTERS]
    )
