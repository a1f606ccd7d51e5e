"""The playbook's two questions to the bench, which it asks from this machine over the bus."""

import time
from collections.abc import Mapping
from contextlib import closing

from testbed import presence
from testbed.bench.connection import er_is_listening, listen
from testbed.bus import messages as m
from testbed.config.schema import Config
from testbed.errors import RefusedError, TestbedError
from testbed.protocols.receivers import HUB

_ANSWER_S = 5.0
_POLL_S = 0.5


def require_free(config: Config, hub_may_run: bool, force: bool) -> None:
    """`hub_may_run` is what systemd says. `force` excuses a hub that cannot be asked, never a bench that is held."""
    if hub_may_run or er_is_listening(config):
        _require_no_holder(config, force)
    if presence.present("operator", config.address.to_connect):
        raise RefusedError("a campaign or a bench tool on this machine is waiting for the bench; stop it with Ctrl-C")


def _require_no_holder(config: Config, force: bool) -> None:
    try:
        state = _state(config)
    except TestbedError as error:
        if force:
            return
        raise RefusedError(
            f"daemons are running, but their ER cannot be asked whether a campaign is: {error}. "
            "If you know that none is, deploy with --force"
        ) from None
    if state.holder:
        raise RefusedError(f"the bench is held by {state.holder}; wait for it, or stop it with `testbed off`")


def wait_until_ready(config: Config, version: str, hostnames: Mapping[str, str], wait_s: float) -> None:
    """`hostnames` has the nodes to wait for, each with what its machine calls itself."""
    deadline = time.monotonic() + wait_s
    while faults := _faults(config, version, hostnames):
        if time.monotonic() > deadline:
            raise TestbedError("; ".join(faults))
        time.sleep(_POLL_S)


def _state(config: Config) -> m.State:
    if not er_is_listening(config):
        raise TestbedError(f"nothing answers at {config.bus.address}")
    with closing(listen(config, "deploy")) as connection:
        return connection.status(_ANSWER_S)


def _faults(config: Config, version: str, hostnames: Mapping[str, str]) -> list[str]:
    try:
        state = _state(config)
    except TestbedError as error:
        return [str(error)]
    nodes = {"ER" if er == HUB else f"ER {er}": each.node for er, each in state.ers.items()}
    nodes |= {f"ET {et}": node for et, node in state.ets.items()}
    faults = []
    for name, hostname in hostnames.items():
        node = nodes.get(name)
        if node is None:
            faults.append(f"{name} has not joined")
        elif node.host != hostname or node.version != version:
            faults.append(f"another daemon is {name}: version {node.version} on {node.host}; stop it")
        elif node.problem:
            faults.append(f"{name} is not ready: {node.problem}")
    return faults
