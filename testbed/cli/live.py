"""Commands that show the power as it changes."""

import contextlib
import math
import shutil
import sys
import time
from collections.abc import Callable, Sequence

import click

from testbed.bench.connection import listen
from testbed.cli.display import hold_bench, say_mode
from testbed.cli.options import STATUS_WAIT_S, Number, bar, id_option, say, with_config
from testbed.cli.streams import output_is_lost
from testbed.config import Config
from testbed.devices.meters.reading import Reading, describe
from testbed.protocols.receivers import HUB
from testbed.trial.link import Readings

_BAR_SPAN_DB = 30.0

_seconds_option = click.option("--seconds", type=Number(0), default=math.inf, help="Stop after this long.")


@click.command()
@with_config()
@click.option("--id", "ids", type=int, multiple=True, help="Hold the bench and turn this ET on.")
@click.option("--er", "ers", type=int, multiple=True, help="Show only this ER. Default: all.")
@_seconds_option
def monitor(config: Config, ids: tuple[int, ...], ers: tuple[int, ...], seconds: float) -> None:
    """Without --id it only listens, so it can run beside a campaign or `testbed set`."""
    shown = sorted(set(ers or config.ers))
    config.require_ers(shown)
    if ids:
        return _hold(config, "monitor", dict.fromkeys(ids, 0.0), shown, seconds)

    with contextlib.closing(listen(config, "monitor")) as connection:
        reading_s = max(er.section.averages * er.driver.timeout_s for er in config.ers.values())
        lost_s = 2 * config.bus.lease_s if len(config.ers) > 1 else 0.0  # until the hub gives a further ER up
        say_mode(config, connection.status(STATUS_WAIT_S).shared.mode)
        return _show_live(config, lambda: connection.read_power(STATUS_WAIT_S + reading_s + lost_s), shown, seconds)


@click.command("set")
@id_option
@click.option("--phase", type=Number(-3600, 3600), default=0.0, help="In degrees. Default: 0.")
@with_config()
@_seconds_option
def set_phase(config: Config, et: int, phase: float, seconds: float) -> None:
    _hold(config, "set", {et: phase}, [HUB], seconds)


def _hold(config: Config, purpose: str, phases_deg: dict[int, float], ers: Sequence[int], seconds: float) -> None:
    with hold_bench(config, purpose, list(phases_deg), ers) as session:
        session.arm()
        session.only(phases_deg)
        say(", ".join(f"ET {et} is on at {degrees:g}°" for et, degrees in phases_deg.items()) + ". Ctrl-C stops.")
        _show_live(config, session.read_all, ers, seconds)
    say("RF is off.")


def _show_live(config: Config, read: Callable[[], Readings], ers: Sequence[int], seconds: float) -> None:
    """A line for each ER. A terminal's lines are drawn over the last ones."""
    deadline = time.monotonic() + seconds
    live = sys.stdout.isatty()
    peaks: Readings = {}
    back_up = ""
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            readings = read()
            for er, reading in readings.items():
                if er not in peaks or reading.level > peaks[er].level:
                    peaks[er] = reading
            lines = [_line(readings[er], peaks[er]) if er in readings else "no reading" for er in ers]
            if len(config.ers) > 1:
                lines = [f"ER {er:<2} {line}" for er, line in zip(ers, lines, strict=True)]
            if live:
                click.echo(back_up + "\n".join(f"\r{_unwrapped(line)}\x1b[K" for line in lines), nl=False)
                back_up = "\x1b[A" * (len(lines) - 1)
            else:
                click.echo("\n".join(lines))
            is_forgotten = seconds == math.inf and output_is_lost()  # nobody is left to press Ctrl-C
            if time.monotonic() >= deadline or is_forgotten:
                break
            time.sleep(min(0.1 if live else 0.5, seconds))
    if live:
        click.echo()


def _line(reading: Reading, peak: Reading) -> str:
    is_heard = reading.level > 0 and not reading.below_floor
    below_peak_db = 10 * math.log10(peak.level / reading.level) if is_heard else _BAR_SPAN_DB
    return f"{bar(1 - below_peak_db / _BAR_SPAN_DB)}  {describe(reading)}  peak {describe(peak)}"


def _unwrapped(line: str) -> str:
    """A line that wrapped could not be drawn over."""
    return line[: shutil.get_terminal_size().columns - 1]
