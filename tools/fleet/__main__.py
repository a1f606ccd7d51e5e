"""The two commands, and the two that the playbook calls back."""

import json
import sys
import tempfile
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from testbed.cli.options import PATH
from testbed.cli.streams import guarded_streams
from testbed.config import load_config
from testbed.errors import InputError, TestbedError
from testbed.files.text import with_home
from testbed.version import version
from tools.fleet import bench
from tools.fleet.bundle import lay_out
from tools.fleet.hosts import hosts_of, require_reachable_hub
from tools.fleet.node_files import HEADER, dropped_nodes, files_of, make_missing_keys
from tools.fleet.playbook import play
from tools.fleet.wheels import build_wheels

_PASSES_OPTIONS_ON = {"ignore_unknown_options": True, "help_option_names": ["-h", "--help"]}

config_argument = click.argument("path", metavar="CONFIG", type=PATH)
config_and_options = click.argument("arguments", metavar="CONFIG [ANSIBLE OPTIONS]", nargs=-1, required=True)
force_option = click.option("--force", is_flag=True, help="Go on if the ER cannot be asked whether a campaign runs.")


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except TestbedError as error:
            click.echo(f"error: {error}", err=True)
            ctx.exit(error.exit_status)


@click.group(cls=_Commands)
def main() -> None:
    pass


@main.command(context_settings=_PASSES_OPTIONS_ON)
@force_option
@click.option("--wait", "wait_s", default=60, show_default=True, help="Seconds for the daemons to become ready.")
@config_and_options
def deploy(force: bool, wait_s: int, arguments: tuple[str, ...]) -> None:
    """Installs this checkout and the config on each node's host, and starts the daemons.

    Other options go to ansible-playbook: -K asks for sudo's password, and --limit et1.local deploys to that host alone.
    """
    path, options = _split(arguments)
    config = load_config(path)
    hosts = hosts_of(config)
    require_reachable_hub(config, hosts)
    if len(hosts) > 1 and config.bench.mode != "hardware":
        raise InputError(
            f"{path}: the daemons of {config.bench.mode} mode share one simulated room, and so one machine; "
            'for several hosts set mode = "hardware"'
        )
    bench.require_free(config, hub_may_run=False, force=force)
    if made := make_missing_keys(config, hosts):
        click.echo(f"Made keys in {config.bus.keys} for: {', '.join(made)}")
    files = {host.name: files_of(host, config) for host in hosts}
    shared = {
        "testbed_ask": [sys.executable, "-P", "-m", "tools.fleet"],
        "testbed_config": str(path.absolute()),
        "testbed_force": force,
        "testbed_header": HEADER,
        "testbed_version": version(),
        "testbed_wait_s": wait_s,
    }
    with tempfile.TemporaryDirectory() as scratch:  # which only its owner can read, as it will hold keys
        folder = Path(scratch)
        wheels = build_wheels(folder / "wheels")
        variables = {
            host.name: host.variables() | shared | lay_out(host, files[host.name], wheels, folder / "hosts" / host.name)
            for host in hosts
        }
        if not play("deploy.yml", variables, folder, options):
            raise TestbedError("the deployment did not finish; mend the cause above, and run this again")
    for node in dropped_nodes(config):
        click.echo(
            f"{node.name} is no longer in the config, so the hub gets no key of it. If its machine has no other node, "
            f"remove its daemon there: sudo systemctl disable --now {node.unit}\n"
            f"Then delete {Path(config.bus.keys or '', node.role)}.public and .secret, which ends this message."
        )


@main.command(context_settings=_PASSES_OPTIONS_ON)
@click.option("--since", default="-7d", show_default=True, help="As for journalctl, such as -2h or 2026-12-20.")
@click.option("--out", type=PATH, help="A new folder. Default: results/logs-DATE-TIME.")
@config_and_options
def gather_logs(since: str, out: Path | None, arguments: tuple[str, ...]) -> None:
    """Fetches the log of every daemon, into a file for each. Its times are in UTC, like those of the results."""
    path, options = _split(arguments)
    hosts = hosts_of(load_config(path, lenient=True))
    out = out or Path("results", f"logs-{datetime.now():%Y%m%d-%H%M%S}")
    try:
        out.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"{out}: {error.strerror}; name a new folder with --out") from None
    shared = {"testbed_since": since, "testbed_out": str(out.absolute())}
    with tempfile.TemporaryDirectory() as scratch:
        is_whole = play("logs.yml", {host.name: host.variables() | shared for host in hosts}, Path(scratch), options)
    if any(out.iterdir()):
        click.echo(f"Logs: {out}")
    else:
        out.rmdir()
    if not is_whole:
        lacking = [node.name for host in hosts for node in host.nodes if not (out / f"{node.role}.log").exists()]
        raise TestbedError(f"there is no log of {', '.join(lacking)}")


@main.command(hidden=True)
@config_argument
@force_option
@click.option("--hub-may-run", is_flag=True)
def require_free(path: Path, force: bool, hub_may_run: bool) -> None:
    bench.require_free(load_config(path, lenient=True), hub_may_run, force)


@main.command(hidden=True)
@config_argument
@click.argument("deployed_version")
@click.argument("wait_s", type=float)
def wait_until_ready(path: Path, deployed_version: str, wait_s: float) -> None:
    """Reads, for each host, its name for itself and its nodes."""
    hostnames = {node["name"]: hostname for hostname, nodes in json.load(sys.stdin) for node in nodes}
    bench.wait_until_ready(load_config(path, lenient=True), deployed_version, hostnames, wait_s)


def _split(arguments: tuple[str, ...]) -> tuple[Path, list[str]]:
    """The config, and Ansible's options. Those may stand on either side of it."""
    config = next((argument for argument in arguments if argument.endswith(".toml")), arguments[0])
    return with_home(config), [argument for argument in arguments if argument != config]


with guarded_streams():
    main(prog_name="tools")
