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
from testbed.campaign.runner import Progress
from testbed.cli.options import say
from testbed.config.schema import Config, Point
from testbed.devices.meters.reading import Reading, describe
from testbed.files.text import printable
from testbed.modes import backend_for
from testbed.report.summary import mode_label
from testbed.trial.records import SlotRecord

_LOG_LINE_EVERY_S = 10.0
_UPDATE_EVERY_S = 0.1
_ETA_AFTER_S = 0.5  # the first slots say little about the pace
_WIDTH_OF_A_FILE = 200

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
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    Console(width=None if Console().is_terminal else _WIDTH_OF_A_FILE).print(table)


def say_mode(config: Config, mode: str | None = None) -> None:
    say(f"{config.path}: {mode_label(mode or config.bench.mode)}")


def hold_bench(config: Config, purpose: str, roster: list[int]) -> Session:
    say_mode(config)
    return Session(backend_for(config), purpose, roster)


def duration(seconds: float) -> str:
    return str(timedelta(seconds=round(min(seconds, 1e10))))


class ProgressBar(Progress):
    """A bar on a terminal, and a line now and then in a log. The ETA weighs trials by their slots."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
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
        self._weights = {id(point): plan.work_per_trial(point) for point in plan.config.points}
        self._total = sum(self._weights[id(point)] * point.settings.trials for point in plan.config.points)
        self._trials = self._work = self._work_at_start = self._within = 0
        self._began = self._update_at = 0.0

    def __enter__(self) -> "ProgressBar":
        if self._console.is_terminal:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._console.is_terminal:
            self._bar.stop()

    def began(self, trials_done: dict[int, int]) -> None:
        points = self._plan.config.points
        self._trials = sum(trials_done.values())
        self._work = self._work_at_start = sum(self._weights[id(points[i])] * n for i, n in trials_done.items())
        self._began = time.monotonic()

    def read(self, point: Point, latest: SlotRecord) -> None:
        now = time.monotonic()
        if now < self._update_at:
            return
        self._within = max(self._within, min(self._plan.work_until(point, latest), self._weights[id(point)]))
        work = self._work + self._within
        left_s = (now - self._began) * (self._total - work) / (work - self._work_at_start)
        eta = duration(left_s) if now - self._began > _ETA_AFTER_S else "-:--:--"
        power = describe(Reading(0.0, latest.power_w, latest.raw, latest.flags))
        state = f"{self._trials}/{self._plan.trials} trials  ETA {eta}  {power}"
        if latest.stage == "scan" and point.conditions.scan:
            state += f"  place {latest.slot}/{point.conditions.scan.size}"
        place = printable(f"{point.experiment[:24]} {point.number}")
        if self._console.is_terminal:
            self._bar.update(self._task, description=place, total=self._total, completed=work, state=state)
        else:
            self._console.out(f"{place}: {state}", highlight=False)
        self._update_at = now + (_UPDATE_EVERY_S if self._console.is_terminal else _LOG_LINE_EVERY_S)

    def trial_over(self, point: Point) -> None:
        self._trials, self._within = self._trials + 1, 0
        self._work += self._weights[id(point)]
