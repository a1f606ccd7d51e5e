"""A private network of test hosts on this machine. It needs root and iproute2."""

import ctypes
import os
import subprocess
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

SUBNET = "10.77.0"  # it exists only inside the namespaces made here
CANNOT_RUN_HERE = 77  # the exit status of a drill that this machine does not allow


def namespace(host: str) -> str:
    return f"testbed-{os.getpid()}-{host}"


def namespace_file(host: str) -> Path:
    return Path("/run/netns", namespace(host))


def inside(host: str) -> tuple[str, ...]:
    return "ip", "netns", "exec", namespace(host)


def run(*command: object, script: str | None = None, limit_s: float = 30) -> str:
    words = list(map(str, command))
    return subprocess.run(words, input=script, check=True, capture_output=True, text=True, timeout=limit_s).stdout


@contextmanager
def network(hosts: Sequence[str]) -> Iterator[dict[str, str]]:
    """Gives their addresses. Each host has a link to a bridge in a namespace of its own, with no way out."""
    addresses = {host: f"{SUBNET}.{number}" for number, host in enumerate(hosts, 1)}
    with ExitStack() as stack:
        for host in ("switch", *hosts):
            run("ip", "netns", "add", namespace(host))
            stack.callback(run, "ip", "netns", "delete", namespace(host))
        run(*inside("switch"), "ip", "link", "add", "name", "lab", "up", "type", "bridge")
        for host, address in addresses.items():
            link = f"link add {host} up master lab type veth peer name eth0 netns {namespace(host)}"
            run(*inside("switch"), "ip", *link.split())
            for setting in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
                run(*inside(host), "ip", *setting.split())
        yield addresses


def made_inside(host: str, make: Callable[[], T]) -> T:
    """For a server of this process that is to listen on that host's loopback."""

    def enter_and_make() -> T:
        with namespace_file(host).open() as file:
            if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), 0):
                raise OSError(ctypes.get_errno(), f"cannot enter the network of {host}")
        return make()

    with ThreadPoolExecutor(1) as thread:  # only this thread changes its network
        return thread.submit(enter_and_make).result(30)
