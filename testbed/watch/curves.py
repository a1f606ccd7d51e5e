"""An attempt's readings, thinned for a page. Each reading is fetched once, however long the attempt grows."""

import math
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from testbed.devices.meters.reading import to_dbm
from testbed.results.live import Attempt, Snapshot, Span
from testbed.trial.places import Grid

_MOST_BINS = 600
_MOST_CELLS_IN_AXIS = 100
_CATCH_UP_S = 0.5  # a night's readings come in over several looks, so that the latest never waits for them
_ROUNDING_STEPS = 1e-4  # a place this little beyond a step of the grid is still on it


def shown(level: float | None, in_watts: bool) -> float | None:
    """In dBm, or raw for an uncalibrated meter. None where there is nothing to draw."""
    if level is None or not math.isfinite(level):
        return None
    if not in_watts:
        return float(f"{level:.6g}")
    return round(to_dbm(level), 3) if level > 0 else None


def _joined(earlier: Span, later: Span) -> Span:
    return Span(
        readings=earlier.readings + later.readings,
        sum_of_times_s=earlier.sum_of_times_s + later.sum_of_times_s,
        sum_of_levels=earlier.sum_of_levels + later.sum_of_levels,
        least=min(earlier.least, later.least),
        most=max(earlier.most, later.most),
    )


class Trace:
    """Power against time through one stage. A bin keeps its least and most, so that no dropout is thinned away."""

    def __init__(self, attempt: Attempt, stage: str, first_reading: int, in_watts: bool) -> None:
        self.attempt = attempt
        self._stage = stage
        self._first_reading = first_reading
        self._in_watts = in_watts
        self._bins: list[Span] = []
        self._width = 1  # the readings in a full bin
        self._fetched = 0
        self._is_over = False

    def extend(self, snapshot: Snapshot) -> None:
        last_stored = snapshot.last_reading_number(self.attempt.id)
        deadline = time.monotonic() + _CATCH_UP_S
        while not self._is_over and time.monotonic() < deadline:
            first = self._first_reading + self._fetched
            if first > last_stored:
                return
            room_in_bin = self._width - self._fetched % self._width
            wanted = min(room_in_bin, last_stored - first + 1)
            span = snapshot.span(self.attempt.id, self._stage, first, first + wanted - 1)
            # A stage's readings follow one another, so if any is missing the next stage has begun.
            self._is_over = span is None or span.readings < wanted
            if span:
                self._add(span)

    def _add(self, span: Span) -> None:
        if self._fetched % self._width == 0:
            self._bins.append(span)
        else:
            self._bins[-1] = _joined(self._bins[-1], span)
        self._fetched += span.readings
        if len(self._bins) > _MOST_BINS:
            self._halve()

    def _halve(self) -> None:
        pairs = zip(self._bins[::2], self._bins[1::2], strict=False)
        halved = [_joined(earlier, later) for earlier, later in pairs]
        if len(self._bins) % 2:
            halved.append(self._bins[-1])
        self._bins = halved
        self._width *= 2

    def numbers(self) -> dict[str, Any]:
        return {
            "readings": self._fetched,
            "readings_in_point": self._width,
            "time_s": [round(span.sum_of_times_s / span.readings, 6) for span in self._bins],
            "mean": [shown(span.sum_of_levels / span.readings, self._in_watts) for span in self._bins],
            "least": [shown(span.least, self._in_watts) for span in self._bins],
            "most": [shown(span.most, self._in_watts) for span in self._bins],
        }


class _Axis:
    """The places along one side of a grid, grouped into cells."""

    def __init__(self, places_m: Sequence[float], step_m: float) -> None:
        self._first_m = places_m[0]
        self._step_m = step_m
        self._places_in_cell = math.ceil(len(places_m) / _MOST_CELLS_IN_AXIS)
        self.centres_m: list[float] = []
        for first in range(0, len(places_m), self._places_in_cell):
            cell_m = places_m[first : first + self._places_in_cell]
            self.centres_m.append(round(sum(cell_m) / len(cell_m), 6))

    def cell(self, place_m: float) -> int:
        steps = (place_m - self._first_m) / self._step_m
        place = math.ceil(steps - _ROUNDING_STEPS)  # up, since the last step may be shorter
        return place // self._places_in_cell


class ScanMap:
    """A scan as it fills. On a fine grid a cell is the mean of several places."""

    def __init__(self, attempt: Attempt, grid: Grid, in_watts: bool) -> None:
        self.attempt = attempt
        self._places = grid.size
        self._in_watts = in_watts
        self._x = _Axis(grid.axis(grid.x_m), grid.step_m)
        self._y = _Axis(grid.axis(grid.y_m), grid.step_m)
        self._counts: dict[tuple[int, int], int] = defaultdict(int)  # by column and row
        self._sums: dict[tuple[int, int], float] = defaultdict(float)
        self._last_reading = 0

    def extend(self, snapshot: Snapshot) -> None:
        for reading in snapshot.scan_readings(self.attempt.id, after_number=self._last_reading):
            cell = (self._x.cell(reading.x_m), self._y.cell(reading.y_m))
            self._counts[cell] += 1
            self._sums[cell] += reading.level
            self._last_reading = reading.number

    def numbers(self) -> dict[str, Any]:
        columns = range(len(self._x.centres_m))
        rows = range(len(self._y.centres_m))
        levels = {cell: shown(self._sums[cell] / count, self._in_watts) for cell, count in self._counts.items()}
        return {
            "readings": sum(self._counts.values()),
            "places": self._places,
            "x_m": self._x.centres_m,
            "y_m": self._y.centres_m,
            "levels": [[levels.get((column, row)) for column in columns] for row in rows],
        }
