"""The `testbed` command. A command's module is imported only when it runs, so that --help is instant."""

import atexit
import copy
import errno
import gc
import os
import pkgutil
from typing import Any

import click

from testbed.cli.streams import guarded_streams
from testbed.errors import InputError, TestbedError
from testbed.files.text import printable
from testbed.version import version

COMMANDS = {
    "run-campaign": ("campaigns:run_campaign", "Run a config's experiments on the bench."),
    "simulate": ("campaigns:simulate", "Run the same campaign on mock radios, with no bus."),
    "report": ("campaigns:report", "Rebuild reports and exports; overlay several result folders."),
    "plot": ("plot:plot", "Draw one figure of a campaign's results, as you choose."),
    "reproduce": ("campaigns:reproduce", "Simulate the paper's six figures; check its claims."),
    "er": ("daemons:er", "Run an energy receiver's daemon: the hub, or a further ER."),
    "et": ("daemons:et", "Run one energy transmitter's daemon."),
    "emulate": ("daemons:emulate", "Run emulated radios that outlive the ER."),
    "off": ("off:off", "Silence every radio now, and stop whoever holds the bench."),
    "status": ("health:status", "Show which daemons are up, who holds the bench, and how far they are."),
    "watch": ("watch:watch", "Serve a live page of a running or finished campaign."),
    "doctor": ("health:doctor", "Find out whether training can work, and if not, why."),
    "monitor": ("live:monitor", "Show the power live, for aiming antennas."),
    "set": ("live:set_phase", "Hold one ET's carrier at a phase until Ctrl-C."),
    "sweep": ("measure:sweep", "Plot power against one ET's phase."),
    "sound": ("measure:sound", "Measure each ET's gain and phase; write a channel file."),
    "calibrate": ("measure:calibrate", "Record a calibration table by stepping one ET's gain."),
    "init": ("setup:init", "Write a starter config, by default to configs/lab.toml."),
    "schema": ("setup:schema", "Print the config's JSON Schema, with the keys of installed plug-ins."),
    "keys": ("setup:keys", "Make the CURVE keys that are missing."),
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        place, summary = COMMANDS[cmd_name]
        command: click.Command = copy.copy(pkgutil.resolve_name(f"testbed.cli.{place}"))
        command.help = f"{summary}\n\n{command.help or ''}"
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])

    def main(self, *arguments: Any, **options: Any) -> Any:
        with guarded_streams():
            return super().main(*arguments, **options)

    def invoke(self, ctx: click.Context) -> Any:
        # Our arrays are tiny; a thread pool for each process would only cost memory and start-up time.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        gc.set_threshold(20_000)  # or the search for cycles takes a twentieth of the time of our imports
        atexit.register(gc.freeze)  # the last search for cycles would take a sixth of a short command's time
        try:
            return super().invoke(ctx)
        except TestbedError as error:
            click.echo(f"error: {printable(str(error))}", err=True)
            ctx.exit(error.exit_status)
        except ModuleNotFoundError as error:
            remedy = "on an ET's host, tools/deploy installs only what `et` and `off` need"
            click.echo(f"error: this command needs the library {error.name}, which is missing; {remedy}", err=True)
            ctx.exit(TestbedError.exit_status)
        except OSError as error:
            if error.filename is None:
                raise
            click.echo(f"error: {printable(str(error.filename))}: {error.strerror}", err=True)
            ctx.exit(InputError.exit_status if error.errno == errno.ENAMETOOLONG else TestbedError.exit_status)


def _say_version(ctx: click.Context, _option: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        click.echo(f"sdr-testbed, version {version()}")
        ctx.exit()


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.option("--version", is_flag=True, expose_value=False, callback=_say_version, help="Show the version and exit.")
def main() -> None:
    """Distributed wireless power transfer with ADALM-Plutos.

    Exit status: 0 done, 1 a failure at run time, 2 bad usage or config.
    """
