"""Daemons that one of our processes starts, and that end when it does, however it ends."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import testbed
from testbed.config import Config

_STOP_S = 10.0


class Child:
    def __init__(self, name: str, config: Config, *arguments: str) -> None:
        self.name = name
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        # -P, and our own location: a folder named testbed in the working directory must not stand in for us.
        search_path = [str(Path(testbed.__file__).parent.parent), *filter(None, [os.environ.get("PYTHONPATH")])]
        options = ("--config", str(config.path), "--mode", config.bench.mode, "--until-stdin-closes")
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "testbed", *arguments, *options],
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=self._log,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(search_path)},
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
        size = os.fstat(self._log.fileno()).st_size
        lines = os.pread(self._log.fileno(), 2000, max(0, size - 2000)).decode(errors="replace").splitlines()
        return f"{self.name} did not start: {lines[-1].removeprefix('error: ') if lines else 'it gave no reason'}"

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
