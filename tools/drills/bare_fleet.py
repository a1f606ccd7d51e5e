"""A laptop with a clone of this checkout, and three bare hosts with an emulated meter or Pluto on their loopbacks."""

import os
import shutil
import signal
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from testbed.sim.emulated.iiod import IiodServer, LoopbackServer
from tests.support.faulty_bench import CHANNEL, FaultyBench
from tests.support.lab import to_toml
from tools.drills.bare_hosts import BareHost, booted, make_image
from tools.drills.namespaces import inside, made_inside, namespace, network, run

_CHECKOUT = Path(__file__).resolve().parents[2]
_PYTHON = "/usr/bin/python3"  # that of the hosts, so that one folder of wheels serves all
_HOSTS = ("er", "et1", "et2")


class CannotRunHereError(Exception):
    pass


@dataclass
class Laptop:
    """Its commands run in its clone, on the hosts' network."""

    clone: Path
    environment: dict[str, str]

    def start(self, *command: object) -> subprocess.Popen[str]:
        return subprocess.Popen(
            [*inside("laptop"), *map(str, command)],
            cwd=self.clone,
            env=self.environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self, *command: object) -> tuple[int, str]:
        """The exit status, and all that it printed."""
        process = self.start(*command)
        output = process.communicate(timeout=1200)[0]
        return process.returncode, output

    def commit(self) -> None:
        git = ("git", "-C", self.clone, "-c", "user.name=drill", "-c", "user.email=drill@localhost")
        run(*git, "add", "--all")
        run(*git, "commit", "--quiet", "--allow-empty", "--no-gpg-sign", "--message", "Change")


@dataclass
class Fleet:
    """`sections` is a config for it, in hardware mode, without experiments."""

    laptop: Laptop
    hosts: dict[str, BareHost]
    bench: FaultyBench
    sections: dict[str, Any]

    def write_config(self, name: str = "lab.toml", **more: Any) -> None:
        (self.laptop.clone / name).write_text(to_toml(self.sections | more))


@contextmanager
def bare_fleet(folder: Path) -> Iterator[Fleet]:
    with ExitStack() as stack:
        try:
            addresses = stack.enter_context(network((*_HOSTS, "laptop")))
        except (OSError, subprocess.CalledProcessError) as error:
            raise CannotRunHereError(f"cannot make network namespaces: {getattr(error, 'stderr', error)}") from None
        stack.callback(_end_all_on, "laptop")
        laptop = _laptop(folder)
        make_image(folder / "image", folder / "wheels", (folder / "ssh-key.pub").read_text())
        try:
            hosts = {name: stack.enter_context(booted(name, folder / "image")) for name in _HOSTS}
        except OSError as error:
            raise CannotRunHereError(f"cannot boot a container: {error}") from None
        bench = stack.enter_context(closing(FaultyBench(CHANNEL[:2], noise_db=0.02)))
        sections = bench.sections(host=f"pi@{addresses['er']}")
        sections["bus"] = {"address": f"tcp://{addresses['er']}:5555", "keys": "keys", "rejoin_s": 60}
        meter = partial(LoopbackServer, bench.meter.RequestHandlerClass, bench.meter.port)
        stack.enter_context(closing(made_inside("er", meter)))
        for table, server in zip(sections["et"], bench.servers, strict=True):
            host = f"et{table['id']}"
            table["host"] = f"pi@{addresses[host]}"
            stack.enter_context(closing(made_inside(host, partial(IiodServer, server.context, server.port))))
        yield Fleet(laptop, hosts, bench, sections)


def _laptop(folder: Path) -> Laptop:
    clone = folder / "clone"
    for name in run("git", "-C", _CHECKOUT, "ls-files", "--cached", "--others", "--exclude-standard").splitlines():
        if (_CHECKOUT / name).is_file():
            (clone / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(_CHECKOUT / name, clone / name)
    run("git", "init", "--quiet", clone)
    run(_PYTHON, "-m", "venv", clone / ".venv", limit_s=120)
    download = (clone / ".venv/bin/pip", "download", "--dest", folder / "wheels")
    run(*download, f"{clone}[deploy]", "editables", limit_s=900)
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / "ssh-key")
    (folder / "ssh-config").write_text(f"IdentityFile {folder}/ssh-key\nUserKnownHostsFile {folder}/known-hosts\n")
    environment = {
        "PATH": f"{clone}/.venv/bin:/usr/sbin:/usr/bin",
        "HOME": str(folder),
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_NO_INDEX": "1",
        "PIP_FIND_LINKS": str(folder / "wheels"),
        "ANSIBLE_SSH_COMMON_ARGS": f"-F {folder}/ssh-config",
    }
    laptop = Laptop(clone, environment)
    laptop.commit()
    return laptop


def _end_all_on(host: str) -> None:
    """All there are ours, such as ssh's connections, which outlive Ansible by some seconds."""
    for pid in run("ip", "netns", "pids", namespace(host)).split():
        with suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)
