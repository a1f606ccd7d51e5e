"""The public Python API. `testbed` exports it; docs/extending.md describes it."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from testbed.bench.session import Session
from testbed.campaign.database import FILE_NAME
from testbed.campaign.folder import choose_folder
from testbed.campaign.plan import Plan
from testbed.campaign.reader import Reader, Rows
from testbed.campaign.runner import Engine, Progress, run_plan
from testbed.config import load_config
from testbed.devices.meters.reading import Reading
from testbed.errors import InputError, TestbedError
from testbed.modes import backend_for
from testbed.report.exports import write_exports

log = logging.getLogger(__name__)

StrPath = str | os.PathLike[str]


class Bench:
    """A bench that `connect` holds, with every ET muted at first."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self.ets: tuple[int, ...] = tuple(session.roster)
        self.mode: str = session.config.bench.mode

    def set_phases(self, phases_deg: Mapping[int, float | None]) -> None:
        """Each ET named transmits at its phase, or mutes for None. The others stay as they are."""
        self._session.set_phases(phases_deg)

    def read(self) -> Reading:
        """Waits the settle time, then reads the meter."""
        return self._session.read()


class Results:
    """A result folder. `trials`, `phases` and `slots` yield the rows of its CSV files as dicts."""

    def __init__(self, folder: StrPath) -> None:
        self._reader = Reader(folder)
        self.folder: Path = self._reader.folder
        self.mode: str = self._reader.mode
        self.config: dict[str, Any] = self._reader.config

    def trials(self) -> Iterator[dict[str, Any]]:
        return _as_dicts(self._reader.trial_rows())

    def phases(self) -> Iterator[dict[str, Any]]:
        return _as_dicts(self._reader.phase_rows())

    def slots(self, *, unfinished: bool = False) -> Iterator[dict[str, Any]]:
        return _as_dicts(self._reader.slot_rows(unfinished))


@contextmanager
def connect(
    config: StrPath | None = None, *, mode: str | None = None, ets: Sequence[int] | None = None
) -> Iterator[Bench]:
    """Holds the bench for a `with` block. RF goes off when the block ends or this process dies."""
    with Session(backend_for(load_config(config, mode)), "a Python script", ets) as session:
        session.arm()
        yield Bench(session)


def run_campaign(
    config: StrPath, *, out: StrPath | None = None, mode: str | None = None, resume: bool = False
) -> Results:
    """As `testbed run-campaign`. Raises TestbedError unless every trial completes."""
    return _run(Plan(load_config(config, mode)), out, resume, "bus")


def simulate(config: StrPath, *, out: StrPath | None = None, resume: bool = False) -> Results:
    """As `testbed simulate`."""
    return _run(Plan(load_config(config, "mock")), out, resume, "simulate")


def load_results(folder: StrPath) -> Results:
    return Results(folder)


def run_and_report(plan: Plan, folder: Path, engine: Engine, progress: Progress, slots_csv: bool = True) -> None:
    """Whatever ends the campaign, the exports and the report then show what was completed."""
    try:
        run_plan(plan, folder, engine, progress)
    except InputError:
        raise
    except (TestbedError, KeyboardInterrupt):
        if (folder / FILE_NAME).exists():
            try:
                write_outputs(Reader(folder), slots_csv)
            except TestbedError as error:
                log.warning("%s", error)
        raise
    write_outputs(Reader(folder), slots_csv)


def write_outputs(reader: Reader, slots_csv: bool = True) -> None:
    from testbed.report.html import write_report

    write_exports(reader, slots_csv)
    write_report([reader], reader.folder / "report.html")


def _run(plan: Plan, out: StrPath | None, resume: bool, engine: Engine) -> Results:
    folder = choose_folder(plan.config.path, None if out is None else Path(out), resume)
    run_and_report(plan, folder, engine, Progress())
    return Results(folder)


def _as_dicts(table: Rows) -> Iterator[dict[str, Any]]:
    names, rows = table
    return (dict(zip(names, row, strict=True)) for row in rows)
