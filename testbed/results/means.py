"""Sums over the completed trials. SQLite forms them, so that memory does not grow with the trials.

A measure is a numeric column, or `power` or `hold_power`: the true power where that is known, and else the meter's.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

from testbed.results.quantities import OF_A_TRIAL
from testbed.results.reader import Reader
from testbed.results.rows import UNDERFLOWS

TRIAL_MEASURES = ("power", "hold_power", *OF_A_TRIAL, "attempt", "underflows", "ets")
SLOT_MEASURES = ("power", "power_w", "true_power_w", "raw", "efficiency", "energy_j", "time_s")

FIRST_TRIALS = "SELECT id FROM trials WHERE point_id = ? AND status = 'ok' ORDER BY trial LIMIT ?"

Span = Literal["train", "hold", "both"]


class Moments(NamedTuple):
    """Of the values that are not empty."""

    values: int
    mean: float
    mean_square: float


class StoredPoint(NamedTuple):
    id: int
    experiment: str
    number: int
    protocol: str
    ets: int
    planned: int
    parameters: dict[str, Any]
    swept: list[str]
    completed: int
    moments: dict[str, Moments]  # of those measures that it has


class ErMoments(NamedTuple):
    id: int
    role: str
    power_kind: str
    moments: dict[str, Moments]  # of power, hold_power, turns_power_w and null_db, where it has them


def column_of(reader: Reader, measure: str) -> str:
    if measure in ("power", "hold_power"):
        return f"true_{measure}_w" if reader.has_true_power else f"{measure}_w"
    if measure == "underflows":
        return UNDERFLOWS
    return measure


def stored_points(reader: Reader, measures: Sequence[str]) -> Iterator[StoredPoint]:
    moments = _moments_of(column_of(reader, measure) for measure in measures)
    query = (
        "SELECT points.id, experiment, point, protocol, ets, planned, parameters, swept, count(trials.id), "
        f"{moments} FROM points LEFT JOIN trials ON point_id = points.id AND status = 'ok' "
        "GROUP BY points.id ORDER BY points.id"
    )
    for id_, experiment, number, protocol, ets, planned, parameters, swept, completed, *sums in reader.query(query):
        known = _known(measures, sums)
        yield StoredPoint(
            id_, experiment, number, protocol, ets, planned, json.loads(parameters), json.loads(swept), completed, known
        )


def er_moments(reader: Reader, point_id: int) -> list[ErMoments]:
    """Of each ER that takes part in the point. Empty for a campaign with one ER and no schedule."""
    if not reader.has_receivers:
        return []
    measures = ("power", "hold_power", "turns_power_w", "null_db")
    moments = _moments_of(f"r.{column_of(reader, measure)}" for measure in measures)
    query = (
        f"SELECT er, role, power_kind, {moments} FROM trials CROSS JOIN receivers r ON trial_id = id "
        "WHERE point_id = ? AND status = 'ok' GROUP BY er ORDER BY er"
    )
    return [
        ErMoments(er, role, kind, _known(measures, sums)) for er, role, kind, *sums in reader.query(query, point_id)
    ]


def _moments_of(columns: Iterable[str]) -> str:
    return ", ".join(f"count({column}), avg({column}), avg({column} * {column})" for column in columns)


def _known(measures: Sequence[str], sums: Sequence[Any]) -> dict[str, Moments]:
    every = map(Moments, sums[::3], sums[1::3], sums[2::3])
    return {measure: found for measure, found in zip(measures, every, strict=True) if found.values}


def paired_trials(reader: Reader, pairs: Sequence[tuple[int, int]], measures: Sequence[str]) -> Iterator[Sequence[Any]]:
    """A row for each trial that both points of a pair completed.

    It has the pair's index, whether either's readings are only lower bounds, and both values of each measure.
    """
    columns = [column_of(reader, measure) for measure in measures]
    values = ", ".join(f"a.{column}, b.{column}" for column in columns)
    saturated = "0" if reader.has_true_power else "a.saturated_slots + b.saturated_slots > 0"
    query = (
        f"SELECT pair.key, {saturated}, {values} FROM json_each(?) pair "
        "CROSS JOIN trials a ON a.point_id = json_extract(pair.value, '$[0]') AND a.status = 'ok' "
        "CROSS JOIN trials b ON b.point_id = json_extract(pair.value, '$[1]') AND b.trial = a.trial AND b.status = 'ok'"
    )
    return reader.query(query, json.dumps(pairs))


def shortest_training(reader: Reader, point_id: int, trials: int) -> int:
    """In slots, among the point's first trials."""
    ((slots,),) = reader.query(f"SELECT min(slots) FROM trials WHERE id IN ({FIRST_TRIALS})", point_id, trials)
    return int(slots)


def slot_moments(
    reader: Reader, point_id: int, measure: str, span: Span, *, trials: int, length: int, step: int
) -> Iterator[tuple[float, Moments]]:
    """Over the point's first `trials`, for each `step` slots up to `length`, with the mean of their numbers.

    The hold alone counts its slots from the end of each trial's training.
    """
    slot = "slot - t.slots" if span == "hold" else "slot"
    stages = "'train', 'hold'" if span == "both" else f"'{span}'"
    value = f"s.{column_of(reader, measure)}"
    readings = (
        f"FROM trials t CROSS JOIN slots s ON trial_id = t.id WHERE t.id IN ({FIRST_TRIALS}) "
        f"AND stage IN ({stages}) AND {slot} <= {length} AND {value} IS NOT NULL"
    )
    group = f"({slot} - 1) / {step}"
    if step == 1:
        each_trial = f"SELECT {group} AS step, {slot} AS x, {value} AS y {readings}"
    else:
        each_trial = f"SELECT {group} AS step, avg({slot}) AS x, avg({value}) AS y {readings} GROUP BY t.id, step"
    query = f"SELECT avg(x), count(*), avg(y), avg(y * y) FROM ({each_trial}) GROUP BY step ORDER BY step"
    for x, *sums in reader.query(query, point_id, trials):
        yield x, Moments(*sums)
