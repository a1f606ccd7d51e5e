"""A measure slot by slot, at any ERs, with neighbouring slots averaged."""

import math
import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from testbed.protocols.receivers import HUB
from testbed.results.means import FIRST_TRIALS, Moments
from testbed.results.measures import Measure
from testbed.results.reader import Reader
from testbed.results.rows import traced

Span = Literal["train", "hold", "both"]


def at_er(er: int, column: str) -> str:
    """The SQL of a column of an ER, for a row of `slots`, which itself has the hub's."""
    if er == HUB:
        return f"slots.{column}"
    its_row = f"f.trial_id = slots.trial_id AND f.reading = slots.reading AND f.er = {er}"
    return f"(SELECT f.{column} FROM further_slots f WHERE {its_row})"


def define_decibels(database: sqlite3.Connection) -> None:
    """SQLite's own logarithm and power are optional."""
    database.create_function("from_db", 1, lambda db: None if db is None else 10 ** (db / 10))
    database.create_function("to_db", 1, lambda share: 10 * math.log10(share) if share else None)


@dataclass(frozen=True)
class Course:
    reader: Reader
    measure: Measure
    ers: Sequence[int]  # that it is taken over; none for a measure that is not of an ER

    def of_a_point(
        self, point_id: int, span: Span, *, trials: int, length: int, step: int
    ) -> Iterator[tuple[float, float, Moments]]:
        """The mean slot, the mean time and the measure, for each `step` slots up to `length`, over the first `trials`.

        The hold alone counts its slots from the end of each trial's training.
        """
        slot = "slot - t.slots" if span == "hold" else "slot"
        stages = "'train', 'hold'" if span == "both" else f"'{span}'"
        readings = (
            f"FROM trials t CROSS JOIN slots ON trial_id = t.id WHERE t.id IN ({FIRST_TRIALS}) "
            f"AND stage IN ({stages}) AND {slot} <= {length} AND {self._is_known()}"
        )
        group = f"({slot} - 1) / {step}"
        if step == 1:
            columns = f"{slot} AS x, time_s, {self._over_ers(self._values())} AS y"
        else:
            columns = f"avg({slot}) AS x, avg(time_s) AS time_s, {self._mean()} AS y"
            readings += " GROUP BY t.id, step"
        each_trial = f"SELECT {group} AS step, {columns} {readings}"
        query = (
            f"SELECT avg(x), avg(time_s), count(*), avg(y), avg(y * y) FROM ({each_trial}) GROUP BY step ORDER BY step"
        )
        for x, time_s, *sums in self._query(query, point_id, trials):
            yield x, time_s, Moments(*sums)

    def of_an_attempt(self, attempt_id: int, step: int) -> Iterator[tuple[float, float]]:
        """The time and the measure, for each `step` readings of its training and hold."""
        query = (
            f"SELECT avg(time_s), {self._mean()} FROM slots WHERE trial_id = ? AND stage IN ('train', 'hold') "
            f"AND {self._is_known()} GROUP BY reading / ? ORDER BY 1"
        )
        return self._query(query, attempt_id, step)

    def _values(self) -> list[str]:
        if self.measure.is_own:
            return [traced(self.measure.name, "slots")]
        quantity = self.measure.stored(self.reader)
        return [at_er(er, quantity.mean_of or quantity.name) for er in self.ers or [HUB]]

    def _is_known(self) -> str:
        return " AND ".join(f"{value} IS NOT NULL" for value in self._values())

    def _mean(self) -> str:
        """Each ER's mean comes first: in any one slot, a schedule may leave an ER dark."""
        if self.measure.unit == "dB":
            return self._over_ers([f"to_db(avg(from_db({value})))" for value in self._values()])
        return self._over_ers([f"avg({value})" for value in self._values()])

    def _over_ers(self, values: Sequence[str]) -> str:
        if len(values) == 1 or self.measure.over_served == "sum":
            return " + ".join(values)
        return f"{'max' if self.measure.is_of_nulls else 'min'}({', '.join(values)})"

    def _query(self, sql: str, *parameters: object) -> Iterator[Any]:
        with self.reader.connected() as database:
            define_decibels(database)
            yield from database.execute(sql, parameters)
