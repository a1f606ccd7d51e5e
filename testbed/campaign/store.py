"""Writes results.sqlite: readings as they arrive, and each attempt's outcome in one transaction."""

import contextlib
import itertools
import json
import logging
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from importlib import metadata
from operator import attrgetter
from pathlib import Path
from typing import Any

import msgspec

from testbed.bus.identity import this_node
from testbed.bus.messages import CampaignState
from testbed.campaign.code import UNKNOWN, RunCode, caveats_of
from testbed.campaign.heartbeat import heartbeat
from testbed.campaign.plan import Plan
from testbed.campaign.resume import changed_parts
from testbed.errors import InputError
from testbed.findings import Finding
from testbed.results import disk
from testbed.results.lock import lock
from testbed.results.scales import StoredScale, first_release_scale
from testbed.results.schema import (
    BEAMS,
    DOUBTS,
    FAILED,
    FILE_NAME,
    FURTHER_SLOTS,
    MEASURES,
    PLACES,
    RECEIVERS,
    UNDERFLOWS,
    UNFINISHED,
    create,
    holds_campaign,
    migrate,
)
from testbed.trial.observers.slot_efficiency import IMPOSSIBLE
from testbed.trial.records import SlotRecord, TrialResult

log = logging.getLogger(__name__)

_LIBRARIES = ("numpy", "pyzmq", "msgspec", "pyadi-iio", "pylibiio")
_PUT_TRIAL = f"REPLACE INTO trials VALUES ({', '.join('?' * (7 + len(MEASURES)))})"
_ROWS_IN_A_STATEMENT = 64  # within the 999 values that an old SQLite takes
_slot_columns = attrgetter(
    "stage", "slot", "time_s", "power_w", "raw", "flags", "efficiency", "true_power_w", "energy_j"
)
_FLUSH_EVERY_S = 0.4


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def _json(value: object) -> str:
    return json.dumps(msgspec.to_builtins(value), separators=(",", ":"))  # ASCII, so any file name fits


def _insert(database: sqlite3.Connection, table: str, rows: Sequence[Sequence[object]]) -> None:
    """Many rows to a statement, which is much quicker than a statement for each."""
    for first in range(0, len(rows), _ROWS_IN_A_STATEMENT):
        part = rows[first : first + _ROWS_IN_A_STATEMENT]
        marks = ",".join([f"({','.join('?' * len(part[0]))})"] * len(part))
        database.execute(f"INSERT INTO {table} VALUES {marks}", list(itertools.chain.from_iterable(part)))


