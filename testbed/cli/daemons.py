"""The long-lived commands."""

import pkgutil
from typing import Any

import click

from testbed.cli.options import id_option, with_config
from testbed.protocols.receivers import HUB


def _serve(daemon: str, config: Any, er: int = HUB, **arguments: object) -> None:
    from testbed.modes import backend_for

    pkgutil.resolve_name(daemon)(backend_for(config, er), **arguments)


@click.command()
@click.option("--id", "number", type=int, default=HUB, help="The ER's id in the config. Default: 1, the hub.")
@with_config(daemon=True)
def er(config: Any, number: int, stop: object) -> None:
    daemon = "testbed.er.daemon:serve_er" if number == HUB else "testbed.er.further_daemon:serve_further_er"
    _serve(daemon, config, number, stop=stop)


@click.command()
@id_option
@with_config(daemon=True)
def et(config: Any, et: int, stop: object) -> None:
    """It also runs any ET that has second_channel_of this one."""
    _serve("testbed.et.daemon:serve_et", config, et=et, stop=stop)


@click.command()
@with_config(mode="emulated", daemon=True)
def emulate(config: Any, stop: object) -> None:
    _serve("testbed.sim.emulated.daemon:serve_emulator", config, stop=stop)
