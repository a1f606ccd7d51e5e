"""Commands for working at the bench."""

import contextlib
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from testbed.cli.options import PATH, Number, config_option, mode_option, say, start
from testbed.errors import DeviceError, InputError, TestbedError

if TYPE_CHECKING:
    from testbed.config import Config
    from testbed.meters.reading import Reading

_ASK_S = 3.0
_BAR_WIDTH = 40
_BAR_SPAN_DB = 30.0

_id_option = click.option("--id", "et", type=int, required=True, help="The ET's id in the config.")
_seconds_option = click.option("--seconds", type=Number(0), default=math.inf, help="Stop after this long.")


@click.command()
@config_option
@mode_option
@click.option("--local", is_flag=True, help="Write to the radios directly, with no bus: for systemd's ExecStopPost.")
@click.option("--id", "ids", type=int, multiple=True, help="With --local: only this ET's radio.")
def off(config_path: Path | None, mode: str | None, local: bool, ids: tuple[int, ...]) -> None:
    """Silence every radio now, and stop whoever holds the bench."""
    config = start(config_path, mode)
    from testbed.bench.off import silence_bench, silence_directly
    from testbed.signals import ignore_stop_signals

    if ids and not local:
        raise InputError("--id goes with --local; over the bus, `off` always silences every radio")
    config.require_ets(ids)
    ignore_stop_signals()
    outcomes, trouble = (silence_directly(config, ids or config.ets), None) if local else silence_bench(config)
    if trouble:
        say(f"Not through the bus: {trouble}")
    for et, outcome in outcomes.items():
        say(f"ET {et}: {'silent' if outcome.silent else 'NOT CONFIRMED'} ({outcome.how})")
    if not all(outcome.silent for outcome in outcomes.values()):
        raise TestbedError(
            "not every radio is confirmed silent; run `testbed off --local` on its node, or cut its power"
        )


@click.command()
@config_option
@mode_option
def status(config_path: Path | None, mode: str | None) -> None:
    """Show which daemons are up, and who holds the bench."""
    config = start(config_path, mode)
    from testbed.bench.connection import Connection, daemon_command
    from testbed.bus.messages import Terms
    from testbed.cli.display import print_table
    from testbed.report.summary import mode_label

    with contextlib.closing(Connection(config, "status")) as connection:
        state = connection.status(_ASK_S)
    say(f"ER at {config.bus.address}, {mode_label(state.terms.mode)}, {state.terms.frequency_hz / 1e6:g} MHz")
    rows = [("ER", state.er.problem or "ready", state.er.host, state.er.device)]
    for et in sorted(config.ets.keys() | state.ets.keys()):
        if node := state.ets.get(et):
            rows.append(
                (f"ET {et}", node.problem or ("armed" if et in state.armed else "silent"), node.host, node.device)
            )
        else:
            rows.append((f"ET {et}", "missing", "", f"start it with: {daemon_command(config, 'et', '--id', et)}"))
    print_table(["node", "state", "host", "device"], rows, left_columns=4)
    say(f"Held by {state.holder}." if state.holder else "The bench is free.")
    if disagreement := state.terms.disagreement(Terms.of(config), "this machine"):
        raise TestbedError(disagreement)
    if unready := [node for node, condition, *_ in rows if condition not in ("ready", "armed", "silent")]:
        raise TestbedError(f"not ready: {', '.join(unready)}")


@click.command()
@config_option
@mode_option
def doctor(config_path: Path | None, mode: str | None) -> None:
    """Check libraries, bus, radios and meter; measure whether training can work.

    Transmits at the configured gains for a few seconds.
    """
    config = start(config_path, mode)
    from testbed.bench.doctor import examine

    _say_mode(config)
    failures = 0
    for finding in examine(config):
        colour = {"ok": "green", "warn": "yellow", "FAIL": "red"}[finding.verdict]
        click.secho(f"{finding.verdict:5}", fg=colour, nl=False)
        say(f"{finding.topic:13} {finding.text}" + (f"\n{'':19}{finding.fix}" if finding.fix else ""))
        failures += finding.verdict == "FAIL"
    if failures:
        raise TestbedError(f"{failures} check{'s' * (failures > 1)} failed")
    say("Training can work on this bench.")


@click.command()
@config_option
@mode_option
@click.option("--id", "ids", type=int, multiple=True, help="Hold the bench and turn this ET on. May be repeated.")
@_seconds_option
def monitor(config_path: Path | None, mode: str | None, ids: tuple[int, ...], seconds: float) -> None:
    """Show the power live, for aiming antennas.

    Without --id it only listens, so it can run beside a campaign or `testbed set`.
    """
    config = start(config_path, mode)
    if ids:
        return _hold(config, "monitor", dict.fromkeys(ids, 0.0), seconds)
    from testbed.bench.connection import Connection

    with contextlib.closing(Connection(config, "monitor")) as connection:

        def peek() -> "Reading":
            answer = connection.peek(_ASK_S + config.er.section.averages * config.er.driver.timeout_s)
            if answer.reading is None:
                raise DeviceError(answer.problem)
            return answer.reading

        _say_mode(config, connection.status(_ASK_S).terms.mode)
        return _show_live(peek, seconds)


@click.command("set")
@_id_option
@click.option("--phase", type=Number(-3600, 3600), default=0.0, help="In degrees. Default: 0.")
@config_option
@mode_option
@_seconds_option
def set_phase(et: int, phase: float, config_path: Path | None, mode: str | None, seconds: float) -> None:
    """Hold one ET's carrier at a phase until Ctrl-C."""
    _hold(start(config_path, mode), "set", {et: phase}, seconds)


