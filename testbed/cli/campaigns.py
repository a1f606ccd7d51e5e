"""Commands that run campaigns and report on them."""

import gc
import shlex
import subprocess
import sys
from functools import partial
from pathlib import Path

import click
from click.core import ParameterSource

from testbed.api.campaigns import load_report, run_and_report, write_outputs
from testbed.campaign.engines import OnTheBus, Simulated, require_configured_meters
from testbed.campaign.folder import chosen_folder, dated, has_database
from testbed.campaign.plan import Plan
from testbed.cli.display import ProgressBar, duration, figures_option, print_summary, print_table
from testbed.cli.options import PATH, say, start_logging, with_config
from testbed.config import Config, load_config
from testbed.errors import InputError, TestbedError
from testbed.report.tables.caveats import all_notes
from testbed.report.tables.summary import describe_point, mode_label, summarise
from testbed.results.reader import Reader

_MAX_ROWS_SHOWN = 60

_out_option = click.option("--out", type=PATH, help="Result folder. Default: results/NAME-DATE-TIME.")
_resume_option = click.option(
    "--resume", is_flag=True, help="Finish the campaign in --out, or this config's unfinished one."
)
_report_option = click.option(
    "--report/--no-report",
    default=True,
    envvar="TESTBED_REPORT",
    help="Whether to draw report.html, which is slow on a Pi. `testbed report` can do it later. "
    "TESTBED_REPORT=0 turns it off too.",
)


@click.command()
@with_config()
@_out_option
@_resume_option
@_report_option
@click.option("--dry-run", is_flag=True, help="Start nothing; show the points, slots, places and rough time.")
def run_campaign(config: Config, out: Path | None, resume: bool, report: bool, dry_run: bool) -> None:
    """Uses the daemons if an ER answers. Otherwise, in mock and emulated mode, starts and stops them itself."""

    if dry_run:
        plan = Plan(config)
        require_configured_meters(plan)
        _show_plan(plan)
    else:
        _run(Plan(config), out, resume, OnTheBus(), report)


@click.command()
@with_config(mode="mock", load=partial(load_config, has_bench=False))
@_out_option
@_resume_option
@_report_option
@click.option("--slots/--no-slots", default=True, help="Whether to export slots.csv, which can be large.")
@click.option(
    "--jobs",
    type=click.IntRange(1, 1024),
    help="Processes to use. Default: one for each core. The results are the same.",
)
@click.option(
    "--record",
    metavar="N",
    type=click.IntRange(0),
    help="Keep the readings of only each point's first N trials, which is much faster.",
)
def simulate(
    config: Config, out: Path | None, resume: bool, report: bool, slots: bool, jobs: int | None, record: int | None
) -> None:
    engine = Simulated(jobs, meanwhile=load_report if report else None)
    _run(Plan(config, recorded=record), out, resume, engine, report, slots)


@click.command()
@click.argument("folders", metavar="DIR...", type=PATH, nargs=-1, required=True)
@click.option(
    "--out",
    type=PATH,
    help="The page to write, so DIR may be read-only. An overlay's is the first DIR's comparison.html.",
)
@figures_option
def report(folders: tuple[Path, ...], out: Path | None, figures: str | None) -> None:
    """It may run beside the campaign."""
    from testbed.report.figure_files import write_figures
    from testbed.report.html.report import write_report

    start_logging()
    if out and out.suffix != ".html":
        raise InputError(f"{out}: --out names the page to write, and must end in .html")
    readers = [Reader(folder) for folder in folders]
    for reader in readers:
        try:
            write_outputs(reader)
            drawn = figures and write_figures([reader], reader.folder, figures)
        except TestbedError as error:
            if not out:
                raise
            say(f"Not rebuilt: {error}")
        else:
            _show_results(reader)
            if drawn:
                say(f"Figures: {drawn}")
    if len(readers) > 1 or out:
        out = out or readers[0].folder / "comparison.html"
        write_report(readers, out)
        say(f"Overlay: {out}")
        if figures and (drawn := write_figures(readers, out.parent, figures, overlay=out.stem)):
            say(f"Figures: {drawn}")


