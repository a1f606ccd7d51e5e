"""What several commands share."""

import functools
import logging
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from testbed.errors import InputError
from testbed.files.text import printable, with_home

STATUS_WAIT_S = 3.0
_BAR_WIDTH = 40
_MODES = click.Choice(["mock", "emulated", "hardware"], case_sensitive=False)

id_option = click.option("--id", "et", type=int, required=True, help="The ET's id in the config.")


class _UserPath(click.Path):
    """The shell leaves the ~ in --out=~/results."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return super().convert(with_home(value), param, ctx)


PATH = _UserPath(path_type=Path)


class Number(click.FloatRange):
    """A range that, unlike click's, refuses NaN."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number: float = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail("it must be a number", param, ctx)
        return number


class _Lines(logging.Handler):
    """Writes to standard error as it is at that moment, since a progress bar redirects it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(printable(self.format(record)), file=sys.stderr, flush=True)


def start_logging(daemon: bool = False) -> None:
    handler = _Lines()
    handler.setFormatter(
        logging.Formatter("%(asctime)s %(levelname)s %(message)s" if daemon else "warning: %(message)s")
    )
    logger = logging.getLogger("testbed")
    logger.handlers = [handler]
    logger.setLevel(logging.INFO if daemon else logging.WARNING)


def with_config(
    *, mode: str | None = None, daemon: bool = False, load: Callable[[Path | None, str | None], object] | None = None
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Gives a command its loaded `config`, and a daemon its `stop` flag. Without a fixed `mode` there is --mode."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @click.argument("argument", metavar="[CONFIG]", type=PATH, required=False)
        @click.option("--config", "option", type=PATH, help="Default: $TESTBED_CONFIG, then configs/lab.toml.")
        @click.option("--mode", type=_MODES, default=mode, hidden=bool(mode), help="In place of the config's mode.")
        @click.option("--until-stdin-closes", "child", is_flag=True, hidden=True)
        @functools.wraps(command)
        def run(argument: Path | None, option: Path | None, child: bool, **given: Any) -> None:
            from testbed import signals

            if daemon and sys.platform != "linux":
                raise InputError(
                    "the daemons need Linux: run them on a Linux machine and name it in [bus] address, "
                    "or use `testbed simulate`"
                )
            if daemon:  # before the slow imports, so that an early signal too exits with 0
                given["stop"] = signals.stop_flag(with_stdin=child)
                click.get_current_context().call_on_close(signals.ignore_stop_signals)
            else:
                signals.interrupt_once()
            from testbed.config import load_config

            start_logging(daemon)
            if argument and option and argument != option:
                raise click.UsageError(f"two configs are named: {argument} and {option}")
            if mode and given["mode"] != mode:
                raise click.UsageError(f"this command runs only in {mode} mode")
            command((load or load_config)(argument or option, given.pop("mode")), **given)

        return run

    return decorate


def say(text: str) -> None:
    click.echo(printable(text))


def bar(share: float) -> str:
    return ("#" * round(_BAR_WIDTH * share)).ljust(_BAR_WIDTH, ".")