@click.command()
@_id_option
@click.option("--against", type=int, multiple=True, help="An ET to hold at phase 0. Default: the lowest other id.")
@click.option("--steps", type=click.IntRange(4, 3600), default=24, show_default=True)
@click.option("--out", type=PATH, help="Folder for sweep.csv and sweep.png. Default: results/sweep-DATE-TIME.")
@config_option
@mode_option
def sweep(
    et: int, against: tuple[int, ...], steps: int, out: Path | None, config_path: Path | None, mode: str | None
) -> None:
    """Plot power against one ET's phase."""
    config = start(config_path, mode)
    from testbed.bench.measure import sweep_phase
    from testbed.bench.session import Session
    from testbed.campaign.folder import dated
    from testbed.meters.reading import describe
    from testbed.report.summary import mode_label
    from testbed.report.sweep import write_sweep
    from testbed.training.fit import fit_fringe

    others = list(against) or [other for other in config.ets if other != et][:1]
    if not others or et in others:
        raise InputError("a sweep needs another ET to interfere with")
    folder = out or dated("sweep")
    if (folder / "sweep.csv").exists() or (folder / "sweep.png").exists():
        raise InputError(f"{folder} already holds a sweep; choose another --out")
    _say_mode(config)
    with Session(config, "sweep", [et, *others]) as session:
        session.arm()
        points = sweep_phase(session, et, others, steps)
    levels = [reading.level for _, reading in points]
    for degrees, reading in points:
        say(f"{degrees:6.1f}°  {_bar(reading.level / max(levels) if max(levels) > 0 else 0)}  {describe(reading)}")
    peak = math.degrees(fit_fringe([math.radians(degrees) for degrees, _ in points], levels).phase) % 360
    title = f"ET {et} against ET {', '.join(map(str, others))}: fitted peak at {peak:.1f}°"
    write_sweep(folder, points, title, mode_label(config.bench.mode), session.state.quantity, session.state.unit)
    say(f"{title}\nPlot: {folder / 'sweep.png'}")


@click.command()
@click.option("--id", "et", type=int, help="The ET whose gain is stepped. Default: the lowest id.")
@click.option("--out", type=PATH, default="calibration.csv", show_default=True)
@click.option(
    "--reference-dbm",
    type=Number(-100, 60),
    help="True RF power at the meter from this ET at its gain_db. Without it the table is relative.",
)
@click.option("--span-db", type=Number(3, 89.75), default=40.0, show_default=True)
@click.option("--step-db", type=Number(0.25, 10), default=1.0, show_default=True)
@config_option
@mode_option
def calibrate(
    et: int | None,
    out: Path,
    reference_dbm: float | None,
    span_db: float,
    step_db: float,
    config_path: Path | None,
    mode: str | None,
) -> None:
    """Record a table from reading to power, by stepping one ET's gain."""
    config = start(config_path, mode)
    from testbed.bench.measure import step_gain
    from testbed.bench.session import Session
    from testbed.report.exports import write_csv

    if out.exists():
        raise InputError(f"{out} exists; choose another --out")
    if step_db % 0.25:
        raise InputError("--step-db must be a multiple of 0.25, the radio's own step")
    et = next(iter(config.ets)) if et is None else et
    _say_mode(config)
    with Session(config, "calibrate", [et]) as session:
        points = step_gain(session, et, span_db, step_db)
    names = [
        "volts" if session.state.unit == "V" else "raw",
        "relative_db" if reference_dbm is None else "rf_dbm",
        "mode",
    ]
    write_csv(out, names, [(raw, db + (reference_dbm or 0), config.bench.mode) for raw, db in points])
    say(f"Wrote {len(points)} rows to {out}. Name it as calibration_file in [er], in place of any detector.")


def _say_mode(config: "Config", mode: str | None = None) -> None:
    from testbed.report.summary import mode_label

    say(f"{config.path}: {mode_label(mode or config.bench.mode)}")


def _hold(config: "Config", purpose: str, phases_deg: dict[int, float], seconds: float) -> None:
    from testbed.bench.session import Session

    _say_mode(config)
    with Session(config, purpose, list(phases_deg)) as session:
        session.arm()
        session.only(phases_deg)
        say(", ".join(f"ET {et} is on at {degrees:g}°" for et, degrees in phases_deg.items()) + ". Ctrl-C stops.")
        _show_live(session.read, seconds)
    say("RF is off.")


def _show_live(read: Callable[[], "Reading"], seconds: float) -> None:
    from testbed.meters.reading import describe

    deadline, peak, live = time.monotonic() + seconds, None, sys.stdout.isatty()
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            reading = read()
            peak = reading if peak is None or reading.level > peak.level else peak
            below_peak_db = 10 * math.log10(peak.level / reading.level) if reading.level > 0 else _BAR_SPAN_DB
            line = f"{_bar(1 - below_peak_db / _BAR_SPAN_DB)}  {describe(reading)}  peak {describe(peak)}"
            click.echo(f"\r{line}\x1b[K" if live else line, nl=not live)
            if time.monotonic() >= deadline:
                break
            time.sleep(min(0.1 if live else 0.5, seconds))
    if live:
        click.echo()


def _bar(share: float) -> str:
    return ("#" * round(_BAR_WIDTH * share)).ljust(_BAR_WIDTH, ".")


COMMANDS = [off, status, doctor, monitor, set_phase, sweep, calibrate]
