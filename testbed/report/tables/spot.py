"""A scan's map, and what it says of the focal spot. docs/scans.md defines the figures."""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean, median, variance
from typing import Annotated, Any

from msgspec import Struct
from msgspec.structs import astuple

from testbed.protocols.receivers import HUB
from testbed.report.tables.estimate import Tally
from testbed.report.tables.summary import PointSummary
from testbed.results.measures import measures_from
from testbed.results.quantities import Number, Quantity, declared
from testbed.results.reader import Reader
from testbed.results.rows import Rows
from testbed.results.trials import PlacedReading, placed_readings, scanned_trials
from testbed.trial.places import SPEED_OF_LIGHT, Place

DECAY_THAT_MATTERS_DB = 1.0
_LEAST_RIPPLE, _RIPPLE_IN_NOISES = 0.26, 6  # a smaller rise is a shoulder or noise, and no lobe
_MOST_NOISE = 0.08  # 0.35 dB
_LEAST_PEAK = 0.85  # of the focus: less shows that the grid has missed the spot's top

_A_FINE_SCAN = "a scan over the whole of the hub's spot, in steps of at most a quarter of a wavelength"

Cell = tuple[int, int]


class Spot(Struct, frozen=True):
    """Of the hub's focus. A figure is None where the scan does not show it."""

    decay_db: Annotated[Number, Quantity("decay of the focus", "dB", needs="a scan")] = None
    peak_x_m: Annotated[Number, Quantity("x of the peak", "m", needs=_A_FINE_SCAN)] = None
    peak_y_m: Annotated[Number, Quantity("y of the peak", "m", needs=_A_FINE_SCAN)] = None
    width_x_m: Annotated[Number, Quantity("spot width along x", "m", needs=_A_FINE_SCAN)] = None
    width_y_m: Annotated[Number, Quantity("spot width along y", "m", needs=_A_FINE_SCAN)] = None
    side_lobe_db: Annotated[Number, Quantity("highest side lobe", "dB", needs=_A_FINE_SCAN)] = None


SPOT_MEASURES = measures_from(declared(Spot))


@dataclass(frozen=True)
class Scan:
    """`levels` are powers, or raw readings where the meter is uncalibrated."""

    xs: list[float]
    ys: list[float]
    levels: dict[Cell, float]
    focus: Place
    wavelength_m: float
    is_power: bool
    focus_level: float
    noise: float = 0.0  # as a share of that
    is_clipped: bool = False
    decay_db: float | None = None
    is_served: bool = True  # whether the hub is
    other_foci: Sequence[Place | None] = ()  # of the other served ERs; None for one that has no position

    def spot(self) -> Spot:
        near = self._near(self.focus, self.wavelength_m / 4)
        step_m = max((axis[1] - axis[0] for axis in (self.xs, self.ys) if len(axis) > 1), default=math.inf)
        is_sound = self.is_served and self.is_power and not self.is_clipped and self.noise <= _MOST_NOISE
        highest = max(near.values(), default=0.0)
        if not is_sound or step_m > self.wavelength_m / 4 or not highest > _LEAST_PEAK * self.focus_level > 0:
            return Spot(self.decay_db)
        # The highest of many noisy readings is too high, and may be anywhere on the spot's top.
        top = max(highest * (1 - 3 * self.noise), self.focus_level)
        peak = next(cell for cell in near if near[cell] >= highest * (1 - 5 * self.noise))
        along_x = [self.levels[column, peak[1]] for column in range(len(self.xs))]
        along_y = [self.levels[peak[0], row] for row in range(len(self.ys))]
        widths = (_width(self.xs, along_x, peak[0], top / 2), _width(self.ys, along_y, peak[1], top / 2))
        side_lobe_db = decibels(self._highest_side_lobe(peak), top)
        return Spot(self.decay_db, self.xs[peak[0]], self.ys[peak[1]], *widths, side_lobe_db)

    def _near(self, place: Place, reach_m: float) -> dict[Cell, float]:
        """The levels around it, the nearest first."""
        distances_m = {cell: math.dist((self.xs[cell[0]], self.ys[cell[1]]), place[:2]) for cell in self.levels}
        cells = [cell for cell in self.levels if distances_m[cell] <= reach_m]
        return {cell: self.levels[cell] for cell in sorted(cells, key=distances_m.__getitem__)}

    def _highest_side_lobe(self, peak: Cell) -> float:
        """0 if there is none, or if it could be the focus of an ER whose place is not known."""
        outside = self.levels.keys() - self._main_lobe(peak)
        for focus in self.other_foci:
            if focus is None:
                return 0.0
            # The skirt of a focus that is just off the grid is no side lobe either.
            if near := self._near(focus, self.wavelength_m / 4) or self._near(focus, self.wavelength_m / 2):
                outside -= self._main_lobe(max(near, key=near.__getitem__))
        return max((self.levels[cell] for cell in outside), default=0.0)

    def _main_lobe(self, peak: Cell) -> set[Cell]:
        """All that can be reached from the peak without climbing."""
        ripple = 1 + max(_LEAST_RIPPLE, _RIPPLE_IN_NOISES * self.noise)
        lobe, edge = {peak}, [(-self.levels[peak], peak)]
        while edge:
            lowest, (column, row) = heapq.heappop(edge)
            for cell in itertools.product(range(column - 1, column + 2), range(row - 1, row + 2)):
                if cell in self.levels and cell not in lobe and self.levels[cell] <= -lowest * ripple:
                    lobe.add(cell)
                    heapq.heappush(edge, (max(lowest, -self.levels[cell]), cell))
        return lobe


