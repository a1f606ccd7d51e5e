"""A scan's map, and what it says of the focal spot. docs/scans.md defines the figures."""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

from testbed.campaign.reader import Reader, Rows
from testbed.trial.places import SPEED_OF_LIGHT, Place

DECAY_THAT_MATTERS_DB = 1.0
_RIPPLE = 10**0.1  # a rise of less than 1 dB is noise or a shoulder, and no lobe

Cell = tuple[int, int]


@dataclass(frozen=True)
class Spot:
    """A figure is None where the scan does not show it."""

    peak_x_m: float | None = None
    peak_y_m: float | None = None
    width_x_m: float | None = None
    width_y_m: float | None = None
    side_lobe_db: float | None = None


@dataclass(frozen=True)
class Scan:
    """`levels` are powers, or raw readings where the meter is uncalibrated."""

    xs: list[float]
    ys: list[float]
    levels: dict[Cell, float]
    focus: Place
    wavelength_m: float
    is_power: bool

    def spot(self) -> Spot:
        def distance_m(cell: Cell) -> float:
            return math.dist((self.xs[cell[0]], self.ys[cell[1]]), self.focus[:2])

        nearest_m = min(map(distance_m, self.levels))
        near = [cell for cell in self.levels if distance_m(cell) <= max(self.wavelength_m / 4, nearest_m)]
        peak = max(near, key=self.levels.__getitem__)
        if not self.is_power or nearest_m > self.wavelength_m / 2 or self.levels[peak] <= 0:
            return Spot()
        along_x = [self.levels[column, peak[1]] for column in range(len(self.xs))]
        along_y = [self.levels[peak[0], row] for row in range(len(self.ys))]
        widths = (self._width(self.xs, along_x, peak[0]), self._width(self.ys, along_y, peak[1]))
        lobe = max((self.levels[cell] for cell in self.levels.keys() - self._main_lobe(peak)), default=0.0)
        return Spot(self.xs[peak[0]], self.ys[peak[1]], *widths, decibels(lobe, self.levels[peak]))

    def _width(self, places: list[float], levels: list[float], peak: int) -> float | None:
        half, edges = levels[peak] / 2, []
        for outwards in (range(peak, -1, -1), range(peak, len(levels))):
            for inner, outer in itertools.pairwise(outwards):
                if levels[outer] < half:
                    share = (levels[inner] - half) / (levels[inner] - levels[outer])
                    edges.append(places[inner] + share * (places[outer] - places[inner]))
                    break
        # Steps of half a wavelength can miss a whole fringe.
        is_resolved = len(edges) == 2 and places[1] - places[0] < self.wavelength_m / 2
        return edges[1] - edges[0] if is_resolved else None

    def _main_lobe(self, peak: Cell) -> set[Cell]:
        """All that can be reached from the peak without climbing."""
        lobe, edge = {peak}, [(-self.levels[peak], peak)]
        while edge:
            lowest, (column, row) = heapq.heappop(edge)
            for cell in itertools.product(range(column - 1, column + 2), range(row - 1, row + 2)):
                if cell in self.levels and cell not in lobe and self.levels[cell] <= -lowest * _RIPPLE:
                    lobe.add(cell)
                    heapq.heappush(edge, (max(lowest, -self.levels[cell]), cell))
        return lobe


def decibels(power: float, reference: float) -> float | None:
    return 10 * math.log10(power / reference) if power > 0 and reference > 0 else None


def read_scan(reader: Reader, trial_id: int, parameters: dict[str, Any]) -> Scan:
    query = (
        "SELECT stage, x_m, y_m, z_m, power_w, raw FROM places JOIN slots USING (trial_id, reading) WHERE trial_id = ?"
    )
    rows = list(reader.query(query, trial_id))
    focus = next(row[1:4] for row in rows if row[0] == "focus")
    levels = {(x, y): raw if power_w is None else power_w for stage, x, y, _, power_w, raw in rows if stage == "scan"}
    xs, ys = (sorted(set(axis)) for axis in zip(*levels, strict=True))
    cells = {(column, row): levels[x, y] for column, x in enumerate(xs) for row, y in enumerate(ys)}
    return Scan(xs, ys, cells, focus, wavelength_m(reader, parameters), rows[0][4] is not None)


def wavelength_m(reader: Reader, parameters: dict[str, Any]) -> float:
    return SPEED_OF_LIGHT / float(parameters.get("frequency_hz") or reader.config["bench"]["frequency_hz"])


def decays_db(reader: Reader) -> dict[int, float | None]:
    """For each completed trial with a scan: how much weaker the focus was after it."""
    query = (
        "SELECT trial_id, s.power_w FROM places JOIN slots s USING (trial_id, reading) "
        "JOIN trials ON trials.id = trial_id WHERE stage = 'focus' AND status = 'ok' ORDER BY trial_id, reading"
    )
    decays = {}
    for trial_id, rows in itertools.groupby(reader.query(query) if reader.has_scans else (), lambda row: row[0]):
        powers = [power_w or 0.0 for _, power_w in rows]
        before, after = median(powers[: len(powers) // 2]), median(powers[len(powers) // 2 :])
        decays[trial_id] = math.inf if before > 0 >= after else decibels(before, after)
    return decays


def spot_rows(reader: Reader, parameters: dict[int, dict[str, Any]]) -> Rows:
    """`parameters` are those of each point, by its id."""
    decays = decays_db(reader)
    query = (
        "SELECT trials.id, point_id, experiment, point, trial FROM trials JOIN points ON points.id = point_id "
        "WHERE status = 'ok' ORDER BY point_id, trial"
    )

    def rows() -> Iterator[Sequence[Any]]:
        for trial_id, point_id, *place in list(reader.query(query)):
            if trial_id in decays:
                spot = read_scan(reader, trial_id, parameters[point_id]).spot()
                yield [*place, decays[trial_id], *vars(spot).values()]

    return ["experiment", "point", "trial", "decay_db", *vars(Spot())], rows()
