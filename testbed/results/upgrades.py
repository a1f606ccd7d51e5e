"""All that knows what earlier releases stored. A reader sees their results as the latest format, and a runner migrates.

A table or a column that a file lacks is empty, unless `_whole_table` or `_one_column` can fill it from what it has.
"""

import json
import re
import sqlite3
from typing import Any

import msgspec

from testbed.devices.base import DeviceSettings
from testbed.protocols.receivers import HUB
from testbed.results.facts import Facts
from testbed.results.scales import StoredScale
from testbed.results.schema import FORMAT_VERSION, PHASES, RECEIVERS, TABLES, TRIALS, Table, format_of

# Up to 11aa370 this caveat was stored only as these words, in the description of the gantry.
_NOT_HOMED = "not homed: origin_m is taken to be"
# In format 2, a further ER's scale stood among the hub's keys.
_FURTHER_KEY = re.compile(r"ER (\d+)'s (.+)")
# 92c9e20 stored these keys of a scale whenever they were set, and it had no divider.
_UNSET_UNLESS_STORED = (
    *("detector", "slope_mv_per_db", "intercept_dbm", "load_ohm", "calibration_file"),
    *("measures", "floor_dbm", "full_scale_dbm", "full_scale_v", "divider"),
)
_FIRST_INTERCEPTS_DBM = {"ad8318": "20.0", "ad8317": "16.0", "adl5513": "-88.0"}


def present_as_latest(database: sqlite3.Connection) -> None:
    """Lets this connection read an earlier format as the latest, without writing to the file."""
    if format_of(database) == FORMAT_VERSION:
        return
    for table in TABLES:
        missing = _missing_columns(database, table)
        if len(missing) == len(table.columns):
            database.execute(f"CREATE TEMP VIEW {table.name} AS {_whole_table(table)}")
        elif missing:
            added = ", ".join(f"{_one_column(table, name)} AS {name}" for name in missing)
            database.execute(f"CREATE TEMP VIEW {table.name} AS SELECT *, {added} FROM main.{table.name}")


def migrate(database: sqlite3.Connection) -> None:
    """To the latest format, within the caller's transaction. No stored value changes."""
    if format_of(database) == FORMAT_VERSION:
        return
    for table in TABLES:
        missing = _missing_columns(database, table)
        if len(missing) == len(table.columns):
            table.create(database)
            database.execute(f"INSERT INTO {table.name} {_whole_table(table)}")
            continue
        for name in missing:
            database.execute(f"ALTER TABLE {table.name} ADD COLUMN {name} {table.columns[name]}")
            if (value := _one_column(table, name)) != "NULL":
                database.execute(f"UPDATE {table.name} SET {name} = {value}")
    database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def _missing_columns(database: sqlite3.Connection, table: Table) -> list[str]:
    present = {row[1] for row in database.execute(f"PRAGMA main.table_info({table.name})")}
    return [name for name in table.columns if name not in present]


def _whole_table(table: Table) -> str:
    """The query that stands in for it."""
    if table is not RECEIVERS:
        return f"SELECT {', '.join(f'NULL AS {name}' for name in table.columns)} WHERE 0"
    # A campaign had no such table if it served the hub alone.
    values = {name: f"t.{name}" for name in table.quantities if name in TRIALS.quantities}
    values |= {"trial_id": "t.id", "er": str(HUB), "role": "'served'"}
    values["power_kind"] = "(SELECT json_extract(value, '$') FROM campaign WHERE key = 'power_kind')"
    columns = ", ".join(f"{values.get(name, 'NULL')} AS {name}" for name in table.columns)
    return f"SELECT {columns} FROM trials t WHERE t.status = 'ok'"


def _one_column(table: Table, name: str) -> str:
    """The expression that stands in for it."""
    if table is RECEIVERS and table.quantities[name].in_trials == "hub":
        return f"CASE er WHEN {HUB} THEN (SELECT t.{name} FROM trials t WHERE t.id = trial_id) END"
    if name == "amplitude":  # every ET that was on was at full amplitude
        return "1.0 * is_on" if table is PHASES else "1.0"
    return "NULL"


def read_facts(database: sqlite3.Connection) -> Facts:
    stored = {key: json.loads(value) for key, value in database.execute("SELECT key, value FROM campaign")}
    if "scales" not in stored:
        stored = _from_earlier_facts(stored, database)
    return msgspec.convert(stored, Facts, str_keys=True)


def _from_earlier_facts(stored: dict[str, Any], database: sqlite3.Connection) -> dict[str, Any]:
    facts = {"random_start": False, "has_true_power": False, "config_texts": [], "notes": {}} | stored
    caveats = dict(stored.get("caveats", {}))
    if "scale" in stored:
        scales = _scales_among(stored)
        if any(stored["scale"].get(key, own) != own for key, own in stored.get("runners_table", {}).items()):
            further = caveats.get("other_calibration", {}).get("ers")
            caveats["other_calibration"] = {"ers": sorted({HUB, *further})} if further else {}
    else:
        (devices,) = database.execute("SELECT devices FROM runs ORDER BY id").fetchone()
        scales = {HUB: first_release_scale(stored, json.loads(devices).get("meter", {}))}
        facts["was_checked"] = False
    if database.execute("SELECT 1 FROM runs WHERE instr(devices, ?)", (_NOT_HOMED,)).fetchone():
        caveats["not_homed"] = {}
    return facts | {"scales": msgspec.to_builtins(scales, str_keys=True), "caveats": caveats}


def _scales_among(stored: dict[str, Any]) -> dict[int, StoredScale]:
    keys_by_er = {HUB: {"quantity": stored["power_kind"], "unit of raw": stored["raw_unit"]}}
    for key, value in stored["scale"].items():
        further = _FURTHER_KEY.fullmatch(key)
        er, name = (int(further[1]), further[2]) if further else (HUB, key)
        keys_by_er.setdefault(er, {})[name] = value
    return {er: StoredScale(keys.pop("quantity"), keys.pop("unit of raw"), keys) for er, keys in keys_by_er.items()}


def first_release_scale(stored: dict[str, Any], meter: dict[str, str]) -> StoredScale:
    """92c9e20 stored the ER's keys, and a digest of the runner's copy of its table, if the runner had one."""
    keys = {key: value for key, value in meter.items() if key not in (*DeviceSettings.link_keys, "visa_library")}
    known = {*keys, *_UNSET_UNLESS_STORED}
    if keys.get("detector") in _FIRST_INTERCEPTS_DBM:
        keys.setdefault("intercept_dbm", _FIRST_INTERCEPTS_DBM[keys["detector"]])
    if "calibration_file" in keys:
        keys["calibration_file"] = stored["plan"]["calibration_file"] or ""
        if not keys["calibration_file"]:
            known.remove("calibration_file")
    return StoredScale(stored["power_kind"], stored["raw_unit"], keys, tuple(sorted(known)))
