"""Small questions to results.sqlite, for whoever follows a campaign. None reads more than it is asked for."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any, NamedTuple

from testbed.devices.meters.reading import BELOW_FLOOR, SATURATED
from testbed.protocols.receivers import HUB
from testbed.results.reader import Reader
from testbed.results.schema import FAILED, UNFINISHED

_ATTEMPT = "trials.id, trials.point_id, trials.trial, trials.attempt"
_LEVEL = "coalesce(slots.power_w, slots.raw)"  # an uncalibrated meter gives no power
_HAS_FAILED = f"trials.status LIKE '{FAILED}%'"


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


class StoredReading(NamedTuple):
    attempt: Attempt
    number: int  # within its attempt, through all the stages
    stored_s: float  # since 1970, by the runner's clock
    stage: str
    slot: int
    power_w: float | None
    raw: float
    saturated: bool
    below_floor: bool


class ErReading(NamedTuple):
    power_w: float | None
    raw: float
    saturated: bool
    below_floor: bool


class Span(NamedTuple):
    """Readings that follow one another. A level is in watts, or raw for an uncalibrated meter."""

    readings: int
    sum_of_times_s: float
    sum_of_levels: float
    least: float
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

    def latest_reading(self) -> StoredReading | None:
        # CROSS JOIN makes SQLite begin at the end of `slots`, so that it sorts nothing.
        query = (
            "SELECT slots.reading, trials.ended, slots.stage, slots.slot, slots.power_w, slots.raw, slots.flags, "
            f"{_ATTEMPT} FROM slots CROSS JOIN trials ON trials.id = slots.trial_id "
            "ORDER BY slots.trial_id DESC, slots.reading DESC LIMIT 1"
        )
        row = self._row(query)
        if row is None:
            return None
        number, stored, stage, slot, power_w, raw, flags, *attempt = row
        return StoredReading(
            attempt=Attempt(*attempt),
            number=number,
            stored_s=datetime.fromisoformat(stored).timestamp(),
            stage=stage,
            slot=slot,
            power_w=power_w,
            raw=raw,
            saturated=bool(flags & SATURATED),
            below_floor=bool(flags & BELOW_FLOOR),
        )

    def readings_beside(self, hub: StoredReading) -> dict[int, ErReading]:
        """Of every ER that was read in that slot, the hub too."""
        readings = {HUB: ErReading(hub.power_w, hub.raw, hub.saturated, hub.below_floor)}
        query = "SELECT er, power_w, raw, flags FROM further_slots WHERE trial_id = ? AND reading = ?"
        for er, power_w, raw, flags in self._rows(query, hub.attempt.id, hub.number):
            readings[er] = ErReading(power_w, raw, bool(flags & SATURATED), bool(flags & BELOW_FLOOR))
        return readings

    def span(self, attempt_id: int, stage: str, first: int, last: int) -> Span | None:
        """The readings of that stage from number `first` to `last`, both included. None if there are none."""
        query = (
            f"SELECT count(*), total(slots.time_s), total({_LEVEL}), min({_LEVEL}), max({_LEVEL}) FROM slots "
            "WHERE slots.trial_id = ? AND slots.reading BETWEEN ? AND ? AND slots.stage = ?"
        )
        span = Span(*self._row(query, attempt_id, first, last, stage))
        return span if span.readings else None

    def scan_readings(self, attempt_id: int, after_number: int) -> list[ScanReading]:
        query = (
            f"SELECT places.reading, {_LEVEL}, places.x_m, places.y_m FROM places "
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
        database.execute("BEGIN")
        yield Snapshot(database)
