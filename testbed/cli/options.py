"""What several commands share."""

import logging
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from testbed.config import Config

STATUS_WAIT_S = 3.0
_BAR_WIDTH = 40

PATH = click.Path(path_type=Path)

config_option = click.option(
    "--config", "config_path", type=PATH, help="Config file. Default: $TESTBED_CONFIG, then configs/lab.toml."
)
id_option = click.option("--id", "et", type=int, required=True, help="The ET's id in the config.")
mode_option = click.option(
    "--mode",
    type=click.Choice(["mock", "emulated", "hardware"], case_sensitive=False),
    help="Use this mode in place of the config's.",
)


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
        import contextlib
        import sys

        from testbed.files.text import printable

        with contextlib.suppress(OSError, ValueError):  # a closed terminal must not break a clean-up
            print(printable(self.format(record)), file=sys.stderr, flush=True)


def start_logging(daemon: bool = False) -> None:
    handler = _Lines()
    handler.setFormatter(
        logging.Formatter("%(asctime)s %(levelname)s %(message)s" if daemon else "warning: %(message)s")
    )
    logger = logging.getLogger("testbed")
    logger.handlers = [handler]
    logger.setLevel(logging.INFO if daemon else logging.WARNING)


def start(config_path: Path | None, mode: str | None, lenient: bool = False) -> "Config":
    """The beginning of every command that is not a daemon."""
    from testbed.config import load_config
    from testbed.signals import interrupt_once

    start_logging()
    interrupt_once()
    return load_config(config_path, mode, lenient=lenient)


def say(text: str) -> None:
    from testbed.files.text import printable

    click.echo(printable(text))


def say_mode(config: "Config", mode: str | None = None) -> None:
    from testbed.report.summary import mode_label

    say(f"{config.path}: {mode_label(mode or config.bench.mode)}")


def bar(share: float) -> str:
    return ("#" * round(_BAR_WIDTH * share)).ljust(_BAR_WIDTH, ".")
