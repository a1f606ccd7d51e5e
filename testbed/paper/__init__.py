"""Reproduces S. Lee and R. Zhang, "Distributed Wireless Power Transfer with Energy Feedback"."""

from collections.abc import Callable
from pathlib import Path

from testbed.errors import InputError
from testbed.paper.parallel import coin_probability, comparison
from testbed.paper.result import ORIGIN, PaperClaim
from testbed.paper.searches import phase_error
from testbed.paper.sequential import efficiency_and_bounds, power_against_ets, trade_off
from testbed.report.drawing.layout import draw
from testbed.report.figure_files import FOLDER
from testbed.report.html import page
from testbed.report.tables.exports import replacing, write_csv

_FIGURES = (phase_error, efficiency_and_bounds, power_against_ets, trade_off, coin_probability, comparison)
_QUICK_SHARE = 0.05
_HEADINGS = ("claim", "paper", "ours", "verdict")


def reproduce_paper(
    folder: Path, quick: bool, on_figure: Callable[[str], None], figures: str | None = None
) -> list[PaperClaim]:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not an empty folder; choose another --out")
    claims, sections = [], []
    for number, make in enumerate(_FIGURES, 1):
        result = make(_QUICK_SHARE if quick else 1.0)
        name = f"{number}-{make.__name__.replace('_', '-')}"
        write_csv(folder / f"{name}.csv", result.columns, result.rows)
        figure = draw(result.chart)
        figure.save(folder / f"{name}.png", dpi=200)
        if figures:
            figure.save(folder / FOLDER / f"{name}.{figures}")
            write_csv(folder / FOLDER / f"{name}.csv", result.columns, result.rows)
        claims += result.claims
        picture = page.picture(
            (folder / f"{name}.png").read_bytes(), "png", result.chart.caption, figure.get_figwidth()
        )
        sections += [page.element("h2", f"{number}. {result.title}"), picture, page.link(f"{name}.csv")]
        on_figure(name)
    rows = [claim.cells() for claim in claims]
    write_csv(folder / "claims.csv", _HEADINGS, rows)
    banner = page.banner(f"All figures are {ORIGIN}." + " Quick run: a twentieth of the trials." * quick)
    with replacing(folder / "index.html") as file:
        file.write(page.page("Lee and Zhang, reproduced", [banner, page.table(_HEADINGS, rows), *sections]))
    return claims
