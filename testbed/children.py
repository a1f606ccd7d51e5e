"""Daemons that one of our processes starts, and that end when it does, however it ends."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING

import testbed

if TYPE_CHECKING:
    from testbed.config import Config

_STOP_S = 10.0


def python_command(module: str, *arguments: str) -> tuple[list[str], dict[str, str]]:
    """The command and the environment that run one of our modules."""
    # -P, and our own location: a folder named testbed in the working directory must not stand in for us.
    search_path = [str(Path(testbed.__file__).parent.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    return [sys.executable, "-P", "-m", module, *arguments], os.environ | {"PYTHONPATH": os.pathsep.join(search_path)}


class Child:
    def __init__(self, name: str, config: "Config", *arguments: str) -> None:
        self.name = name
        self._started_at = time.monotonic()
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        options = ("--config", str(config.path), "--mode", config.bench.mode, "--until-stdin-closes")
        command, environment = python_command("testbed", *arguments, *options)
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the parent, which stops its children in order
        )

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    @property
    def gave_up(self) -> bool:
        """It ended with an error of its own, as it would again."""
        return (self._process.poll() or 0) > 0

    def start_error(self) -> str:
        """Once it has ended, or has been waited for long enough."""
        if self.alive:
            return f"{self.name} did not start: it timed out after {time.monotonic() - self._started_at:.0f} s"
        size = self._log.seek(0, os.SEEK_END)
        self._log.seek(max(0, size - 2000))
        lines = self._log.read().decode(errors="replace").splitlines()
        reason = lines[-1].removeprefix("error: ") if lines else f"it ended with status {self._process.returncode}"
        return f"{self.name} did not start: {reason}"

    def ask_to_stop(self) -> None:
        if self._process.stdin:
            self._process.stdin.close()

    def stop(self) -> None:
        self.ask_to_stop()
        try:
            self._process.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait(_STOP_S)
        self._log.close()
