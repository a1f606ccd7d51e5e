"""The command that draws the user's own figure."""

from pathlib import Path
from typing import Any

import click

from testbed.cli.options import PATH, say, start_logging
from testbed.report.tables.caveats import all_notes
from testbed.report.tables.summary import summarise
from testbed.results.reader import Reader

_SCALE = click.Choice(["linear", "log"])


class _End(click.types.FloatParamType):
    name = "end"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return None if value == "auto" else super().convert(value, param, ctx)


@click.command()
@click.argument("folders", metavar="DIR...", type=PATH, nargs=-1, required=True)
@click.option(
    "--x", metavar="KEY", required=True, help="A swept key, `er`, `slot`, `time_s` or a number of the trials."
)
@click.option("--y", metavar="KEY", required=True, help="A number of the trials, slots, receivers or spots, or `cdf`.")
@click.option("--lines", metavar="KEY", multiple=True, help="A line for each value. Default: the protocol, if swept.")
@click.option("--panels", metavar="KEY", multiple=True, help="A panel for each value. Default: the keys that are left.")
@click.option("--experiment", metavar="NAME", multiple=True, help="Default: those that sweep x, or else set it.")
@click.option("--where", metavar="KEY=VALUE", multiple=True, help="Draw only the points with this value.")
@click.option("--out", type=PATH, help="A .pdf, .svg or .png. Default: figures/Y-against-X.pdf in the first folder.")
@click.option("--xlabel", metavar="TEXT", help="Your own text, which may hold $mathematics$.")
@click.option("--ylabel", metavar="TEXT", help="As --xlabel.")
@click.option("--title", metavar="TEXT", help="As --xlabel.")
@click.option("--label", "labels", metavar="NAME=TEXT", multiple=True, help="Your words for a key or a value.")
@click.option("--xlim", type=_End(), nargs=2, metavar="LOW HIGH", help="In the axis's unit; either may be `auto`.")
@click.option("--ylim", type=_End(), nargs=2, metavar="LOW HIGH", help="As --xlim.")
@click.option("--xscale", type=_SCALE, help="Default: by the span of the values.")
@click.option("--yscale", type=_SCALE, help="As --xscale.")
@click.option(
    "--size", type=float, nargs=2, metavar="WIDTH HEIGHT", help="In inches. Default width: 3.5, or 7.16 with panels."
)
@click.option("--style", metavar="NAME", multiple=True, help="A matplotlib style, or the file of one.")
@click.option("--stamp/--no-stamp", default=True, help="Whether the picture shows the mode. Its metadata always does.")
def plot(
    folders: tuple[Path, ...], out: Path | None, where: tuple[str, ...], labels: tuple[str, ...], **options: Any
) -> None:
    """Beside the figure it writes a CSV file, with a row for each plotted value."""
    from testbed.report import own_figure
    from testbed.report.figure_files import FOLDER, file_stem

    start_logging()
    readers = [Reader(folder) for folder in folders]
    wanted: dict[str, list[str]] = {}
    for pair in where:
        key, value = _split(pair, "--where")
        wanted.setdefault(key, []).append(value)
    out = out or readers[0].folder / FOLDER / f"{file_stem(options['y'])}-against-{file_stem(options['x'])}.pdf"
    own_words = dict(_split(pair, "--label") for pair in labels)
    picture = own_figure.plot(readers, where=wanted, labels=own_words, out=out, **options)
    for reader in readers:
        for note in all_notes(reader, summarise(reader)):
            say(f"In all of {reader.folder}: {note}")
    say(f"Figure: {out}, from {picture.mode}")
    say(f"Its numbers: {out.with_suffix('.csv')}")


def _split(pair: str, option: str) -> tuple[str, str]:
    name, equals, text = pair.partition("=")
    if not equals:
        raise click.BadParameter(f"{pair!r} has no =", param_hint=option)
    return name.strip(), text.strip()
