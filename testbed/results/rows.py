"""The stored tables, row by row, as the CSV files and the Python API give them."""

import json
from collections.abc import Iterator, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any

from testbed.devices.meters.reading import BELOW_FLOOR, SATURATED
from testbed.findings import Finding, as_cells
from testbed.results.column_order import in_order
from testbed.results.quantities import (
    OF_A_SLOT,
    OF_A_TRIAL,
    OF_AN_ER,
    OF_AN_ER_IN_A_SLOT,
    OF_AN_ET,
    OF_AN_ET_IN_A_BEAM,
    OVER_THE_SERVED,
)
from testbed.results.reader import HAS_READINGS, Reader

Rows = tuple[Sequence[str], Iterator[Sequence[Any]]]  # the names of the columns, and the rows

_PLACE = {"experiment": "experiment", "point": "point", "trial": "trial"}
_FLAGS = {"saturated": f"flags & {SATURATED} > 0", "below_floor": f"flags & {BELOW_FLOOR} > 0"}
_TRIALS = "FROM trials CROSS JOIN points ON points.id = point_id"
_SLOTS = f"{_TRIALS} CROSS JOIN slots s ON s.trial_id = trials.id"
# Both follow an index, so that nothing is sorted.
_BY_ATTEMPT = "ORDER BY point_id, trial, attempt"
_BY_TRIAL = "ORDER BY point_id, trial"


def trial_rows(reader: Reader) -> Rows:
    parameters = {id_: json.loads(text) for id_, text in reader.query("SELECT id, parameters FROM points")}
    keys = list(dict.fromkeys(key for own in parameters.values() for key in own if key not in ("protocol", "ets")))
    stored = _PLACE | _as_named("status", "attempt", "protocol", "ets", *OF_A_TRIAL)
    stored |= {name: of_the_trial(reader, name) for name in (*OVER_THE_SERVED, *reader.own_names("recorded"))}
    stored["ended"] = "ended"
    stored["has_readings"] = HAS_READINGS
    if reader.has_streams():
        stored["underflows"] = of_the_trial(reader, "underflows")
    doubts = "(SELECT json_group_object(code, json(facts)) FROM doubts WHERE trial_id = trials.id)"
    query = f"SELECT point_id, efficiency, {doubts}, {', '.join(stored.values())} {_TRIALS} {_BY_ATTEMPT}"
    source = "true" if reader.has_truth else "estimated"

    names = [*stored, "doubts", "doubts_explained", "mode", "efficiency_source", "power_kind", "raw_unit"]
    ordered = in_order("trials", names)
    put_in_order = itemgetter(*map(names.index, ordered))

    def rows() -> Iterator[Sequence[Any]]:
        for point_id, efficiency, doubted, *row in reader.query(query):
            marks = [reader.mode, None if efficiency is None else source, reader.power_kind, reader.raw_unit]
            yield [*put_in_order([*row, *_doubt_cells(doubted), *marks]), *map(parameters[point_id].get, keys)]

    return [*ordered, *(column_of_key(key, names) for key in keys)], rows()


def of_the_trial(reader: Reader, name: str, trial: str = "trials") -> str:
    """The SQL of a number of trials.csv, for a row of `trials` by that name."""
    quantity = OVER_THE_SERVED.get(name)
    if quantity and quantity.over_served:
        return over_served(reader, *quantity.over_served, trial)
    if name == "underflows":
        return f"(SELECT sum(count) FROM underflows WHERE trial_id = {trial}.id)"
    if name == "ets":
        return "points.ets"
    if name in OF_A_TRIAL or name == "attempt":
        return f"{trial}.{name}"
    return _own_number("recorded", name, f"own.trial_id = {trial}.id")


def traced(name: str, slot: str) -> str:
    """The SQL of a protocol's own number, for a row of `slots` by that name."""
    return _own_number("traced", name, f"own.trial_id = {slot}.trial_id AND own.reading = {slot}.reading")


def _own_number(table: str, name: str, its_row: str) -> str:
    quoted = name.replace("'", "''")
    return f"(SELECT own.value FROM {table} own WHERE {its_row} AND own.name = '{quoted}')"


