"""A throwaway bench of real processes on loopback, for the tests and the tools alike."""

import contextlib
import csv
import json
import os
import random
import signal
import socket
import sqlite3
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

T = TypeVar("T")
Process = subprocess.Popen[bytes]

TESTBED = (sys.executable, "-m", "testbed")


def free_port() -> int:
    """Below the kernel's own range, where no outgoing connection can take it while an ER is down."""
    while True:
        port = random.SystemRandom().randrange(12_000, 32_000)
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def wait_until(condition: Callable[[], T], what: str, limit_s: float = 60) -> T:
    deadline = time.monotonic() + limit_s
    while not (outcome := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {limit_s} s for {what}")
        time.sleep(0.01)
    return outcome


def _toml_value(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml_value(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml_value, value)) + "]"
    return json.dumps(value, ensure_ascii=False)


def to_toml(document: dict[str, Any]) -> str:
    lines = []
    for name, value in document.items():
        for table in value if isinstance(value, list) else [value]:
            lines.append(f"[[{name}]]" if isinstance(value, list) else f"[{name}]")
            lines += [f"{key} = {_toml_value(item)}" for key, item in table.items()]
    return "\n".join(lines) + "\n"


def read_csv(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def watched(url: str) -> dict[str, Any]:
    """What `testbed watch` says at this address, past any proxy."""
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}status.json", timeout=20) as answer:
        return dict(json.load(answer))


def memory_mb(pid: int, field: str = "VmRSS") -> float:
    """0 for a process that has ended."""
    with contextlib.suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith(field):
                return int(line.split()[1]) / 1024
    return 0.0


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Lab:
    """Every process that it starts has a name, and logs to NAME.log. Leaving the `with` block ends them all."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.port = free_port()
        self.config = folder / "bench.toml"
        self.out = folder / "out"
        self.processes: dict[str, Process] = {}
        self.environment = os.environ | {"TESTBED_CONFIG": str(self.config), "TMPDIR": str(folder)}
        self._started: list[Process] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._started:
            process.terminate()
            process.send_signal(signal.SIGCONT)
        for process in self._started:
            try:
                process.wait(15)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait(15)

    def write_config(self, name: str = "bench.toml", **sections: Any) -> Path:
        sections["bus"] = {"address": f"tcp://127.0.0.1:{self.port}"} | sections.get("bus", {})
        (self.folder / name).write_text(to_toml(sections), encoding="utf-8")
        return self.folder / name

    def start(self, name: str, *arguments: object, prefix: Sequence[str] = ()) -> Process:
        with (self.folder / f"{name}.log").open("ab") as log:
            command = [*prefix, *TESTBED, *map(str, arguments)]
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=self.folder, env=self.environment
            )
        self._started = [*(other for other in self._started if other.poll() is None), process]
        self.processes[name] = process
        return process

    def start_node(self, name: str, prefix: Sequence[str] = ()) -> Process:
        """`name` is er, emulate, runner, or et or er and an id."""
        if name == "runner":
            return self.start(name, "run-campaign", self.config, "--out", self.out, "--resume", prefix=prefix)
        if name[2:].isdigit():
            return self.start(name, name[:2], "--id", name[2:], prefix=prefix)
        return self.start(name, name, prefix=prefix)

    def start_daemons(self, ets: int, emulator: bool = False, ers: int = 1, seconds: Collection[int] = ()) -> None:
        """`seconds` are the ETs on second channels, which have no daemon of their own."""
        if emulator:
            self.start_node("emulate")
            self.wait_for_log("emulate", "ready")
        names = [f"et{et}" for et in range(1, ets + 1) if et not in seconds]
        further = [f"er{er}" for er in range(2, ers + 1)]
        for name in ("er", *names, *further):
            self.start_node(name)
        self.wait_for_log("er", "listening")
        for name in names:
            self.wait_for_log(name, "joined the ER")
            self.wait_for_log(name, "radio: ")
        for name in further:
            self.wait_for_log(name, "meter: ")

    def start_watch(self, *arguments: object) -> str:
        """Returns the address that it prints."""
        (self.folder / "watch.log").unlink(missing_ok=True)
        self.start("watch", "watch", *arguments, "--port", 0)
        self.wait_for_log("watch", " at http")
        return self.log("watch").split(" at ")[-1].split()[0]

    def run(self, *arguments: object, limit_s: float = 150) -> subprocess.CompletedProcess[str]:
        """Its `stdout` holds both streams."""
        return subprocess.run(
            [*TESTBED, *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=limit_s,
            cwd=self.folder,
            env=self.environment,
        )

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def wait_for_log(self, name: str, text: str, times: int = 1) -> None:
        try:
            wait_until(lambda: self.log(name).count(text) >= times, f"{text!r} from {name}")
        except TimeoutError as error:
            raise TimeoutError(f"{error}, which said:\n{self.log(name)}") from None

    def completed(self) -> int:
        """The trials that the campaign in `out` has committed so far."""
        try:
            with contextlib.closing(sqlite3.connect(f"file:{self.out}/results.sqlite?mode=ro", uri=True)) as database:
                return int(database.execute("SELECT count(*) FROM trials WHERE status = 'ok'").fetchone()[0])
        except sqlite3.OperationalError:
            return 0

    def differences_from_simulation(self) -> list[str]:
        """Checks `out` against the same campaign without a bus: every trial once, with the same outcome."""
        twin = self.folder / "simulated"
        simulation = self.run("simulate", self.config, "--out", twin, "--no-slots", limit_s=900)
        if simulation.returncode:
            return [simulation.stdout]

        def completed(folder: Path) -> list[tuple[str, ...]]:
            rows = read_csv(folder / "trials.csv")
            return [
                (row["experiment"], row["point"], row["trial"], row["slots"]) for row in rows if row["status"] == "ok"
            ]

        same = {
            "the completed trials": completed(self.out) == completed(twin),
            "the phases": read_csv(self.out / "phases.csv") == read_csv(twin / "phases.csv"),
        }
        for name in ("receivers.csv", "beams.csv"):
            if (twin / name).exists():
                same[f"the rows of {name}"] = read_csv(self.out / name) == read_csv(twin / name)
        return [f"{what} differ from the simulation's" for what, equal in same.items() if not equal]
