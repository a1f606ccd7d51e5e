"""Writes results.sqlite: readings as they arrive, and each attempt's outcome in one transaction."""

import contextlib
import itertools
import json
import logging
import sqlite3
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from operator import attrgetter
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import astuple

from testbed.errors import BenchError
from testbed.protocols.notes import MOST_NAMES
from testbed.protocols.receivers import HUB
from testbed.results import disk, schema
from testbed.results.facts import Facts
from testbed.results.lock import lock
from testbed.results.quantities import (
    IMPOSSIBLE,
    OF_A_TRIAL,
    OF_AN_ER,
    ErRecord,
    ErSlot,
    SlotRecord,
    TrialResult,
    declared,
)
from testbed.results.schema import FAILED, FILE_NAME, UNFINISHED, Table
from testbed.results.upgrades import migrate, read_facts

log = logging.getLogger(__name__)

_VALUES_IN_A_STATEMENT = 999  # all that an old SQLite takes
_FLUSH_EVERY_S = 0.4

_OF_THE_SLOT = ("stage", "slot", *declared(SlotRecord))
_values_of_the_slot = attrgetter(*_OF_THE_SLOT)
_SLOT_COLUMNS = ("trial_id", "reading", *_OF_THE_SLOT, *ErSlot.__struct_fields__)
_FURTHER_SLOT_COLUMNS = ("trial_id", "reading", "er", *ErSlot.__struct_fields__)
_RECEIVER_COLUMNS = ("trial_id", "er", *ErRecord.__struct_fields__)
_TRIAL_COLUMNS = schema.TRIALS.columns
_PUT_TRIAL = f"REPLACE INTO trials ({', '.join(_TRIAL_COLUMNS)}) VALUES ({', '.join('?' * len(_TRIAL_COLUMNS))})"


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def as_json(value: object) -> str:
    return json.dumps(msgspec.to_builtins(value), separators=(",", ":"))  # ASCII, so any file name fits


