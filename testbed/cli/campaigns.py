"""Commands that run campaigns and report on them."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from testbed.cli.options import PATH, mode_option, say, start, start_logging
from testbed.errors import InputError, TestbedError

if TYPE_CHECKING:
    from testbed.campaign.plan import Plan
    from testbed.campaign.record import Record
    from testbed.campaign.runner import Engine

_MAX_ROWS_SHOWN = 60

_config_argument = click.argument("config_path", metavar="CONFIG", type=PATH, required=False)
_out_option = click.option("--out", type=PATH, help="Result folder. Default: results/NAME-DATE-TIME.")
_resume_option = click.option("--resume", is_flag=True, help="Finish the campaign in --out, or this config's latest.")


@click.command()
@_config_argument
@_out_option
@mode_option
@_resume_option
@click.option("--dry-run", is_flag=True, help="Check the config and show what would run.")
def run_campaign(config_path: Path | None, out: Path | None, mode: str | None, resume: bool, dry_run: bool) -> None:
    """Run a config's experiments on the bench.

    Uses the daemons if an ER answers. Otherwise, in mock and emulated mode, starts and stops them itself.
    """
    config = start(config_path, mode)
    from testbed.campaign.plan import Plan

    if dry_run:
        _show_plan(Plan(config))
    else:
        _run(Plan(config), out, resume, "bus")


@click.command()
@_config_argument
@_out_option
@_resume_option
@click.option("--slots/--no-slots", default=True, help="Whether to export slots.csv, which can be large.")
def simulate(config_path: Path | None, out: Path | None, resume: bool, slots: bool) -> None:
    """Run the same campaign on mock radios in one process."""
    config = start(config_path, "mock")
    from testbed.campaign.plan import Plan

    _run(Plan(config), out, resume, "simulate", slots)


@click.command()
@click.argument("folders", metavar="DIR...", type=PATH, nargs=-1, required=True)
@click.option(
    "--out", type=PATH, help="Where the overlay of several folders goes. Default: comparison.html in the first."
)
def report(folders: tuple[Path, ...], out: Path | None) -> None:
    """Rebuild reports and exports; overlay several result folders."""
    from testbed.api import write_outputs
    from testbed.campaign.record import Record
    from testbed.report.html import write_report

    start_logging()
    if out and out.suffix != ".html":
        raise InputError(f"{out}: --out names the page to write, and must end in .html")
    records = [Record(folder) for folder in folders]
    for record in records:
        write_outputs(record)
        _show_results(record)
    if len(records) > 1 or out:
        out = out or records[0].folder / "comparison.html"
        write_report(records, out)
        say(f"Overlay: {out}")


@click.command()
@click.option("--quick", is_flag=True, help="A twentieth of the paper's trials.")
@click.option("--out", type=PATH, help="Folder for the figures. Default: results/paper-DATE-TIME.")
def reproduce(quick: bool, out: Path | None) -> None:
    """Simulate the paper's six figures; check its claims."""
    from testbed.campaign.folder import dated
    from testbed.cli.display import print_table
    from testbed.report.paper import reproduce_paper

    folder = out or dated("paper")
    claims = reproduce_paper(folder, quick, on_figure=lambda name: say(f"{folder / name}.png"))
    print_table(["claim", "paper", "ours", "verdict"], [claim.cells() for claim in claims], left_columns=4)
    say(f"Index: {folder / 'index.html'}")


def _run(plan: "Plan", out: Path | None, resume: bool, engine: "Engine", slots_csv: bool = True) -> None:
    from testbed.api import run_and_report
    from testbed.campaign.folder import choose_folder
    from testbed.campaign.record import Record
    from testbed.cli.display import ProgressBar
    from testbed.report.summary import mode_label

    config = plan.config
    folder = choose_folder(config.path, out, resume)
    say(f"{config.path}: {plan.trials} trials, {len(config.ets)} ETs, {mode_label(config.bench.mode, engine)}")
    try:
        with ProgressBar(plan) as progress:
            run_and_report(plan, folder, engine, progress, slots_csv)
    except InputError:
        raise
    except (TestbedError, KeyboardInterrupt) as error:
        reason = str(error) or "interrupted"
        if (folder / "trials.csv").exists():
            _show_results(Record(folder))
            command = "simulate" if engine == "simulate" else f"run-campaign --mode {config.bench.mode}"
            reason += f"\nTo finish: testbed {command} {config.path} --out {folder} --resume"
        raise TestbedError(reason) from None
    _show_results(Record(folder))


def _show_results(record: "Record") -> None:
    from testbed.cli.display import print_table
    from testbed.report.summary import caveats, summarise, summary_table

    points = summarise(record)
    print_table(*summary_table(record, points[:_MAX_ROWS_SHOWN]))
    if len(points) > _MAX_ROWS_SHOWN:
        say(f"... and {len(points) - _MAX_ROWS_SHOWN} more points")
    for note in caveats(record, points):
        say(note)
    say(f"Results ({record.mode} mode): {record.folder / 'report.html'}")


def _show_plan(plan: "Plan") -> None:
    from testbed.cli.display import duration, print_table
    from testbed.report.summary import describe_point, mode_label

    config = plan.config
    slots = [plan.slots_per_trial(point) * point.settings.trials for point in config.points]
    seconds = [plan.seconds_per_trial(point) * point.settings.trials for point in config.points]
    rows = [
        (
            point.experiment,
            describe_point(point.parameters, point.swept),
            point.settings.trials,
            f"{count:,}",
            duration(time_s),
        )
        for point, count, time_s in zip(config.points[:_MAX_ROWS_SHOWN], slots, seconds, strict=False)
    ]
    say(f"{config.path}: {len(config.ets)} ETs, {mode_label(config.bench.mode)}")
    print_table(["experiment", "point", "trials", "slots", "time"], rows)
    say(
        f"Would run {len(config.points)} points, {plan.trials:,} trials and {sum(slots):,} slots "
        f"in an estimated {duration(sum(seconds))}. Nothing was started."
    )


COMMANDS = [run_campaign, simulate, report, reproduce]
