"""An attempt's readings, thinned for a page. Each reading is fetched once, however long the attempt grows."""

import math
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from testbed.protocols.receivers import HUB
from testbed.results.live import Attempt, Snapshot, Stretch
from testbed.trial.places import Grid

_MOST_BINS = 600  # of all the lines of a curve
_FEWEST_BINS = 100  # of each
_MOST_CELLS_IN_AXIS = 100
_CATCH_UP_S = 0.5  # a night's readings come in over several looks, so that the latest never waits for them
_ROUNDING_STEPS = 1e-4  # a place this little beyond a step of the grid is still on it


class Shown(NamedTuple):
    """How a level is put on the page."""

    unit: str
    reference: float | None = None  # the level of 0 dB; None for a raw reading, which stays as it is

    def of(self, level: float | None) -> float | None:
        """None where there is nothing to draw."""
        if level is None or not math.isfinite(level):
            return None
        if self.reference is None:
            return float(f"{level:.6g}")
        return round(10 * math.log10(level / self.reference), 3) if level > 0 else None


def _joined(earlier: Stretch, later: Stretch) -> Stretch:
    return Stretch(
        readings=earlier.readings + later.readings,
        sum_of_times_s=earlier.sum_of_times_s + later.sum_of_times_s,
        levels=earlier.levels + later.levels,
        sum_of_levels=earlier.sum_of_levels + later.sum_of_levels,
        least=min(earlier.least, later.least),
        most=max(earlier.most, later.most),
    )


class ErLine(NamedTuple):
    er: int
    level: str  # its SQL
    shown: Shown


class Trace:
    """A line for each of some ERs, against time through one stage.

    A bin keeps its least and most, so that no dropout is thinned away.
    """

    def __init__(self, attempt: Attempt, stage: str, first_reading: int, lines: Sequence[ErLine], width: int) -> None:
        self.attempt = attempt
        self._stage = stage
        self._first_reading = first_reading
        self._bins: dict[ErLine, list[Stretch]] = {line: [] for line in lines}
        self._most_bins = max(_MOST_BINS // len(lines), _FEWEST_BINS)
        self._width = width  # the readings in a full bin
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
            last = min(first + room_in_bin - 1, last_stored)
            stretches = [snapshot.stretch(self.attempt.id, self._stage, line.level, first, last) for line in self._bins]
            # A stage's readings follow one another, so if any is missing the next stage has begun.
            self._is_over = stretches[0].readings <= last - first
            if stretches[0].readings:
                self._add(stretches)

    def _add(self, stretches: Sequence[Stretch]) -> None:
        for bins, stretch in zip(self._bins.values(), stretches, strict=True):
            if self._fetched % self._width == 0:
                bins.append(stretch)
            else:
                bins[-1] = _joined(bins[-1], stretch)
        self._fetched += stretches[0].readings
        if self._fetched > self._most_bins * self._width:
            self._bins = {line: _halved(bins) for line, bins in self._bins.items()}
            self._width *= 2

    def numbers(self) -> dict[str, Any]:
        """Its own are those of the first line, and `others` has the rest."""
        first, *others = [_numbers_of(line, bins) for line, bins in self._bins.items()]
        times_s = [round(own.sum_of_times_s / own.readings, 6) for own in next(iter(self._bins.values()))]
        return {
            "readings": self._fetched,
            "readings_in_point": self._width,
            "time_s": times_s,
            **first,
            "others": others,
        }


def _halved(bins: list[Stretch]) -> list[Stretch]:
    halved = [_joined(earlier, later) for earlier, later in zip(bins[::2], bins[1::2], strict=False)]
    if len(bins) % 2:
        halved.append(bins[-1])
    return halved


def _numbers_of(line: ErLine, bins: Sequence[Stretch]) -> dict[str, Any]:
    return {
        "er": line.er,
        "unit": line.shown.unit,
        "mean": [line.shown.of(own.sum_of_levels / own.levels) if own.levels else None for own in bins],
        "least": [line.shown.of(own.least) for own in bins],
        "most": [line.shown.of(own.most) for own in bins],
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
    """A scan as it fills. Only the hub's antenna moves. On a fine grid a cell is the mean of several places."""

    def __init__(self, attempt: Attempt, grid: Grid, shown: Shown) -> None:
        self.attempt = attempt
        self._places = grid.size
        self._shown = shown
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
        levels = {cell: self._shown.of(self._sums[cell] / count) for cell, count in self._counts.items()}
        return {
            "readings": sum(self._counts.values()),
            "places": self._places,
            "er": HUB,
            "unit": self._shown.unit,
            "x_m": self._x.centres_m,
            "y_m": self._y.centres_m,
            "levels": [[levels.get((column, row)) for column in columns] for row in rows],
        }
