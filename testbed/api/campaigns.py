"""Running campaigns, and reading their results."""

import importlib
import logging
import os
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from testbed.campaign.database import FILE_NAME
from testbed.campaign.engines import OnTheBus, Simulated
from testbed.campaign.folder import choose_folder
from testbed.campaign.plan import Plan
from testbed.campaign.progress import Progress
from testbed.campaign.reader import Reader, Rows
from testbed.campaign.runner import run_plan
from testbed.config import load_config
from testbed.config.load import ConfigSource
from testbed.errors import InputError, TestbedError
from testbed.report.exports import write_exports

log = logging.getLogger(__name__)

StrPath = str | os.PathLike[str]


class Results:
    """A result folder. `trials`, `phases`, `slots` and `scan` yield the rows of its CSV files as dicts."""

    def __init__(self, folder: StrPath) -> None:
        self._reader = Reader(_path(folder, "folder"))
        self.folder: Path = self._reader.folder
        self.mode: str = self._reader.mode
        self.config: dict[str, Any] = self._reader.config
        self.notes: dict[str, Any] = self._reader.notes

    def __repr__(self) -> str:
        return f"<Results in {self.folder}: {self.mode} mode, {' of '.join(map(str, self._reader.progress()))} trials>"

    def trials(self) -> Iterator[dict[str, Any]]:
        return _as_dicts(self._reader.trial_rows())

    def phases(self) -> Iterator[dict[str, Any]]:
        return _as_dicts(self._reader.phase_rows())

    def slots(self, *, unfinished: bool = False) -> Iterator[dict[str, Any]]:
        return _as_dicts(self._reader.slot_rows(unfinished))

    def scan(self) -> Iterator[dict[str, Any]]:
        return _as_dicts(self._reader.scan_rows())


def run_campaign(
    config: ConfigSource, *, out: StrPath | None = None, mode: str | None = None, resume: bool = False
) -> Results:
    """As `testbed run-campaign`. Raises TestbedError unless every trial completes."""
    return _run(Plan(load_config(config, mode)), out, resume, OnTheBus())


def simulate(
    config: ConfigSource,
    *,
    out: StrPath | None = None,
    resume: bool = False,
    jobs: int | None = None,
    executor: Executor | None = None,
) -> Results:
    """As `testbed simulate`. With an `executor`, which is left running, `jobs` says how many workers it has."""
    if jobs is not None and (type(jobs) is not int or jobs < 1):
        raise InputError(f"jobs must be a whole number, at least 1, not {jobs!r:.60}")
    if executor is not None and not isinstance(executor, Executor):
        hint = "; for Dask, pass client.get_executor()" * hasattr(executor, "get_executor")
        raise InputError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}{hint}")
    return _run(Plan(load_config(config, "mock")), out, resume, Simulated(jobs, executor, load_report))


def load_results(folder: StrPath) -> Results:
    return Results(folder)


def run_and_report(
    plan: Plan,
    folder: Path,
    engine: OnTheBus | Simulated,
    progress: Progress,
    slots_csv: bool = True,
    page: bool = True,
) -> None:
    """Whatever ends the campaign, the exports and the report then show what was completed."""
    try:
        run_plan(plan, folder, engine, progress)
    except InputError:
        raise
    except (TestbedError, KeyboardInterrupt):
        if (folder / FILE_NAME).exists():
            try:
                write_outputs(Reader(folder), slots_csv, page)
            except TestbedError as error:
                log.warning("%s", error)
        raise
    write_outputs(Reader(folder), slots_csv, page)


def load_report() -> None:
    """Ahead of time: its libraries take half a second to import."""
    for module in ("scipy.special", "testbed.report.html"):
        importlib.import_module(module)


def write_outputs(reader: Reader, slots_csv: bool = True, page: bool = True) -> None:
    write_exports(reader, slots_csv)
    if page:
        from testbed.report.html import write_report

        write_report([reader], reader.folder / "report.html")
    else:  # an earlier run's would no longer agree with the exports
        (reader.folder / "report.html").unlink(missing_ok=True)


def _run(plan: Plan, out: StrPath | None, resume: bool, engine: OnTheBus | Simulated) -> Results:
    folder = choose_folder(plan.config.path, None if out is None else _path(out, "out"), bool(resume))
    run_and_report(plan, folder, engine, Progress(plan))
    return Results(folder)


def _path(value: object, name: str) -> Path:
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        raise InputError(f"{name} must be the path of a folder, not {value!r:.60}")
    return Path(os.fsdecode(value))


def _as_dicts(table: Rows) -> Iterator[dict[str, Any]]:
    names, rows = table
    return (dict(zip(names, row, strict=True)) for row in rows)
