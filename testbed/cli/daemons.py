"""The long-lived commands."""

import pkgutil
from typing import Any

import click

from testbed.cli.options import id_option, with_config


def _serve(daemon: str, config: Any, **arguments: object) -> None:
    from testbed.modes import backend_for

    pkgutil.resolve_name(daemon)(backend_for(config), **arguments)


@click.command()
@with_config(daemon=True)
def er(config: Any, stop: object) -> None:
    _serve("testbed.er.daemon:serve_er", config, stop=stop)


@click.command()
@id_option
@with_config(daemon=True)
def et(config: Any, et: int, stop: object) -> None:
    _serve("testbed.et.daemon:serve_et", config, et=et, stop=stop)


@click.command()
@with_config(mode="emulated", daemon=True)
def emulate(config: Any, stop: object) -> None:
    _serve("testbed.sim.emulated.daemon:serve_emulator", config, stop=stop)