class Store:
    """`engine` is "bus" or "simulate". Opening an existing campaign checks that its plan is this one."""

    def __init__(self, folder: Path, plan: Plan, engine: str) -> None:
        self._path, self._plan, self._engine = folder / FILE_NAME, plan, engine
        self._run_id: int | None = None
        self.stopped_by = ""  # stored at closing
        self._scans = any(point.conditions.scan for point in plan.config.points)
        self._is_whole = False  # whether every row that awaits its commit belongs to a row of `trials`
        with contextlib.ExitStack() as stack, self._writing():
            folder.mkdir(parents=True, exist_ok=True)
            is_locked = stack.enter_context(lock(folder))
            self._folder = folder.stat()
            self._is_new = not self._path.exists()
            stack.callback(self._remove_if_unused)
            self._database = disk.connect(self._path)
            stack.callback(lambda: self._database.close())
            self._file = self._path.stat()
            self._is_new = not holds_campaign(self._database, self._path)
            if not self._is_new:
                self._check_plan()
            if not is_locked:
                log.warning("%s: its filesystem has no locks, so take care that only one runner writes here", folder)
            self._stack = stack.pop_all()

    def scale(self) -> StoredScale | None:
        """That with which the campaign began, if it has."""
        if self._is_new:
            return None
        power_kind, unit, keys = map(self._stored, ("power_kind", "raw_unit", "scale"))
        if keys is not None:
            return StoredScale(power_kind, unit, keys)
        devices = json.loads(self._database.execute("SELECT devices FROM runs ORDER BY id").fetchone()[0])
        return first_release_scale(power_kind, unit, devices.get("meter", {}), self._stored("plan")["calibration_file"])

    def code(self) -> RunCode:
        """That of the latest run. Nothing is known before the first."""
        return (self._code_of_runs() or [UNKNOWN])[-1]

    def begin_run(
        self, scale: StoredScale, devices: dict[str, Any], caveats: Sequence[Finding] = (), code: RunCode = UNKNOWN
    ) -> None:
        """Ends the run before it, if that is this store's."""
        of_code = list(caveats_of(code, self._code_of_runs()))
        for caveat in of_code:
            log.warning("%s", caveat)
        with self._writing():
            if self._run_id is None:
                self._database = disk.use_write_ahead_log(self._database, self._path)
                # A real reading is worth a flush to disk. A simulated one can be had again.
                self._database.execute(f"PRAGMA synchronous = {'NORMAL' if self._plan.backend.simulated else 'FULL'}")
            database = self._transaction()
            if self._is_new:
                self._create(scale)
            migrate(database)
            if self._scans:
                database.execute(PLACES)
            if self._plan.has_receivers:
                for table in (RECEIVERS, BEAMS, FURTHER_SLOTS):
                    database.execute(table)
            self._store_plan([*caveats, *of_code])
            self._end_run()
            node = this_node()
            software = {"host": node.host, "runner": node.software}
            software |= {name: metadata.version(name) for name in _LIBRARIES}
            software |= msgspec.structs.asdict(code)
            run_id = database.execute(
                "INSERT INTO runs (started, software, devices) VALUES (?, ?, ?)",
                (_now(), _json(software), _json(devices)),
            ).lastrowid
            self._trial_id = database.execute("SELECT coalesce(max(id), 0) FROM trials").fetchone()[0]
            database.execute("COMMIT")
            if self._is_new:  # on FAT, a file may get its lasting identity only with its first bytes
                self._file = self._path.stat()
        self._run_id, self._is_new, self._is_whole = run_id, False, True

    def beat(self, state: Callable[[], CampaignState]) -> None:
        """Shows from now until the store is closed that its runner lives."""
        self._stack.enter_context(heartbeat(self._path.parent, state))

    def last_failure(self) -> str:
        query = "SELECT status FROM trials WHERE status LIKE 'failed:%' ORDER BY id DESC LIMIT 1"
        with self._writing():
            row = None if self._is_new else self._database.execute(query).fetchone()
        return str(row[0]).removeprefix(FAILED) if row else ""

    def completed(self, point_id: int) -> int:
        query = "SELECT count(*) FROM trials WHERE point_id = ? AND status = 'ok'"
        with self._writing():
            return 0 if self._is_new else int(self._database.execute(query, (point_id,)).fetchone()[0])

    def history(self, point_id: int, trial: int) -> tuple[bool, int]:
        """Whether the trial is complete, and how many attempts it has had."""
        query = "SELECT max(status = 'ok'), count(*) FROM trials WHERE point_id = ? AND trial = ?"
        with self._writing():
            complete, attempts = self._database.execute(query, (point_id, trial)).fetchone()
        return bool(complete), attempts

    def begin_attempt(self, point_id: int, trial: int, attempt: int) -> None:
        self._trial_id += 1
        self._place = (self._trial_id, point_id, trial, attempt, self._run_id)
        self._readings = 0
        if not self._database.in_transaction:
            self._flush_at = time.monotonic() + _FLUSH_EVERY_S

    def add_slots(self, records: list[SlotRecord]) -> None:
        """Also to be called with none, now and then, so that the last ones are not kept waiting."""
        trial_id = self._trial_id
        rows = [(trial_id, reading, *_slot_columns(r)) for reading, r in enumerate(records, self._readings + 1)]
        is_first = not self._readings  # and may well be the whole of a short trial
        self._readings += len(rows)
        with self._writing():
            if rows:
                self._is_whole = False
                _insert(self._transaction(), "slots", rows)
            if rows and self._scans:
                places = [(*row[:2], *r.place) for row, r in zip(rows, records, strict=True) if r.place]
                _insert(self._database, "places", places)
            if rows and records[0].further:
                self._add_further_slots(records, first=rows[0][1])
            if not self._is_whole and not is_first and time.monotonic() >= self._flush_at:
                self._put_attempt(UNFINISHED, None)

    def end_attempt(self, outcome: TrialResult | str) -> None:
        """`outcome` is the result, or the cause of the failure."""
        with self._writing():
            if isinstance(outcome, str):
                if not self._plan.backend.simulated:
                    self._correct_efficiencies(None)
                self._put_attempt(f"{FAILED}{' '.join(outcome.split())}", None)
            else:
                self._is_whole = False
                rows = [(self._trial_id, *msgspec.structs.astuple(output)) for output in outcome.outputs]
                _insert(self._transaction(), "phases", rows)
                if self._plan.has_receivers:
                    self._add_receivers(outcome)
                if outcome.underflows:
                    self._database.execute(UNDERFLOWS)
                    counts = [(self._trial_id, *pair) for pair in outcome.underflows.items()]
                    self._database.executemany("INSERT INTO underflows VALUES (?, ?, ?)", counts)
                if outcome.doubts:
                    self._database.execute(DOUBTS)
                    doubts = [(self._trial_id, doubt.code, _json(doubt.values)) for doubt in outcome.doubts]
                    self._database.executemany("INSERT INTO doubts VALUES (?, ?, ?)", doubts)
                if outcome.training_factor != 1:
                    self._correct_efficiencies(outcome.training_factor, "train")
                if outcome.hold_efficiency is None and not self._plan.backend.simulated:
                    self._correct_efficiencies(None, "hold")
                if outcome.energy_j is None:
                    self._database.execute("UPDATE slots SET energy_j = NULL WHERE trial_id = ?", (self._trial_id,))
                self._put_attempt("ok", outcome)

    def close(self) -> None:
        """On a full disk the write-ahead log stays, and holds the last trials."""
        with self._stack, contextlib.suppress(sqlite3.Error, OSError):
            (self._database.commit if self._is_whole else self._database.rollback)()
            if self._run_id:
                self._database.execute("REPLACE INTO campaign VALUES ('stopped_by', ?)", (_json(self.stopped_by),))
                self._end_run()
                if self._is_replaced_in_place():
                    disk.put_back(self._database, self._path)
                else:
                    disk.leave_write_ahead_log(self._database)

    def _end_run(self) -> None:
        self._database.execute("UPDATE runs SET ended = ? WHERE id = ?", (_now(), self._run_id))

    def _code_of_runs(self) -> list[RunCode]:
        if self._is_new:
            return []
        with self._writing():
            rows = self._database.execute("SELECT software FROM runs ORDER BY id").fetchall()
        return [msgspec.convert(json.loads(software), RunCode) for (software,) in rows]

    def _add_further_slots(self, records: list[SlotRecord], first: int) -> None:
        rows = [
            (self._trial_id, reading, *msgspec.structs.astuple(further))
            for reading, record in enumerate(records, first)
            for further in record.further or ()
        ]
        _insert(self._database, "further_slots", rows)

    def _add_receivers(self, result: TrialResult) -> None:
        receivers = [(self._trial_id, *msgspec.structs.astuple(receiver)) for receiver in result.receivers]
        _insert(self._database, "receivers", receivers)
        beams = [
            (self._trial_id, number, beam.time_share, et, phase_deg)
            for number, beam in enumerate(result.beams, 1)
            for et, phase_deg in beam.phases_deg.items()
        ]
        _insert(self._database, "beams", beams)

    def _is_replaced_in_place(self) -> bool:
        """If its folder is another too, ours was moved, and the file with it."""
        return disk.is_replaced(self._path, self._file) and not disk.is_replaced(self._path.parent, self._folder)

    def _correct_efficiencies(self, factor: float | None, stage: str = "%") -> None:
        """On hardware, slots are stored before the checks have had their say. None empties them."""
        query = (
            "UPDATE slots SET efficiency = CASE WHEN efficiency * :factor <= :most THEN efficiency * :factor END "
            "WHERE trial_id = :trial AND stage LIKE :stage"
        )
        values = {"factor": factor, "most": IMPOSSIBLE, "trial": self._trial_id, "stage": stage}
        self._transaction().execute(query, values)

    def _transaction(self) -> sqlite3.Connection:
        if not self._database.in_transaction:
            self._database.execute("BEGIN")
        return self._database

    def _put_attempt(self, status: str, result: TrialResult | None) -> None:
        measures = [result and getattr(result, name) for name in MEASURES]
        self._transaction().execute(_PUT_TRIAL, (*self._place, _now(), status, *measures))
        self._is_whole = True
        # Simulated trials come by the thousand, and can be had again.
        if self._engine == "bus" or time.monotonic() >= self._flush_at:
            self._database.execute("COMMIT")
            disk.require_in_place(self._path, self._folder, self._file)
            self._flush_at = time.monotonic() + _FLUSH_EVERY_S

    def _create(self, scale: StoredScale) -> None:
        database, plan = self._database, self._plan
        create(database)
        facts = {
            "mode": plan.config.bench.mode,
            "engine": self._engine,
            "power_kind": scale.power_kind,
            "raw_unit": scale.unit,
            "scale": scale.keys,
            "config_file": plan.config.path.name,
            "random_start": plan.random_start,
            "has_true_power": plan.backend.simulated,
        }
        database.executemany(
            "INSERT INTO campaign VALUES (?, ?)", [(key, _json(value)) for key, value in facts.items()]
        )

    def _store_plan(self, caveats: Sequence[Finding]) -> None:
        """At each run, since the trials may have grown and the notes changed. No earlier text is lost."""
        plan = self._plan
        texts = self._stored("config_texts") or []
        facts = {
            "config": plan.resolved_config(),
            "plan": plan.fixed_settings(),
            "notes": plan.config.notes,
            "stopped_by": "",
            "caveats": (self._stored("caveats") or {}) | {caveat.code: caveat.values for caveat in caveats},
            "runners_table": plan.table_keys,
            "config_texts": texts + [plan.config.text] * (plan.config.text not in texts[-1:]),
        }
        self._database.executemany("REPLACE INTO campaign VALUES (?, ?)", [(k, _json(v)) for k, v in facts.items()])
        for point_id, point in enumerate(plan.config.points, 1):
            place = (point_id, point.experiment, point.number, point.settings.protocol, len(point.roster))
            row = (*place, point.settings.trials, _json(plan.parameters(point)), _json(point.swept))
            self._database.execute("REPLACE INTO points VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)

    def _stored(self, key: str) -> Any:
        row = self._database.execute("SELECT value FROM campaign WHERE key = ?", (key,)).fetchone()
        return row and json.loads(row[0])

    def _check_plan(self) -> None:
        before, now = self._stored("plan"), self._plan.fixed_settings()
        changed = changed_parts(before, now)
        self._plan.random_start = bool(self._stored("random_start"))  # the first release had none
        if self._stored("engine") != self._engine:
            changed.append("the command (simulate or run-campaign)")
        if changed:
            raise InputError(
                f"{self._path.parent}: cannot resume, as the plan has changed in {', '.join(changed)}. "
                "Restore the config, or run it into a new folder"
            )

    def _remove_if_unused(self) -> None:
        """An empty database would make the folder look taken."""
        for suffix in ("", "-wal", "-shm", "-journal") if self._is_new else ():
            with contextlib.suppress(OSError):
                Path(f"{self._path}{suffix}").unlink()

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            raise disk.write_failure(self._path, error) from None
