"""The tables of results.sqlite, made from the declared quantities. docs/results.md describes them."""

import sqlite3
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from testbed.errors import InputError
from testbed.results.quantities import (
    OF_A_SLOT,
    OF_A_TRIAL,
    OF_AN_ER,
    OF_AN_ER_IN_A_SLOT,
    OF_AN_ET,
    OF_AN_ET_IN_A_BEAM,
    Quantity,
)

FILE_NAME = "results.sqlite"
APPLICATION_ID = 0x53445254  # "SDRT"
FAILED = "failed: "  # begins the status of a failed attempt; its cause follows
UNFINISHED = "unfinished"  # the status of an attempt that is running, or was when its runner died

_TEXT = "TEXT NOT NULL"
_INTEGER = "INTEGER NOT NULL"
_REAL = "REAL NOT NULL"
_ID = "INTEGER PRIMARY KEY"
_TRIAL_ID = "INTEGER NOT NULL REFERENCES trials"


@dataclass(frozen=True)
class Table:
    name: str
    others: Mapping[str, str]  # the columns that are no quantity, with their types
    quantities: Mapping[str, Quantity] = field(default_factory=dict)
    key: str = ""  # its primary key, unless that is a column's own

    @property
    def columns(self) -> dict[str, str]:
        """With their types."""
        numbers = {name: "INTEGER" if quantity.is_count else "REAL" for name, quantity in self.quantities.items()}
        return {**self.others, **numbers}

    def create(self, database: sqlite3.Connection) -> None:
        columns = ", ".join(f"{name} {kind}" for name, kind in self.columns.items())
        if self.key:
            database.execute(f"CREATE TABLE {self.name} ({columns}, PRIMARY KEY ({self.key})) WITHOUT ROWID")
        else:
            database.execute(f"CREATE TABLE {self.name} ({columns})")


CAMPAIGN = Table("campaign", {"key": "TEXT PRIMARY KEY", "value": _TEXT})
RUNS = Table("runs", {"id": _ID, "started": _TEXT, "ended": "TEXT", "software": _TEXT, "devices": _TEXT})
POINTS = Table(
    "points",
    {
        "id": _ID,
        "experiment": _TEXT,
        "point": _INTEGER,
        "protocol": _TEXT,
        "ets": _INTEGER,
        "planned": _INTEGER,
        "parameters": _TEXT,
        "swept": _TEXT,
    },
)
TRIALS = Table(
    "trials",
    {
        "id": _ID,
        "point_id": "INTEGER NOT NULL REFERENCES points",
        "trial": _INTEGER,
        "attempt": _INTEGER,
        "run_id": "INTEGER NOT NULL REFERENCES runs",
        "ended": _TEXT,
        "status": _TEXT,
    },
    OF_A_TRIAL,
)
RECEIVERS = Table(
    "receivers", {"trial_id": _TRIAL_ID, "er": _INTEGER, "role": _TEXT, "power_kind": _TEXT}, OF_AN_ER, "trial_id, er"
)
PHASES = Table("phases", {"trial_id": _TRIAL_ID, "et": _INTEGER, "is_on": _INTEGER}, OF_AN_ET, "trial_id, et")
BEAMS = Table(
    "beams",
    {"trial_id": _TRIAL_ID, "beam": _INTEGER, "time_share": _REAL, "et": _INTEGER},
    OF_AN_ET_IN_A_BEAM,
    "trial_id, beam, et",
)
# A slot's own row has the hub's reading. Those of the other ERs are in further_slots.
SLOTS = Table(
    "slots",
    {"trial_id": _TRIAL_ID, "reading": _INTEGER, "stage": _TEXT, "slot": _INTEGER, "flags": _INTEGER},
    OF_A_SLOT,
    "trial_id, reading",
)
FURTHER_SLOTS = Table(
    "further_slots",
    {"trial_id": _TRIAL_ID, "reading": _INTEGER, "er": _INTEGER, "flags": _INTEGER},
    OF_AN_ER_IN_A_SLOT,
    "trial_id, reading, er",
)
PLACES = Table(
    "places",
    {"trial_id": _TRIAL_ID, "reading": _INTEGER, "x_m": _REAL, "y_m": _REAL, "z_m": _REAL},
    key="trial_id, reading",
)
DOUBTS = Table("doubts", {"trial_id": _TRIAL_ID, "code": _TEXT, "facts": _TEXT}, key="trial_id, code")
UNDERFLOWS = Table("underflows", {"trial_id": _TRIAL_ID, "et": _INTEGER, "count": _INTEGER}, key="trial_id, et")
# A protocol's own numbers. An empty value says that the thing never happened.
RECORDED = Table("recorded", {"trial_id": _TRIAL_ID, "name": _TEXT, "value": "REAL"}, key="trial_id, name")
TRACED = Table(
    "traced",
    {"trial_id": _TRIAL_ID, "reading": _INTEGER, "name": _TEXT, "value": "REAL"},
    key="trial_id, reading, name",
)
OWN_NAMES = Table("own_names", {"id": _ID, "kind": _TEXT, "name": _TEXT})  # the kind is one of those two tables

TABLES = (
    *(CAMPAIGN, RUNS, POINTS, TRIALS, RECEIVERS, PHASES, BEAMS, SLOTS, FURTHER_SLOTS),
    *(PLACES, DOUBTS, UNDERFLOWS, RECORDED, TRACED, OWN_NAMES),
)
FORMAT_VERSION = max(quantity.since for table in TABLES for quantity in table.quantities.values())


def create(database: sqlite3.Connection) -> None:
    for table in TABLES:
        table.create(database)
    database.execute("CREATE INDEX trials_in_order ON trials (point_id, trial, attempt)")
    database.execute("CREATE UNIQUE INDEX each_trial_once ON trials (point_id, trial) WHERE status = 'ok'")
    database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def format_of(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def holds_campaign(database: sqlite3.Connection, path: Path) -> bool:
    """False for an empty database, as a crash at the very start leaves. Raises for one that we cannot read."""
    try:
        if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            return False
        application = database.execute("PRAGMA application_id").fetchone()[0]
        version = format_of(database)
    except sqlite3.DatabaseError as error:
        raise InputError(f"{path}: cannot be read as results: {error}") from None
    if application != APPLICATION_ID:
        raise InputError(f"{path}: this database was not written by sdr-testbed")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: format version {version} is newer than this release reads; upgrade sdr-testbed")
    return True
