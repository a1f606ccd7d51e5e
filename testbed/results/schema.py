"""The format of results.sqlite. docs/results.md describes it."""

import sqlite3
from pathlib import Path

from testbed.errors import InputError

FILE_NAME = "results.sqlite"
APPLICATION_ID = 0x53445254  # "SDRT"
FORMAT_VERSION = 2
FAILED = "failed: "  # begins the status of a failed attempt; its cause follows
UNFINISHED = "unfinished"  # the status of an attempt that is running, or was when its runner died

_FORMAT_1 = """
CREATE TABLE campaign (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE runs (
    id INTEGER PRIMARY KEY, started TEXT NOT NULL, ended TEXT, software TEXT NOT NULL, devices TEXT NOT NULL
);
CREATE TABLE points (
    id INTEGER PRIMARY KEY, experiment TEXT NOT NULL, point INTEGER NOT NULL, protocol TEXT NOT NULL,
    ets INTEGER NOT NULL, planned INTEGER NOT NULL, parameters TEXT NOT NULL, swept TEXT NOT NULL
);
CREATE TABLE trials (
    id INTEGER PRIMARY KEY, point_id INTEGER NOT NULL REFERENCES points, trial INTEGER NOT NULL,
    attempt INTEGER NOT NULL, run_id INTEGER NOT NULL REFERENCES runs, ended TEXT NOT NULL, status TEXT NOT NULL,
    slots INTEGER, feedback_bits INTEGER, training_s REAL, power_w REAL, raw REAL, efficiency REAL,
    hold_efficiency REAL, hold_power_w REAL, hold_feedback_bits INTEGER, retrains INTEGER,
    saturated_slots INTEGER, floor_slots INTEGER
);
CREATE INDEX trials_in_order ON trials (point_id, trial, attempt);
CREATE UNIQUE INDEX each_trial_once ON trials (point_id, trial) WHERE status = 'ok';
CREATE TABLE phases (
    trial_id INTEGER NOT NULL REFERENCES trials, et INTEGER NOT NULL, is_on INTEGER NOT NULL,
    phase_deg REAL NOT NULL, alone_w REAL, arrival_deg REAL, PRIMARY KEY (trial_id, et)
) WITHOUT ROWID;
CREATE TABLE slots (
    trial_id INTEGER NOT NULL REFERENCES trials, reading INTEGER NOT NULL, stage TEXT NOT NULL,
    slot INTEGER NOT NULL, time_s REAL NOT NULL, power_w REAL, raw REAL NOT NULL, flags INTEGER NOT NULL,
    efficiency REAL, PRIMARY KEY (trial_id, reading)
) WITHOUT ROWID
"""

# What format 2 adds to each table. All are REAL.
_ADDED_COLUMNS = {
    "trials": (
        "true_rf_w",
        "true_power_w",
        "true_hold_power_w",
        "train_energy_j",
        "hold_energy_j",
        "energy_j",
        "hold_s",
        "null_db",
    ),
    "slots": ("true_power_w", "energy_j"),
}

# Only a campaign with a scan has it.
PLACES = """
CREATE TABLE IF NOT EXISTS places (
    trial_id INTEGER NOT NULL, reading INTEGER NOT NULL, x_m REAL NOT NULL, y_m REAL NOT NULL, z_m REAL NOT NULL,
    PRIMARY KEY (trial_id, reading), FOREIGN KEY (trial_id, reading) REFERENCES slots
) WITHOUT ROWID
"""

# Only a campaign in which a radio streams has it.
UNDERFLOWS = """
CREATE TABLE IF NOT EXISTS underflows (
    trial_id INTEGER NOT NULL REFERENCES trials, et INTEGER NOT NULL, count INTEGER NOT NULL, PRIMARY KEY (trial_id, et)
) WITHOUT ROWID
"""

# Only a campaign in which a completed trial has a doubt has it. `facts` are the doubt's values, as JSON.
DOUBTS = """
CREATE TABLE IF NOT EXISTS doubts (
    trial_id INTEGER NOT NULL REFERENCES trials, code TEXT NOT NULL, facts TEXT NOT NULL, PRIMARY KEY (trial_id, code)
) WITHOUT ROWID
"""

# Only a campaign with several ERs, or with sounding, has these three.
RECEIVERS = """
CREATE TABLE IF NOT EXISTS receivers (
    trial_id INTEGER NOT NULL REFERENCES trials, er INTEGER NOT NULL, role TEXT NOT NULL, power_w REAL, true_rf_w REAL,
    true_power_w REAL, raw REAL NOT NULL, power_kind TEXT NOT NULL, hold_power_w REAL, true_hold_power_w REAL,
    turns_power_w REAL, null_db REAL, PRIMARY KEY (trial_id, er)
) WITHOUT ROWID
"""
BEAMS = """
CREATE TABLE IF NOT EXISTS beams (
    trial_id INTEGER NOT NULL REFERENCES trials, beam INTEGER NOT NULL, time_share REAL NOT NULL, et INTEGER NOT NULL,
    phase_deg REAL NOT NULL, PRIMARY KEY (trial_id, beam, et)
) WITHOUT ROWID
"""
FURTHER_SLOTS = """
CREATE TABLE IF NOT EXISTS further_slots (
    trial_id INTEGER NOT NULL, reading INTEGER NOT NULL, er INTEGER NOT NULL, power_w REAL, raw REAL NOT NULL,
    flags INTEGER NOT NULL, true_power_w REAL, PRIMARY KEY (trial_id, reading, er),
    FOREIGN KEY (trial_id, reading) REFERENCES slots
) WITHOUT ROWID
"""

MEASURES = (
    "slots",
    "feedback_bits",
    "training_s",
    "power_w",
    "raw",
    "efficiency",
    "hold_efficiency",
    "hold_power_w",
    "hold_feedback_bits",
    "retrains",
    "saturated_slots",
    "floor_slots",
    *_ADDED_COLUMNS["trials"],
)


def create(database: sqlite3.Connection) -> None:
    for statement in _FORMAT_1.split(";"):
        database.execute(statement)
    database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    database.execute("PRAGMA user_version = 1")
    migrate(database)


def migrate(database: sqlite3.Connection) -> None:
    """To the latest format, within the caller's transaction. No row changes."""
    if _version(database) == 1:
        for table, columns in _ADDED_COLUMNS.items():
            for column in columns:
                database.execute(f"ALTER TABLE {table} ADD COLUMN {column} REAL")
        database.execute("PRAGMA user_version = 2")


def present_as_latest(database: sqlite3.Connection) -> None:
    """Lets this connection read an earlier format as the latest, without writing to the file."""
    if _version(database) == 1:
        for table, columns in _ADDED_COLUMNS.items():
            empty = ", ".join(f"NULL AS {column}" for column in columns)
            database.execute(f"CREATE TEMP VIEW {table} AS SELECT *, {empty} FROM main.{table}")


def _version(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def holds_campaign(database: sqlite3.Connection, path: Path) -> bool:
    """False for an empty database, as a crash at the very start leaves. Raises for one that we cannot read."""
    try:
        if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            return False
        application = database.execute("PRAGMA application_id").fetchone()[0]
        version = _version(database)
    except sqlite3.DatabaseError as error:
        raise InputError(f"{path}: cannot be read as results: {error}") from None
    if application != APPLICATION_ID:
        raise InputError(f"{path}: this database was not written by sdr-testbed")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: format version {version} is newer than this release reads; upgrade sdr-testbed")
    return True