@click.command()
@click.option("--quick", is_flag=True, help="A twentieth of the paper's trials.")
@click.option("--out", type=PATH, help="Folder for the figures. Default: results/paper-DATE-TIME.")
@figures_option
def reproduce(quick: bool, out: Path | None, figures: str | None) -> None:
    """It writes each figure as PNG and CSV, and sets the paper's numbers beside ours."""
    from testbed.paper import reproduce_paper

    folder = out or dated("paper")
    claims = reproduce_paper(folder, quick, on_figure=lambda name: say(f"{folder / name}.png"), figures=figures)
    print_table(["claim", "paper", "ours", "verdict"], [claim.cells() for claim in claims], left_columns=4)
    say(f"Index: {folder / 'index.html'}")


def _run(
    plan: Plan, out: Path | None, resume: bool, engine: OnTheBus | Simulated, report: bool, slots_csv: bool = True
) -> None:
    with chosen_folder(plan.config.path, out, resume) as folder:
        _run_into(folder, plan, engine, report, slots_csv)


def _run_into(folder: Path, plan: Plan, engine: OnTheBus | Simulated, report: bool, slots_csv: bool) -> None:
    config = plan.config
    say(f"{config.path}: {plan.trials} trials, {len(config.ets)} ETs, {mode_label(config.bench.mode, engine.name)}")
    gc.freeze()  # a simulation makes millions of small objects, and each sweep for cycles would cover every module
    progress = ProgressBar(plan)
    try:
        with progress:
            run_and_report(plan, folder, engine, progress, slots_csv, report)
    except InputError:
        raise
    except (TestbedError, KeyboardInterrupt) as error:
        reason = str(error) or "interrupted"
        if progress.has_begun and has_database(folder):
            if (folder / "trials.csv").exists():
                _show_results(Reader(folder), report)
            reason += f"\nTo finish: {_command_to_finish(config, folder)}"
        raise TestbedError(reason) from None
    _show_results(Reader(folder), report)


def _command_to_finish(config: Config, folder: Path) -> str:
    context = click.get_current_context()
    given = context.params
    words = ["testbed", str(context.info_name)]
    if context.info_name == "run-campaign":
        words += ["--mode", config.bench.mode]
    words += [str(config.path), "--out", str(folder), "--resume"]
    for name in ("jobs", "record"):
        if given.get(name) is not None:
            words += [f"--{name}", str(given[name])]
    for name in ("slots", "report"):
        if given.get(name) is False and context.get_parameter_source(name) is ParameterSource.COMMANDLINE:
            words.append(f"--no-{name}")
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def _show_results(reader: Reader, report: bool = True) -> None:

    points = summarise(reader)
    print_summary(reader, points[:_MAX_ROWS_SHOWN])
    if len(points) > _MAX_ROWS_SHOWN:
        say(f"... and {len(points) - _MAX_ROWS_SHOWN} more points")
    for note in all_notes(reader, points):
        say(note)
    say(f"Results ({reader.mode} mode): {reader.folder / 'report.html' if report else reader.folder}")


def _show_plan(plan: Plan) -> None:

    config = plan.config
    slots = [plan.slots_per_trial(point) * point.settings.trials for point in config.points]
    seconds = [plan.seconds_per_trial(point) * point.settings.trials for point in config.points]
    rows = [
        (p.experiment, describe_point(p.parameters, p.swept), p.settings.trials, f"{count:,}", duration(time_s))
        for p, count, time_s in zip(config.points[:_MAX_ROWS_SHOWN], slots, seconds, strict=False)
    ]
    say(f"{config.path}: {len(config.ets)} ETs, {mode_label(config.bench.mode)}")
    print_table(["experiment", "point", "trials", "slots", "time"], rows)
    if places := sum(p.conditions.scan.size * p.settings.trials for p in config.points if p.conditions.scan):
        say(f"The scans read {places:,} places, which the time includes.")
    for caveat in plan.caveats:
        say(f"Warning: {caveat}.")
    say(
        f"Would run {len(config.points)} points, {plan.trials:,} trials and {sum(slots):,} slots "
        f"in an estimated {duration(sum(seconds))}. Nothing was started."
    )
