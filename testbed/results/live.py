"""Small questions to results.sqlite, for whoever follows a campaign. None reads more than it is asked for."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any, NamedTuple

from testbed.devices.meters.reading import BELOW_FLOOR, SATURATED
from testbed.protocols.receivers import HUB
from testbed.results.courses import at_er, define_decibels
from testbed.results.reader import Reader
from testbed.results.schema import FAILED, UNFINISHED

_ATTEMPT = "trials.id, trials.point_id, trials.trial, trials.attempt"
_HAS_FAILED = f"trials.status LIKE '{FAILED}%'"


def level_at(er: int) -> str:
    """Its SQL. An uncalibrated meter gives no power."""
    return f"coalesce({at_er(er, 'power_w')}, {at_er(er, 'raw')})"


def null_at(er: int) -> str:
    """Its SQL, as a share of what random phases would bring, so that it can be averaged."""
    return f"from_db({at_er(er, 'null_db')})"


class LatestRun(NamedTuple):
    """One start of a runner. Each `--resume` adds one."""

    id: int
    started: str
    has_ended: bool
    host: str | None

    def is_same_as(self, other: "LatestRun") -> bool:
        """The id alone could be that of another campaign, which has taken the folder."""
        return self.id == other.id and self.started == other.started


class PlannedPoint(NamedTuple):
    id: int
    experiment: str
    trials: int
    parameters: dict[str, Any]
    swept: list[str]


class Attempt(NamedTuple):
    id: int  # rises through the whole campaign
    point_id: int
    trial: int
    number: int  # 1 for the trial's first attempt


class AttemptCounts(NamedTuple):
    done: int
    failed: int


class Failure(NamedTuple):
    attempt: Attempt
    ended: str
    cause: str


class ErReading(NamedTuple):
    power_w: float | None
    raw: float
    null_db: float | None
    saturated: bool
    below_floor: bool


class StoredSlot(NamedTuple):
    attempt: Attempt
    number: int  # within its attempt, through all the stages
    stored_s: float  # since 1970, by the runner's clock
    stage: str
    slot: int
    ers: dict[int, ErReading]  # each that was read


class Stretch(NamedTuple):
    """Readings that follow one another."""

    readings: int
    sum_of_times_s: float
    levels: int  # a burst leaves a slot without a null
    sum_of_levels: float
    least: float  # infinite, if there is no level
    most: float


class ScanReading(NamedTuple):
    number: int
    level: float
    x_m: float
    y_m: float


class Snapshot:
    """All its answers are of one moment, whatever the runner writes meanwhile."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def latest_run(self) -> LatestRun:
        query = "SELECT runs.id, runs.started, runs.ended, runs.software FROM runs ORDER BY runs.id DESC LIMIT 1"
        run_id, started, ended, software = self._row(query)
        return LatestRun(run_id, started, has_ended=ended is not None, host=json.loads(software).get("host"))

    def points(self) -> list[PlannedPoint]:
        query = "SELECT points.id, points.experiment, points.planned, points.parameters, points.swept FROM points"
        return [
            PlannedPoint(point_id, experiment, planned, json.loads(parameters), json.loads(swept))
            for point_id, experiment, planned, parameters, swept in self._rows(query)
        ]

    def last_settled_id(self) -> int:
        """No attempt up to this one will change, since only the last is ever rewritten."""
        row = self._row("SELECT trials.id, trials.status FROM trials ORDER BY trials.id DESC LIMIT 1")
        if row is None:
            return 0
        last_id, status = row
        return int(last_id - 1 if status == UNFINISHED else last_id)

    def stored_s(self, attempt_id: int) -> float:
        """When it was last written, since 1970, by the runner's clock."""
        (stored,) = self._row("SELECT trials.ended FROM trials WHERE trials.id = ?", attempt_id)
        return datetime.fromisoformat(stored).timestamp()

    def tally(self, after_id: int, last_id: int) -> AttemptCounts:
        query = (
            f"SELECT total(trials.status = 'ok'), total({_HAS_FAILED}) FROM trials "
            "WHERE trials.id > ? AND trials.id <= ?"
        )
        done, failed = self._row(query, after_id, last_id)
        return AttemptCounts(int(done), int(failed))

    def failures(self, after_id: int, last_id: int, most: int) -> list[Failure]:
        """The latest first."""
        query = (
            f"SELECT trials.ended, trials.status, {_ATTEMPT} FROM trials "
            f"WHERE trials.id > ? AND trials.id <= ? AND {_HAS_FAILED} ORDER BY trials.id DESC LIMIT ?"
        )
        return [
            Failure(Attempt(*attempt), ended, cause=status.removeprefix(FAILED))
            for ended, status, *attempt in self._rows(query, after_id, last_id, most)
        ]

    def attempts(self, point_ids: Sequence[int], after_id: int, most: int) -> list[Attempt]:
        """Those at any of these points, the latest first."""
        # The + keeps SQLite from the index by point, through which it would visit every trial.
        query = (
            f"SELECT {_ATTEMPT} FROM trials WHERE trials.id > ? "
            "AND +trials.point_id IN (SELECT wanted.value FROM json_each(?) AS wanted) ORDER BY trials.id DESC LIMIT ?"
        )
        return [Attempt(*row) for row in self._rows(query, after_id, json.dumps(point_ids), most)]

    def first_reading_number(self, attempt_id: int, stage: str) -> int | None:
        """None if the attempt has not reached that stage."""
        query = (
            "SELECT slots.reading FROM slots WHERE slots.trial_id = ? AND slots.stage = ? "
            "ORDER BY slots.reading LIMIT 1"
        )
        row = self._row(query, attempt_id, stage)
        return int(row[0]) if row else None

    def last_reading_number(self, attempt_id: int) -> int:
        (number,) = self._row("SELECT max(slots.reading) FROM slots WHERE slots.trial_id = ?", attempt_id)
        return int(number)

    def latest_slot(self) -> StoredSlot | None:
        # CROSS JOIN makes SQLite begin at the end of `slots`, so that it sorts nothing.
        query = (
            f"SELECT slots.reading, trials.ended, slots.stage, slots.slot, {_ATTEMPT} "
            "FROM slots CROSS JOIN trials ON trials.id = slots.trial_id "
            "ORDER BY slots.trial_id DESC, slots.reading DESC LIMIT 1"
        )
        row = self._row(query)
        if row is None:
            return None
        number, stored, stage, slot, *columns = row
        attempt = Attempt(*columns)
        stored_s = datetime.fromisoformat(stored).timestamp()
        return StoredSlot(attempt, number, stored_s, stage, slot, self._readings(attempt.id, number))

    def _readings(self, attempt_id: int, number: int) -> dict[int, ErReading]:
        columns = "power_w, raw, null_db, flags"
        which = "WHERE trial_id = ?1 AND reading = ?2"
        query = f"SELECT {HUB}, {columns} FROM slots {which} UNION ALL SELECT er, {columns} FROM further_slots {which}"
        return {
            er: ErReading(power_w, raw, null_db, bool(flags & SATURATED), bool(flags & BELOW_FLOOR))
            for er, power_w, raw, null_db, flags in self._rows(query, attempt_id, number)
        }

    def stretch(self, attempt_id: int, stage: str, level: str, first: int, last: int) -> Stretch:
        """The readings of that stage from number `first` to `last`, both included. `level` is the SQL of theirs."""
        query = (
            "SELECT count(*), total(time_s), count(level), total(level), "
            "ifnull(min(level), 9e999), ifnull(max(level), -9e999) "
            f"FROM (SELECT slots.time_s, {level} AS level FROM slots "
            "WHERE slots.trial_id = ? AND slots.reading BETWEEN ? AND ? AND slots.stage = ?)"
        )
        return Stretch(*self._row(query, attempt_id, first, last, stage))

    def scan_readings(self, attempt_id: int, after_number: int) -> list[ScanReading]:
        query = (
            f"SELECT places.reading, {level_at(HUB)}, places.x_m, places.y_m FROM places "
            "JOIN slots ON slots.trial_id = places.trial_id AND slots.reading = places.reading "
            "WHERE places.trial_id = ? AND places.reading > ? AND slots.stage = 'scan' ORDER BY places.reading"
        )
        return [ScanReading(*row) for row in self._rows(query, attempt_id, after_number)]

    def _row(self, query: str, *parameters: object) -> Any:
        return self._database.execute(query, parameters).fetchone()

    def _rows(self, query: str, *parameters: object) -> list[Any]:
        return self._database.execute(query, parameters).fetchall()


@contextmanager
def take_snapshot(reader: Reader) -> Iterator[Snapshot]:
    """Keep it short: a runner that ends waits for its readers."""
    with reader.connected() as database:
        define_decibels(database)
        database.execute("BEGIN")
        yield Snapshot(database)
