"""The command that serves the live page."""

import contextlib
import os
import re
import secrets
import socket
import sys
import threading
from pathlib import Path

import click

from testbed import signals
from testbed.cli.options import PATH, Number, say, start_logging
from testbed.config import load_config
from testbed.errors import InputError
from testbed.watch import server
from testbed.watch.status import Watch

_TOKEN = re.compile(r"[\w.~-]{1,200}", re.ASCII)
_DEFAULT_WAIT_S = 3600
_LONGEST_WAIT_S = 7 * 24 * 3600


@click.command()
@click.argument("folder", metavar="[DIR]", type=PATH, required=False)
@click.option("--port", type=click.IntRange(0, 65535), default=8050, show_default=True, help="0 takes a free one.")
@click.option("--host", default="127.0.0.1", show_default=True, help="Where to listen. Beyond loopback needs a token.")
@click.option("--token", envvar="TESTBED_TOKEN", help="Default: $TESTBED_TOKEN, or a random one if one is needed.")
@click.option("--allow-host", "names", metavar="NAME", multiple=True, help="A further name of this machine.")
@click.option("--config", type=PATH, help="Reach the ER as this config says. Default: as the campaign did.")
@click.option(
    "--wait",
    "wait_s",
    metavar="SECONDS",
    type=Number(0, _LONGEST_WAIT_S),
    default=_DEFAULT_WAIT_S,
    show_default=True,
    help="How long to wait for a campaign to begin. 0 does not wait.",
)
def watch(
    folder: Path | None,
    port: int,
    host: str,
    token: str | None,
    names: tuple[str, ...],
    config: Path | None,
    wait_s: float,
) -> None:
    """DIR defaults to the latest campaign in results/. It only reads, and runs until Ctrl-C."""
    signals.interrupt_once()
    start_logging()
    if token is not None and not _TOKEN.fullmatch(token):
        raise InputError("a token is 1 to 200 letters, digits or any of . _ ~ -")
    family, address = server.resolve(host, port)
    name = f"[{host}]" if ":" in host else host
    names += (host,)
    if not server.is_loopback(address[0]):
        token = token or secrets.token_urlsafe(16)
        names += (socket.gethostname(), f"{socket.gethostname()}.local")
        name = socket.gethostname() if address[0] in ("0.0.0.0", "::") else name
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.suppress(KeyboardInterrupt))
        live = Watch(folder, load_config(config, lenient=True) if config else None, wait_s)
        stack.callback(live.close)
        listener = stack.enter_context(server.listen(family, address))
        app = server.make_app(live.status, token, {name.lower().rstrip(".") for name in names})
        if live.campaign:
            live.campaign.bench.has_tried.wait(0.3)  # so that the first answer knows the RF, if the ER is there
        url = f"http://{name}:{listener.getsockname()[1]}/" + (f"?token={token}" if token else "")
        _yield_to_the_bench()
        say(f"Watching {live.place} at {url}")
        if not live.campaign:
            say(f"Waiting up to {wait_s:g} s for a campaign to begin there")
        server.serve(app, listener, live.check)


def _yield_to_the_bench() -> None:
    """Where they share a machine, a slot goes first. On Linux each thread has its own priority."""
    if sys.platform != "linux":  # no daemon runs here, and macOS would take a thread's id for some other process's
        return
    for thread in threading.enumerate():
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, thread.native_id or 0, 10)
