"""Commands that show the power as it changes."""

import contextlib
import math
import sys
import time
from collections.abc import Callable

import click

from testbed.bench.connection import listen
from testbed.cli.display import hold_bench, say_mode
from testbed.cli.options import STATUS_WAIT_S, Number, bar, id_option, say, with_config
from testbed.config import Config
from testbed.devices.meters.reading import Reading, describe

_BAR_SPAN_DB = 30.0

_seconds_option = click.option("--seconds", type=Number(0), default=math.inf, help="Stop after this long.")


@click.command()
@with_config()
@click.option("--id", "ids", type=int, multiple=True, help="Hold the bench and turn this ET on. May be repeated.")
@_seconds_option
def monitor(config: Config, ids: tuple[int, ...], seconds: float) -> None:
    """Without --id it only listens, so it can run beside a campaign or `testbed set`."""
    if ids:
        return _hold(config, "monitor", dict.fromkeys(ids, 0.0), seconds)

    with contextlib.closing(listen(config, "monitor")) as connection:
        wait_s = STATUS_WAIT_S + config.er.section.averages * config.er.driver.timeout_s
        say_mode(config, connection.status(STATUS_WAIT_S).shared.mode)
        return _show_live(lambda: connection.read_power(wait_s), seconds)


@click.command("set")
@id_option
@click.option("--phase", type=Number(-3600, 3600), default=0.0, help="In degrees. Default: 0.")
@with_config()
@_seconds_option
def set_phase(config: Config, et: int, phase: float, seconds: float) -> None:
    _hold(config, "set", {et: phase}, seconds)


def _hold(config: Config, purpose: str, phases_deg: dict[int, float], seconds: float) -> None:
    with hold_bench(config, purpose, list(phases_deg)) as session:
        session.arm()
        session.only(phases_deg)
        say(", ".join(f"ET {et} is on at {degrees:g}°" for et, degrees in phases_deg.items()) + ". Ctrl-C stops.")
        _show_live(session.read, seconds)
    say("RF is off.")


def _show_live(read: Callable[[], Reading], seconds: float) -> None:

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
