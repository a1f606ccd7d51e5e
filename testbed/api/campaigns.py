"""Running campaigns."""

import importlib
import logging
from concurrent.futures import Executor
from pathlib import Path

from testbed.api.results import Results, StrPath, as_path
from testbed.campaign.engines import OnTheBus, Simulated
from testbed.campaign.folder import chosen_folder
from testbed.campaign.plan import Plan
from testbed.campaign.progress import Progress
from testbed.campaign.runner import run_plan
from testbed.config import load_config
from testbed.config.load import ConfigSource
from testbed.errors import InputError, TestbedError
from testbed.report.tables.exports import write_exports
from testbed.results.reader import Reader
from testbed.results.schema import FILE_NAME

log = logging.getLogger(__name__)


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
    record: int | None = None,
) -> Results:
    """As `testbed simulate`. With an `executor`, which is left running, `jobs` says how many workers it has."""
    if jobs is not None and (type(jobs) is not int or jobs < 1):
        raise InputError(f"jobs must be a whole number, at least 1, not {jobs!r:.60}")
    if record is not None and (type(record) is not int or record < 0):
        raise InputError(f"record must be a whole number, at least 0, not {record!r:.60}")
    if executor is not None and not isinstance(executor, Executor):
        hint = "; for Dask, pass client.get_executor()" * hasattr(executor, "get_executor")
        raise InputError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}{hint}")
    plan = Plan(load_config(config, "mock", has_bench=False), recorded=record)
    return _run(plan, out, resume, Simulated(jobs, executor, load_report))


def run_and_report(
    plan: Plan,
    folder: Path,
    engine: OnTheBus | Simulated,
    progress: Progress,
    slots_csv: bool = True,
    page: bool = True,
) -> None:
    """Whatever ends a campaign that has begun, the exports and the report then show what was completed."""
    try:
        run_plan(plan, folder, engine, progress)
    except InputError:
        raise
    except (TestbedError, KeyboardInterrupt):
        if progress.has_begun and (folder / FILE_NAME).exists():
            try:
                write_outputs(Reader(folder), slots_csv, page)
            except TestbedError as error:
                log.warning("%s", error)
        raise
    write_outputs(Reader(folder), slots_csv, page)


def load_report() -> None:
    """Ahead of time: its libraries take half a second to import."""
    for module in ("scipy.special", "testbed.report.html.report"):
        importlib.import_module(module)


def write_outputs(reader: Reader, slots_csv: bool = True, page: bool = True) -> None:
    run = reader.runs(1)
    write_exports(reader, slots_csv)
    if page:
        from testbed.report.html.report import write_report

        write_report([reader], reader.folder / "report.html")
    else:  # an earlier one may not agree with the exports
        (reader.folder / "report.html").unlink(missing_ok=True)
    if reader.runs(1) != run:  # a runner has ended meanwhile, and ours may have replaced its files
        write_outputs(Reader(reader.folder), slots_csv, page)


def _run(plan: Plan, out: StrPath | None, resume: bool, engine: OnTheBus | Simulated) -> Results:
    with chosen_folder(plan.config.path, None if out is None else as_path(out, "out"), bool(resume)) as folder:
        run_and_report(plan, folder, engine, Progress(plan))
    return Results(folder)
