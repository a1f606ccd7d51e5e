"""The long-lived commands."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from testbed.cli.options import config_option, mode_option, start_logging

if TYPE_CHECKING:
    from testbed.config import Config
    from testbed.signals import StopFlag

_child_option = click.option("--until-stdin-closes", "child", is_flag=True, hidden=True)


def _serve(
    serve: Callable[["Config", "StopFlag"], None], config_path: Path | None, mode: str | None, child: bool
) -> None:
    from testbed.signals import ignore_stop_signals, stop_flag

    stop = stop_flag(with_stdin=child)  # before the slow imports, so that an early signal too exits with 0
    from testbed.config import load_config

    start_logging(daemon=True)
    try:
        serve(load_config(config_path, mode), stop)
    finally:
        ignore_stop_signals()


@click.command()
@config_option
@mode_option
@_child_option
def er(config_path: Path | None, mode: str | None, child: bool) -> None:
    """Run the energy receiver's daemon: the hub and the meter."""

    def serve(config: "Config", stop: "StopFlag") -> None:
        from testbed.nodes.er import serve_er

        serve_er(config, stop)

    _serve(serve, config_path, mode, child)


@click.command()
@click.option("--id", "et_id", type=int, required=True, help="This transmitter's id in the config.")
@config_option
@mode_option
@_child_option
def et(et_id: int, config_path: Path | None, mode: str | None, child: bool) -> None:
    """Run one energy transmitter's daemon."""

    def serve(config: "Config", stop: "StopFlag") -> None:
        from testbed.nodes.et import serve_et

        serve_et(config, et_id, stop)

    _serve(serve, config_path, mode, child)


@click.command()
@config_option
@click.option("--mode", type=click.Choice(["emulated"]), default="emulated", hidden=True)
@_child_option
def emulate(config_path: Path | None, mode: str, child: bool) -> None:
    """Run emulated Plutos that outlive the ER."""

    def serve(config: "Config", stop: "StopFlag") -> None:
        from testbed.nodes.emulator import serve_emulator

        serve_emulator(config, stop)

    _serve(serve, config_path, mode, child)


COMMANDS = [er, et, emulate]
