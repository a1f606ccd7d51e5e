"""Writes results.sqlite, one transaction a trial."""

import contextlib
import fcntl
import json
import os
import sqlite3
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import msgspec

from testbed.bus.identity import this_node
from testbed.campaign.database import APPLICATION_ID, FILE_NAME, FORMAT_VERSION, MEASURES, SCHEMA, holds_campaign
from testbed.campaign.plan import Plan
from testbed.errors import InputError, TestbedError
from testbed.trial.records import SlotRecord, TrialResult

_LIBRARIES = ("numpy", "pyzmq", "msgspec", "pyadi-iio", "pylibiio")
_INSERT_TRIAL = f"INSERT INTO trials VALUES ({', '.join('?' * (7 + len(MEASURES)))})"


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()


class Store:
    """`engine` is "bus" or "simulate". Opening an existing campaign checks that its plan is this one."""

    def __init__(self, folder: Path, plan: Plan, engine: str) -> None:
        self._path, self._plan, self._engine = folder / FILE_NAME, plan, engine
        self._run_id: int | None = None
        with contextlib.ExitStack() as stack, self._writing():
            folder.mkdir(parents=True, exist_ok=True)
            lock = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, lock)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise TestbedError(f"{folder}: another runner is writing these results") from None
            self._database = sqlite3.connect(self._path, isolation_level=None)
            stack.callback(self._database.close)
            self._is_new = not holds_campaign(self._database, self._path)
            if not self._is_new:
                self._check_plan()
            self._stack = stack.pop_all()

    def begin_run(self, quantity: str, unit: str, devices: dict[str, Any]) -> None:
        database = self._database
        with self._writing():
            database.execute("PRAGMA journal_mode = WAL")
            # A real trial is worth a flush to disk. A simulated one can be had again.
            database.execute(f"PRAGMA synchronous = {'NORMAL' if self._plan.backend.simulated else 'FULL'}")
            database.execute("BEGIN")
            if self._is_new:
                self._create(quantity, unit)
            elif (quantity, unit) != (self._stored("power_kind"), self._stored("raw_unit")):
                raise InputError(f"{self._path}: cannot resume: the ER's meter now reads another quantity or unit")
            node = this_node()
            software = {"host": node.host, "runner": node.software}
            software |= {name: metadata.version(name) for name in _LIBRARIES}
            self._run_id = database.execute(
                "INSERT INTO runs (started, software, devices) VALUES (?, ?, ?)",
                (_now(), _json(software), _json(devices)),
            ).lastrowid
            self._trial_id = database.execute("SELECT coalesce(max(id), 0) FROM trials").fetchone()[0]
            database.execute("COMMIT")

    def completed(self, point_id: int) -> int:
        if self._is_new and self._run_id is None:
            return 0
        query = "SELECT count(*) FROM trials WHERE point_id = ? AND status = 'ok'"
        return int(self._database.execute(query, (point_id,)).fetchone()[0])

    def history(self, point_id: int, trial: int) -> tuple[bool, int]:
        """Whether the trial is complete, and how many attempts it has had."""
        query = "SELECT max(status = 'ok'), count(*) FROM trials WHERE point_id = ? AND trial = ?"
        complete, attempts = self._database.execute(query, (point_id, trial)).fetchone()
        return bool(complete), attempts

    def begin_trial(self) -> None:
        self._trial_id += 1
        self._readings = 0
        with self._writing():
            self._database.execute("BEGIN")

    def add_slots(self, records: list[SlotRecord]) -> None:
        trial_id, fields = self._trial_id, msgspec.structs.astuple
        rows = [(trial_id, reading, *fields(record)) for reading, record in enumerate(records, self._readings + 1)]
        self._readings += len(rows)
        with self._writing():
            self._database.executemany("INSERT INTO slots VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)

    def end_trial(self, point_id: int, trial: int, attempt: int, outcome: TrialResult | str) -> None:
        """`outcome` is the result, or the cause of the failure."""
        status = f"failed: {' '.join(outcome.split())}" if isinstance(outcome, str) else "ok"
        measures = [None if isinstance(outcome, str) else getattr(outcome, name) for name in MEASURES]
        outputs = [] if isinstance(outcome, str) else outcome.outputs
        with self._writing():
            row = (self._trial_id, point_id, trial, attempt, self._run_id, _now(), status, *measures)
            self._database.execute(_INSERT_TRIAL, row)
            self._database.executemany(
                "INSERT INTO phases VALUES (?, ?, ?, ?, ?, ?)",
                [(self._trial_id, *msgspec.structs.astuple(output)) for output in outputs],
            )
            self._database.execute("COMMIT")

    def close(self) -> None:
        """Drops a trial in progress. On a full disk the write-ahead log stays, and holds the last trials."""
        with self._stack, contextlib.suppress(sqlite3.Error):
            self._database.rollback()
            if self._run_id:
                self._database.execute("UPDATE runs SET ended = ? WHERE id = ?", (_now(), self._run_id))
                self._database.execute("PRAGMA journal_mode = DELETE")  # one file again, which can be copied alone

    def _create(self, quantity: str, unit: str) -> None:
        database, plan = self._database, self._plan
        for statement in SCHEMA.split(";"):
            database.execute(statement)
        database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        facts = {
            "mode": plan.config.bench.mode,
            "engine": self._engine,
            "power_kind": quantity,
            "raw_unit": unit,
            "config_file": plan.config.path.name,
            "config": plan.resolved_config(),
            "plan": plan.fixed_settings(),
        }
        database.executemany(
            "INSERT INTO campaign VALUES (?, ?)", [(key, _json(value)) for key, value in facts.items()]
        )
        for point_id, point in enumerate(plan.config.points, 1):
            database.execute(
                "INSERT INTO points VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                (
                    *(point_id, point.experiment, point.number, point.settings.protocol, len(plan.roster(point))),
                    *(point.settings.trials, _json(point.parameters), _json(point.swept)),
                ),
            )

    def _stored(self, key: str) -> Any:
        return json.loads(self._database.execute("SELECT value FROM campaign WHERE key = ?", (key,)).fetchone()[0])

    def _check_plan(self) -> None:
        before, now = self._stored("plan"), self._plan.fixed_settings()
        changed = [part for part in now | before if before.get(part) != now.get(part)]
        if self._stored("engine") != self._engine:
            changed.append("the command (simulate or run-campaign)")
        if changed:
            raise InputError(
                f"{self._path.parent}: cannot resume, as the plan has changed in {', '.join(changed)}. "
                "Restore the config, or run it into a new folder"
            )

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            raise TestbedError(
                f"cannot write {self._path}: {getattr(error, 'strerror', None) or error}. "
                "Completed trials are safe: make room, then continue with --resume"
            ) from None
