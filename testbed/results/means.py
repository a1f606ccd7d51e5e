"""Sums over the completed trials. SQLite forms them, so that memory does not grow with the trials."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from testbed.results.measures import Measure
from testbed.results.reader import Reader
from testbed.results.rows import of_the_trial, over_served

FIRST_TRIALS = "SELECT id FROM trials WHERE point_id = ? AND status = 'ok' ORDER BY trial LIMIT ?"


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
    moments: dict[str, Moments]  # of those columns in which it has a value


def column_of(reader: Reader, measure: Measure, trial: str = "trials") -> str:
    """Its SQL, for a row of `trials` by that name. Of ERs it takes the least served one, or the shallowest null."""
    name = measure.stored(reader).name
    if measure.is_of_an_er and not measure.is_of_nulls:
        return over_served(reader, measure.over_served or "min", name, trial)
    return of_the_trial(reader, name, trial)


def stored_points(reader: Reader, columns: Mapping[str, str]) -> Iterator[StoredPoint]:
    """`columns` has the SQL of each."""
    query = (
        "SELECT points.id, experiment, point, protocol, ets, planned, parameters, swept, count(trials.id), "
        f"{_moments_of(columns)} FROM points LEFT JOIN trials ON point_id = points.id AND status = 'ok' "
        "GROUP BY points.id ORDER BY points.id"
    )
    for id_, experiment, number, protocol, ets, planned, parameters, swept, completed, *sums in reader.query(query):
        known = _known(columns, sums)
        yield StoredPoint(
            id_, experiment, number, protocol, ets, planned, json.loads(parameters), json.loads(swept), completed, known
        )


def recorded_names(reader: Reader) -> dict[int, set[str]]:
    """By the point's id: those that any of its completed trials recorded, if only as None."""
    query = "SELECT DISTINCT point_id, name FROM recorded CROSS JOIN trials ON id = trial_id WHERE status = 'ok'"
    names: dict[int, set[str]] = {}
    for point_id, name in reader.query(query):
        names.setdefault(point_id, set()).add(name)
    return names


def counted_values(reader: Reader, measure: Measure, point_id: int, er: int | None) -> Iterator[tuple[float, int]]:
    """Each value that the point's trials have, from the lowest, with the number of trials that have it."""
    column = column_of(reader, measure)
    if er and measure.is_of_one_er:
        column = f"(SELECT r.{measure.stored(reader).name} FROM receivers r WHERE trial_id = trials.id AND er = {er})"
    query = (
        f"SELECT {column} AS x, count(*) FROM trials CROSS JOIN points ON points.id = point_id "
        "WHERE point_id = ? AND status = 'ok' GROUP BY x HAVING x IS NOT NULL ORDER BY x"
    )
    return reader.query(query, point_id)


def er_moments(reader: Reader, measures: Iterable[Measure]) -> dict[tuple[int, int], dict[str, Moments]]:
    """By the point's id and the ER, for each that takes part."""
    columns = {measure.name: f"r.{measure.stored(reader).name}" for measure in measures}
    query = (
        f"SELECT point_id, er, {_moments_of(columns)} FROM trials CROSS JOIN receivers r ON trial_id = id "
        "WHERE status = 'ok' GROUP BY point_id, er"
    )
    return {(point_id, er): _known(columns, sums) for point_id, er, *sums in reader.query(query)}


def _moments_of(columns: Mapping[str, str]) -> str:
    return ", ".join(f"count({column}), avg({column}), avg({column} * {column})" for column in columns.values())


def _known(columns: Mapping[str, str], sums: Sequence[Any]) -> dict[str, Moments]:
    every = map(Moments, sums[::3], sums[1::3], sums[2::3])
    return {name: found for name, found in zip(columns, every, strict=True) if found.values}


def paired_trials(
    reader: Reader, pairs: Sequence[tuple[int, int]], measures: Sequence[Measure]
) -> Iterator[Sequence[Any]]:
    """A row for each trial that both points of a pair completed.

    It has the pair's index, whether either's readings are only lower bounds, and both values of each measure.
    """
    values = ", ".join(column_of(reader, measure, trial) for measure in measures for trial in ("a", "b"))
    saturated = "0" if reader.has_true_power else "a.saturated_slots + b.saturated_slots > 0"
    query = (
        f"SELECT pair.key, {saturated}, {values} FROM json_each(?) pair "
        "CROSS JOIN trials a ON a.point_id = json_extract(pair.value, '$[0]') AND a.status = 'ok' "
        "CROSS JOIN trials b ON b.point_id = json_extract(pair.value, '$[1]') AND b.trial = a.trial AND b.status = 'ok'"
    )
    return reader.query(query, json.dumps(pairs))


def training_lengths(reader: Reader, point_id: int, trials: int) -> tuple[int, int]:
    """The shortest and the longest, in slots, among the point's first trials."""
    query = f"SELECT min(slots), max(slots) FROM trials WHERE id IN ({FIRST_TRIALS})"
    ((shortest, longest),) = reader.query(query, point_id, trials)
    return shortest, longest