def _width(places: list[float], levels: list[float], peak: int, half: float) -> float | None:
    edges = []
    for outwards in (range(peak, -1, -1), range(peak, len(levels))):
        for inner, outer in itertools.pairwise(outwards):
            if levels[outer] < half <= levels[inner]:
                share = (levels[inner] - half) / (levels[inner] - levels[outer])
                edges.append(places[inner] + share * (places[outer] - places[inner]))
                break
    return edges[1] - edges[0] if len(edges) == 2 else None


def decibels(power: float, reference: float) -> float | None:
    return 10 * math.log10(power / reference) if power > 0 and reference > 0 else None


def read_scan(point: PointSummary, trial_id: int) -> Scan:
    reader = point.reader
    readings = placed_readings(reader, trial_id)
    levels = {reading.place[:2]: _level(reading) for reading in readings if not reading.is_of_focus}
    xs = sorted({x for x, _ in levels})
    ys = sorted({y for _, y in levels})
    visits = _before_and_after([_level(reading) for reading in readings if reading.is_of_focus])
    at_focus = min(map(median, visits))
    return Scan(
        xs,
        ys,
        levels={(column, row): levels[x, y] for column, x in enumerate(xs) for row, y in enumerate(ys)},
        focus=readings[0].place,
        wavelength_m=wavelength_m(point),
        is_power=readings[0].power_w is not None,
        focus_level=at_focus,
        noise=math.sqrt(fmean(map(variance, visits))) / at_focus if at_focus > 0 else math.inf,
        is_clipped=any(reading.is_clipped for reading in readings),
        decay_db=decay_db(reader, trial_id),
        is_served=HUB in point.served,
        other_foci=[reader.er_tables.get(er, {}).get("position_m") for er in point.served if er != HUB],
    )


def _level(reading: PlacedReading) -> float:
    return reading.raw if reading.power_w is None else reading.power_w


def _before_and_after(at_focus: list[float]) -> tuple[list[float], list[float]]:
    return at_focus[: len(at_focus) // 2], at_focus[len(at_focus) // 2 :]


def wavelength_m(point: PointSummary) -> float:
    return SPEED_OF_LIGHT / float(point.parameters.get("frequency_hz") or point.reader.config["bench"]["frequency_hz"])


def decay_db(reader: Reader, trial_id: int) -> float | None:
    """How much weaker the focus was after the scan."""
    powers = [reading.power_w or 0.0 for reading in placed_readings(reader, trial_id, only_of_focus=True)]
    before, after = map(median, _before_and_after(powers))
    return math.inf if before > 0 >= after else decibels(before, after)


def spot_rows(reader: Reader, points: Sequence[PointSummary]) -> Rows:
    by_id = {point.id: point for point in points}

    def rows() -> Iterator[Sequence[Any]]:
        for trial in scanned_trials(reader):
            if point := by_id.get(trial.point_id):
                yield [point.experiment, point.number, trial.number, *astuple(read_scan(point, trial.id).spot())]

    return ["experiment", "point", "trial", *SPOT_MEASURES], rows()


def with_spots(reader: Reader, points: Sequence[PointSummary]) -> list[PointSummary]:
    """The points, with the means of their spots' figures."""
    tallies: dict[tuple[str, int], dict[str, Tally]] = {}
    for experiment, number, _, *values in spot_rows(reader, points)[1]:
        own = tallies.setdefault((experiment, number), {})
        for measure, value in zip(SPOT_MEASURES, values, strict=True):
            if value is not None and math.isfinite(value):
                own.setdefault(measure, Tally()).add(value)
    found = []
    for point in points:
        own = tallies.get((point.experiment, point.number), {})
        spot = {measure: tally.estimate() for measure, tally in own.items()}
        means_by_er = {er: means | spot for er, means in point.means_by_er.items()}
        found.append(replace(point, means=point.means | spot, means_by_er=means_by_er))
    return found
