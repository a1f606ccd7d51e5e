"""The `testbed` command. Each command imports what it needs when it runs, so that --help is instant."""

import io
import os
import sys
from typing import Any

import click

from testbed.cli import campaigns, daemons, health, live, measure, setup
from testbed.errors import TestbedError
from testbed.version import __version__


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        # Our arrays are tiny; a thread pool for each process would only cost memory and start-up time.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="replace")  # a terminal that cannot show ± is no reason to fail
        try:
            return super().invoke(ctx)
        except TestbedError as error:
            from testbed.files.text import printable

            click.echo(f"error: {printable(str(error))}", err=True)
            ctx.exit(error.exit_status)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="sdr-testbed")
def main() -> None:
    """Distributed wireless power transfer with ADALM-Plutos.

    Exit status: 0 done, 1 a failure at run time, 2 bad usage or config.
    """


for _module in (campaigns, daemons, health, live, measure, setup):
    for _command in _module.COMMANDS:
        main.add_command(_command)
