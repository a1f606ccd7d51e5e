"""Commands that show the power as it changes."""

import contextlib
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from testbed.cli.options import (
    STATUS_WAIT_S,
    Number,
    bar,
    config_option,
    id_option,
    mode_option,
    say,
    say_mode,
    start,
)
from testbed.errors import DeviceError

if TYPE_CHECKING:
    from testbed.config import Config
    from testbed.meters.reading import Reading

_BAR_SPAN_DB = 30.0

_seconds_option = click.option("--seconds", type=Number(0), default=math.inf, help="Stop after this long.")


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
            answer = connection.peek(STATUS_WAIT_S + config.er.section.averages * config.er.driver.timeout_s)
            if answer.reading is None:
                raise DeviceError(answer.problem)
            return answer.reading

        say_mode(config, connection.status(STATUS_WAIT_S).terms.mode)
        return _show_live(peek, seconds)


@click.command("set")
@id_option
@click.option("--phase", type=Number(-3600, 3600), default=0.0, help="In degrees. Default: 0.")
@config_option
@mode_option
@_seconds_option
def set_phase(et: int, phase: float, config_path: Path | None, mode: str | None, seconds: float) -> None:
    """Hold one ET's carrier at a phase until Ctrl-C."""
    _hold(start(config_path, mode), "set", {et: phase}, seconds)


def _hold(config: "Config", purpose: str, phases_deg: dict[int, float], seconds: float) -> None:
    from testbed.bench.session import Session

    say_mode(config)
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
            line = f"{bar(1 - below_peak_db / _BAR_SPAN_DB)}  {describe(reading)}  peak {describe(peak)}"
            click.echo(f"\r{line}\x1b[K" if live else line, nl=not live)
            if time.monotonic() >= deadline:
                break
            time.sleep(min(0.1 if live else 0.5, seconds))
    if live:
        click.echo()


COMMANDS = [monitor, set_phase]
