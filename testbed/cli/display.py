"""What the commands show: tables, figures and the progress bar."""

import time
from collections.abc import Iterable, Sequence
from datetime import timedelta

import click
from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from testbed.bench.session import Session
from testbed.campaign.plan import Plan
from testbed.campaign.progress import Progress
from testbed.cli.options import say
from testbed.config.schema import Config, Point
from testbed.devices.meters.reading import Reading, describe
from testbed.files.text import printable
from testbed.modes import backend_for
from testbed.protocols.receivers import HUB
from testbed.report.tables.brief import er_by_er, explanation, number_by_number, point_by_point
from testbed.report.tables.summary import Columns, PointSummary, by_experiment, filled, mode_label
from testbed.results.quantities import SlotRecord
from testbed.results.reader import Reader

_LOG_LINE_EVERY_S = 10.0
_UPDATE_EVERY_S = 0.1
_WIDTH_OF_A_FILE = 200
_MOST_RECORDED_LINES = 40  # of an experiment, unless its first number alone has more

figures_option = click.option(
    "--figures",
    type=click.Choice(["svg", "pdf", "png"], case_sensitive=False),
    help="Also write each figure in this format to figures/, with its numbers as CSV.",
)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], left_columns: int = 2) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        left = index < left_columns
        table.add_column(Text(heading), justify="left" if left else "right", no_wrap=not left, overflow="fold")
    for row in rows:
        table.add_row(*_texts(row))
    _console().print(table)


def print_summary(reader: Reader, points: Sequence[PointSummary]) -> None:
    experiments = by_experiment(points)
    if reader.has_further_ers:  # their columns together would not fit a terminal
        for experiment, own in experiments.items():
            _print_in_line([point_by_point(reader, own)])
            headings, rows = filled(er_by_er(own)[1:])
            if rows:
                print_table([experiment, *headings[1:]], rows, left_columns=4)
    else:
        _print_in_line([point_by_point(reader, own) for own in experiments.values()])
    for experiment, own in experiments.items():
        _print_recorded(experiment, number_by_number(reader, own))
    say(explanation(reader))


def _print_recorded(experiment: str, tables: Sequence[Columns]) -> None:
    if not tables:
        return
    lines_of_each = 1 + max(len(names) for (_, names), *_ in tables)
    most = max(1, _MOST_RECORDED_LINES // lines_of_each)
    say(f"Recorded in {experiment}:")
    _print_in_line(tables[:most])
    rest = []
    for (title, _), _, (_, nevers), _ in tables[most:]:
        rest.append(f"{title} [never in some trials]" if any(nevers) else title)
    if rest:
        say(f"The report also has: {', '.join(rest)}.")


def _print_in_line(experiments: Sequence[Columns]) -> None:
    """Each experiment under its own headings, with all their columns in line."""
    used = [index for index in range(len(experiments[0])) if any(any(own[index][1]) for own in experiments)]
    table = Table(box=None, show_header=False, pad_edge=False, collapse_padding=True)
    table.add_column(overflow="fold")
    for _ in used[1:]:
        table.add_column(justify="right", overflow="fold")
    for columns in experiments:
        headings = [columns[index][0] if any(columns[index][1]) else "" for index in used]
        table.add_row(*_texts(headings), style="bold")
        for name, *cells in zip(*(columns[index][1] for index in used), strict=True):
            table.add_row(*_texts([f" {name}", *cells]))
    _console().print(table)


def _texts(cells: Iterable[object]) -> list[Text]:
    return [Text(printable(str(cell))) for cell in cells]


def _console() -> Console:
    return Console(width=None if Console().is_terminal else _WIDTH_OF_A_FILE)


def say_mode(config: Config, mode: str | None = None) -> None:
    say(f"{config.path}: {mode_label(mode or config.bench.mode)}")


def hold_bench(config: Config, purpose: str, roster: list[int], ers: Iterable[int] = (HUB,)) -> Session:
    say_mode(config)
    return Session(backend_for(config), purpose, roster, ers=ers)


def duration(seconds: float) -> str:
    return str(timedelta(seconds=round(min(seconds, 1e10))))


class ProgressBar(Progress):
    """A bar on a terminal, and a line now and then in a log."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self._console = Console(stderr=True)
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=None),
            progress.TextColumn("{task.fields[state]}", markup=False),
            console=self._console,
            transient=True,
            expand=True,
            refresh_per_second=5,
        )
        self._task = self._bar.add_task("starting", total=None, state="")
        self._update_at = 0.0

    def __enter__(self) -> "ProgressBar":
        if self._console.is_terminal:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def read(self, point: Point, latest: SlotRecord) -> None:
        super().read(point, latest)
        now = time.monotonic()
        if now < self._update_at:
            return
        eta = "-:--:--" if (eta_s := self.eta_s()) is None else duration(eta_s)
        served = [er for er in latest.ers if point.roles.get(er) == "served"] or list(latest.ers)
        least = min(served, key=lambda er: latest.ers[er].power_w or 0.0)
        own = latest.ers[least]
        power = describe(Reading(0.0, own.power_w, own.raw, own.flags))
        if len(latest.ers) > 1:
            power += f" at ER {least}"
        state = f"{self.trials_done}/{self._plan.trials} trials  ETA {eta}  {power}"
        if latest.stage == "scan" and point.conditions.scan:
            state += f"  place {latest.slot}/{point.conditions.scan.size}"
        place = printable(f"{point.experiment[:24]} {point.number}")
        if self._console.is_terminal:
            self._bar.update(self._task, description=place, total=1, completed=self.share(), state=state)
        else:
            self._console.out(f"{place}: {state}", highlight=False)
        self._update_at = now + (_UPDATE_EVERY_S if self._console.is_terminal else _LOG_LINE_EVERY_S)