def over_served(reader: Reader, function: str, name: str, trial: str) -> str:
    """The SQL of min or sum over the served ERs. It is empty unless all have a value, of one kind of power."""
    if not reader.has_further_ers and name in OF_A_TRIAL:
        return f"{trial}.{name}"
    is_known = f"count(r.{name}) = count(*)"
    if not reader.has_true_power:
        is_known += " AND min(r.power_kind) = max(r.power_kind)"
    served = f"FROM receivers r WHERE r.trial_id = {trial}.id AND r.role = 'served'"
    return f"(SELECT CASE WHEN {is_known} THEN {function}(r.{name}) END {served})"


def column_of_key(key: str, taken: Sequence[str]) -> str:
    """RPP's `slots` is the plan; the column of that name is what was used."""
    return f"planned_{key}" if key in taken else key


def phase_rows(reader: Reader) -> Rows:
    columns = _PLACE | {"et": "et", "on": "is_on"} | _as_named(*OF_AN_ET)
    return _select(reader, "phases", columns, f"{_TRIALS} CROSS JOIN phases ON trial_id = trials.id {_BY_ATTEMPT}")


def receiver_rows(reader: Reader) -> Rows:
    columns = _PLACE | {name: f"r.{name}" for name in ("er", "role", "power_kind", *OF_AN_ER)}
    tables = f"{_TRIALS} CROSS JOIN receivers r ON trial_id = trials.id"
    return _select(reader, "receivers", columns, f"{tables} {_BY_ATTEMPT}")


def beam_rows(reader: Reader) -> Rows:
    columns = _PLACE | _as_named("beam", "time_share", "et") | {"on": "amplitude > 0"} | _as_named(*OF_AN_ET_IN_A_BEAM)
    return _select(reader, "beams", columns, f"{_TRIALS} CROSS JOIN beams ON trial_id = trials.id {_BY_ATTEMPT}")


def further_slot_rows(reader: Reader) -> Rows:
    """As `slot_rows`, of the ERs other than the hub."""
    columns = _PLACE | _of_slots("slot", "time_s", "stage") | {"er": "f.er"}
    columns |= {name: f"f.{name}" for name in OF_AN_ER_IN_A_SLOT}
    columns |= {name: f"f.{test}" for name, test in _FLAGS.items()}
    which = "CROSS JOIN further_slots f USING (trial_id, reading) WHERE status = 'ok' AND stage IN ('train', 'hold')"
    return _select(reader, "further_slots", columns, f"{_SLOTS} {which} {_BY_TRIAL}")


def scan_rows(reader: Reader) -> Rows:
    """Of the completed trials, in the order of the path."""
    columns = _PLACE | _as_named("x_m", "y_m", "z_m") | _of_slots("power_w", "raw", "time_s")
    columns |= _FLAGS | _of_slots("true_power_w")
    scanned = "CROSS JOIN places USING (trial_id, reading) WHERE status = 'ok' AND stage = 'scan'"
    return _select(reader, "scan", columns, f"{_SLOTS} {scanned} {_BY_TRIAL}, reading")


def slot_rows(reader: Reader) -> Rows:
    """The training and the hold of the completed trials."""
    which = "WHERE status = 'ok' AND stage IN ('train', 'hold')"
    return _select(reader, "slots", _PLACE | _slot_columns(reader), f"{_SLOTS} {which} {_BY_TRIAL}")


def unfinished_rows(reader: Reader) -> Rows:
    """Every reading of the attempts that are not complete."""
    columns = _PLACE | _as_named("attempt", "status") | _slot_columns(reader)
    tables = _SLOTS
    if reader.has_scans:
        columns |= _as_named("x_m", "y_m", "z_m")
        tables += " LEFT JOIN places USING (trial_id, reading)"
    return _select(reader, "unfinished", columns, f"{tables} WHERE status != 'ok' {_BY_ATTEMPT}")


def _slot_columns(reader: Reader) -> dict[str, str]:
    own = {name: traced(name, "s") for name in reader.own_names("traced")}
    return _of_slots("slot", "stage", *OF_A_SLOT) | _FLAGS | own


def _as_named(*names: str) -> dict[str, str]:
    return {name: name for name in names}


def _of_slots(*names: str) -> dict[str, str]:
    return {name: f"s.{name}" for name in names}


def _select(reader: Reader, table: str, columns: dict[str, str], rest: str) -> Rows:
    """`columns` has the SQL of each."""
    names = in_order(table, columns)
    return names, reader.query(f"SELECT {', '.join(columns[name] for name in names)} {rest}")


@lru_cache(maxsize=64)
def _doubt_cells(stored: str | None) -> tuple[str, str]:
    return as_cells([Finding(code, values) for code, values in json.loads(stored or "{}").items()])
