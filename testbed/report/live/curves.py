"""An attempt's readings, thinned for a page. Each reading is fetched once, however long the attempt grows."""

import math
import sqlite3
import time
from typing import Any, NamedTuple

from testbed.devices.meters.reading import to_dbm
from testbed.trial.places import Grid

_MOST_BINS = 600
_MOST_CELLS_IN_AXIS = 100
_CATCH_UP_S = 0.5  # a night's readings come in over several looks, so that the latest never waits for them


def shown(level: float | None, in_watts: bool) -> float | None:
    """In dBm, or raw for an uncalibrated meter. None where there is nothing to draw."""
    if level is None or not math.isfinite(level) or (in_watts and level <= 0):
        return None
    return round(to_dbm(level), 3) if in_watts else float(f"{level:.6g}")


class _Bin(NamedTuple):
    readings: int
    sum_s: float
    sum: float
    least: float
    most: float

    def joined(self, other: "_Bin") -> "_Bin":
        sums = (self.readings + other.readings, self.sum_s + other.sum_s, self.sum + other.sum)
        return _Bin(*sums, min(self.least, other.least), max(self.most, other.most))


class Trace:
    """Power against time through one stage. A bin keeps its least and most, so that no dropout is thinned away."""

    def __init__(self, trial_id: int, stage: str, first_reading: int, in_watts: bool) -> None:
        self._trial_id, self._stage, self._first, self._in_watts = trial_id, stage, first_reading, in_watts
        self._bins: list[_Bin] = []
        self._width, self._fetched = 1, 0
        self._is_over = False

    def extend(self, database: sqlite3.Connection) -> None:
        query = (
            "SELECT count(*), total(time_s), total(level), min(level), max(level) FROM (SELECT time_s, "
            "coalesce(power_w, raw) AS level FROM slots WHERE trial_id = ? AND reading BETWEEN ? AND ? AND stage = ?)"
        )
        (last,) = database.execute("SELECT max(reading) FROM slots WHERE trial_id = ?", (self._trial_id,)).fetchone()
        deadline = time.monotonic() + _CATCH_UP_S
        while not self._is_over and (start := self._first + self._fetched) <= last and time.monotonic() < deadline:
            is_new_bin = self._fetched % self._width == 0
            end = min(last, start + self._width - self._fetched % self._width - 1)
            found = _Bin(*database.execute(query, (self._trial_id, start, end, self._stage)).fetchone())
            self._is_over = found.readings <= end - start  # a stage's readings follow one another
            self._fetched += found.readings
            if found.readings:
                self._bins.append(found if is_new_bin else self._bins.pop().joined(found))
            if len(self._bins) > _MOST_BINS:
                self._halve()

    def _halve(self) -> None:
        bins = self._bins
        self._bins = [a.joined(b) for a, b in zip(bins[::2], bins[1::2], strict=False)] + bins[len(bins) // 2 * 2 :]
        self._width *= 2

    def numbers(self) -> dict[str, Any]:
        bins, in_watts = self._bins, self._in_watts
        return {
            "readings": self._fetched,
            "readings_in_point": self._width,
            "time_s": [round(b.sum_s / b.readings, 6) for b in bins],
            "mean": [shown(b.sum / b.readings, in_watts) for b in bins],
            "least": [shown(b.least, in_watts) for b in bins],
            "most": [shown(b.most, in_watts) for b in bins],
        }


class ScanMap:
    """A scan as it fills. On a fine grid a cell is the mean of several places."""

    def __init__(self, trial_id: int, grid: Grid, in_watts: bool) -> None:
        self._trial_id, self._grid, self._in_watts = trial_id, grid, in_watts
        self._axes = [grid.axis(grid.x_m), grid.axis(grid.y_m)]
        self._strides = [math.ceil(len(axis) / _MOST_CELLS_IN_AXIS) for axis in self._axes]
        self._cells: dict[tuple[int, ...], tuple[int, float]] = {}
        self._reading = self._fetched = 0

    def extend(self, database: sqlite3.Connection) -> None:
        query = (
            "SELECT reading, coalesce(power_w, raw), x_m, y_m FROM places JOIN slots USING (trial_id, reading) "
            "WHERE trial_id = ? AND reading > ? AND stage = 'scan' ORDER BY reading"
        )
        for reading, level, *place in database.execute(query, (self._trial_id, self._reading)).fetchall():
            cell = tuple(
                math.ceil((metres - axis[0]) / self._grid.step_m - 1e-4) // stride  # the last step may be shorter
                for metres, axis, stride in zip(place, self._axes, self._strides, strict=True)
            )
            count, total = self._cells.get(cell, (0, 0.0))
            self._cells[cell] = (count + 1, total + level)
            self._reading, self._fetched = reading, self._fetched + 1

    def numbers(self) -> dict[str, Any]:
        xs, ys = (
            [round(sum(part) / len(part), 6) for n in range(0, len(axis), stride) for part in [axis[n : n + stride]]]
            for axis, stride in zip(self._axes, self._strides, strict=True)
        )
        levels = {cell: shown(total / count, self._in_watts) for cell, (count, total) in self._cells.items()}
        rows = [[levels.get((column, row)) for column in range(len(xs))] for row in range(len(ys))]
        return {"readings": self._fetched, "places": self._grid.size, "x_m": xs, "y_m": ys, "levels": rows}