class Store:
    """It holds the folder's lock until it is closed. `facts` is None until a campaign has begun there."""

    def __init__(self, folder: Path) -> None:
        self.facts: Facts | None = None
        self.stopped_by = ""  # stored at closing
        self._path = folder / FILE_NAME
        self._run_id: int | None = None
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
            self._is_new = not schema.holds_campaign(self._database, self._path)
            if not self._is_new:
                self.facts = read_facts(self._database)
            if not is_locked:
                log.warning("%s: its filesystem has no locks, so take care that only one runner writes here", folder)
            self.until_closed = stack.pop_all()

    def software_of_runs(self) -> list[dict[str, Any]]:
        if self._is_new:
            return []
        with self._writing():
            return [json.loads(text) for (text,) in self._database.execute("SELECT software FROM runs ORDER BY id")]

    def begin_run(
        self, facts: Facts, points: Sequence[Sequence[object]], software: dict[str, Any], devices: dict[str, Any]
    ) -> None:
        """`points` are the rows of that table. It ends the run before, if that is this store's."""
        with self._writing():
            if self._run_id is None:
                self._database = disk.use_write_ahead_log(self._database, self._path)
                # A real reading is worth a flush to disk. A simulated one can be had again.
                self._database.execute(f"PRAGMA synchronous = {'NORMAL' if facts.has_truth else 'FULL'}")
            database = self._transaction()
            if self._is_new:
                schema.create(database)
            migrate(database)
            rows = [(key, as_json(value)) for key, value in msgspec.structs.asdict(facts).items()]
            database.executemany("REPLACE INTO campaign VALUES (?, ?)", rows)
            database.executemany("REPLACE INTO points VALUES (?, ?, ?, ?, ?, ?, ?, ?)", points)
            self._end_run()
            run_id = database.execute(
                "INSERT INTO runs (started, software, devices) VALUES (?, ?, ?)",
                (_now(), as_json(software), as_json(devices)),
            ).lastrowid
            self._own_names: defaultdict[str, set[str]] = defaultdict(set)
            for kind, name in database.execute("SELECT kind, name FROM own_names"):
                self._own_names[kind].add(name)
            self._trial_id = database.execute("SELECT coalesce(max(id), 0) FROM trials").fetchone()[0]
            database.execute("COMMIT")
            if self._is_new:  # on FAT, a file may get its lasting identity only with its first bytes
                self._file = self._path.stat()
        self.facts = facts
        self._has_truth = facts.has_truth
        self._ers = list(facts.scales)
        self._commits_each_trial = facts.engine == "bus"  # simulated trials come by the thousand
        self._run_id = run_id
        self._is_new = False
        self._is_whole = True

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
        if self._is_new:
            return False, 0
        query = "SELECT max(status = 'ok'), count(*) FROM trials WHERE point_id = ? AND trial = ?"
        with self._writing():
            complete, attempts = self._database.execute(query, (point_id, trial)).fetchone()
        return bool(complete), attempts

    def begin_attempt(self, point_id: int, trial: int, attempt: int) -> None:
        self._trial_id += 1
        self._attempt = (self._trial_id, point_id, trial, attempt, self._run_id)
        self._readings = 0
        if not self._database.in_transaction:
            self._flush_at = time.monotonic() + _FLUSH_EVERY_S

    def add_slots(self, records: list[SlotRecord]) -> None:
        """Also to be called with none, now and then, so that the last ones are not kept waiting."""
        is_first = not self._readings  # and may well be the whole of a short trial
        with self._writing():
            if records:
                self._insert_slots(list(enumerate(records, self._readings + 1)))
                self._readings += len(records)
            if not self._is_whole and not is_first and time.monotonic() >= self._flush_at:
                self._put_attempt(UNFINISHED, None)

    def end_attempt(self, outcome: TrialResult | str) -> None:
        """`outcome` is the result, or the cause of the failure. A BenchError means that nothing has been stored."""
        with self._writing():
            if isinstance(outcome, TrialResult):
                self._insert_details(outcome)
                self._correct_slots(outcome)
                self._put_attempt("ok", outcome)
                return
            if not self._has_truth:  # no check has vouched for these
                self._empty_in_slots("efficiency")
                for er in self._ers:
                    self._empty_in_slots("null_db", er)
            self._put_attempt(f"{FAILED}{' '.join(outcome.split())}", None)

    def close(self) -> None:
        """On a full disk the write-ahead log stays, and holds the last trials."""
        with self.until_closed, contextlib.suppress(sqlite3.Error, OSError):
            if self._is_whole:
                self._database.commit()
            else:
                self._database.rollback()
            if self._run_id:
                self._database.execute("REPLACE INTO campaign VALUES ('stopped_by', ?)", (as_json(self.stopped_by),))
                self._end_run()
                if self._is_replaced_in_place():
                    disk.put_back(self._database, self._path)
                else:
                    disk.leave_write_ahead_log(self._database)

    def _end_run(self) -> None:
        self._database.execute("UPDATE runs SET ended = ? WHERE id = ?", (_now(), self._run_id))

    def _insert_slots(self, numbered: list[tuple[int, SlotRecord]]) -> None:
        trial_id = self._trial_id
        traced = [(trial_id, n, *number) for n, slot in numbered if slot.traced for number in slot.traced.items()]
        self._admit(schema.TRACED, [name for _, _, name, _ in traced])
        self._insert(schema.TRACED, traced)
        rows = [(trial_id, n, *_values_of_the_slot(slot), *astuple(slot.ers[HUB])) for n, slot in numbered]
        self._insert(schema.SLOTS, rows, _SLOT_COLUMNS)
        self._insert(schema.PLACES, [(trial_id, n, *slot.place) for n, slot in numbered if slot.place])
        if len(numbered[0][1].ers) > 1:
            rows = [(trial_id, n, er, *astuple(own)) for n, slot in numbered for er, own in slot.ers.items()]
            self._insert(schema.FURTHER_SLOTS, [row for row in rows if row[2] != HUB], _FURTHER_SLOT_COLUMNS)

    def _insert_details(self, result: TrialResult) -> None:
        trial_id = self._trial_id
        self._admit(schema.RECORDED, result.recorded)
        receivers = [(trial_id, er, *astuple(own)) for er, own in result.ers.items() if own.role]
        self._insert(schema.RECEIVERS, receivers, _RECEIVER_COLUMNS)
        self._insert(schema.PHASES, [(trial_id, *astuple(output)) for output in result.outputs])
        for number, beam in enumerate(result.beams, 1):
            rows = [(trial_id, number, beam.time_share, et, *astuple(sent)) for et, sent in beam.ets.items()]
            self._insert(schema.BEAMS, rows)
        if result.recorded:
            self._insert(schema.RECORDED, [(trial_id, *number) for number in result.recorded.items()])
        if result.underflows:
            self._insert(schema.UNDERFLOWS, [(trial_id, *count) for count in result.underflows.items()])
        if result.doubts:
            self._insert(schema.DOUBTS, [(trial_id, doubt.code, as_json(doubt.values)) for doubt in result.doubts])

    def _admit(self, table: Table, names: Iterable[str]) -> None:
        """Each name of a protocol's own becomes a column, and a report can have only so many."""
        known = self._own_names[table.name]
        new = [name for name in dict.fromkeys(names) if name not in known]
        if len(known) + len(new) > MOST_NAMES:
            raise BenchError(f"{new[-1]!r} is one name too many; a campaign's limit is {MOST_NAMES} {table.name} names")
        self._insert(schema.OWN_NAMES, [(table.name, name) for name in new], ("kind", "name"))
        known.update(new)

    def _insert(self, table: Table, rows: Sequence[Sequence[object]], columns: Sequence[str] = ()) -> None:
        """Many rows to a statement, which is much quicker than a statement for each."""
        if not rows:
            return
        self._is_whole = False
        columns = columns or list(table.columns)
        most_rows = _VALUES_IN_A_STATEMENT // len(columns)
        marks = f"({','.join('?' * len(columns))})"
        for first in range(0, len(rows), most_rows):
            part = rows[first : first + most_rows]
            statement = f"INSERT INTO {table.name} ({','.join(columns)}) VALUES {','.join([marks] * len(part))}"
            self._transaction().execute(statement, list(itertools.chain.from_iterable(part)))

    def _correct_slots(self, result: TrialResult) -> None:
        """Slots are stored before the checks have had their say. They keep no number that their trial has lost."""
        if self._has_truth:
            return
        query = (
            "UPDATE slots SET efficiency = CASE WHEN efficiency * :factor <= :most THEN efficiency * :factor END "
            "WHERE trial_id = :trial AND stage = 'train'"
        )
        self._database.execute(query, {"factor": result.training_factor, "most": IMPOSSIBLE, "trial": self._trial_id})
        if result.hold_efficiency is None:
            self._empty_in_slots("efficiency", stage="hold")
        for er, own in result.ers.items():
            if own.energy_j is None:
                self._empty_in_slots("energy_j", er)
            for name, quantity in OF_AN_ER.items():
                if quantity.mean_of and getattr(own, name) is None:
                    self._empty_in_slots(quantity.mean_of, er, stage="hold")

    def _empty_in_slots(self, column: str, er: int = HUB, stage: str = "%") -> None:
        readings = "SELECT reading FROM slots WHERE trial_id = :trial AND stage LIKE :stage"
        table, whose = ("slots", "") if er == HUB else ("further_slots", f"AND er = {er}")
        which = f"trial_id = :trial {whose} AND {column} IS NOT NULL AND reading IN ({readings})"
        values = {"trial": self._trial_id, "stage": stage}
        self._transaction().execute(f"UPDATE {table} SET {column} = NULL WHERE {which}", values)

    def _is_replaced_in_place(self) -> bool:
        """If its folder is another too, ours was moved, and the file with it."""
        return disk.is_replaced(self._path, self._file) and not disk.is_replaced(self._path.parent, self._folder)

    def _transaction(self) -> sqlite3.Connection:
        if not self._database.in_transaction:
            self._database.execute("BEGIN")
        return self._database

    def _put_attempt(self, status: str, result: TrialResult | None) -> None:
        numbers = map(result.number, OF_A_TRIAL) if result else [None] * len(OF_A_TRIAL)
        self._transaction().execute(_PUT_TRIAL, (*self._attempt, _now(), status, *numbers))
        self._is_whole = True
        if self._commits_each_trial or time.monotonic() >= self._flush_at:
            self._database.execute("COMMIT")
            disk.require_in_place(self._path, self._folder, self._file)
            self._flush_at = time.monotonic() + _FLUSH_EVERY_S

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
