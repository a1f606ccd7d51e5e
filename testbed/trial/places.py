"""Places in the room, in metres: a grid of them, and the area that a positioner may use."""

import math
import re
from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta, Struct

from testbed.devices.base import Metres
from testbed.devices.base import Place as Place

Span = tuple[Metres, Metres]

SPEED_OF_LIGHT = 299_792_458
MAX_PLACES = 250_000
_DIGITS = 9  # so that 1.6 + 8 * 0.05 is 2.0, and within a limit of 2.0


def describe_place(place: Iterable[float]) -> str:
    return " ".join(f"{metres:.12g}" for metres in place)


class Area(Struct, frozen=True, forbid_unknown_fields=True):
    x_m: Span
    """`[lowest, highest]`"""
    y_m: Span
    """`[lowest, highest]`"""

    def __post_init__(self) -> None:
        if self.x_m[0] > self.x_m[1] or self.y_m[0] > self.y_m[1]:
            raise ValueError("x_m and y_m must each be [lowest, highest]")

    def __str__(self) -> str:
        return "x {:.12g} to {:.12g} m, y {:.12g} to {:.12g} m".format(*self.x_m, *self.y_m)

    def holds(self, x_m: float, y_m: float) -> bool:
        return self.x_m[0] <= x_m <= self.x_m[1] and self.y_m[0] <= y_m <= self.y_m[1]


class Grid(Area, frozen=True):
    step_m: Annotated[float, Meta(ge=0.0001, le=1000)]
    """The distance between two places."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.size > MAX_PLACES:
            raise ValueError(f"it has {self.size:,} places, above the limit of {MAX_PLACES:,}; raise step_m")

    def __str__(self) -> str:
        return f"{super().__str__()}, by {self.step_m:.12g} m"

    @classmethod
    def parse(cls, text: str) -> "Grid":
        """From its text, which is how results store it."""
        x_low, x_high, y_low, y_high, step_m = map(float, re.findall(r"-?\d[\d.e+-]*", text))
        return cls((x_low, x_high), (y_low, y_high), step_m)

    @property
    def size(self) -> int:
        return self._count(self.x_m) * self._count(self.y_m)

    def axis(self, span: Span) -> list[float]:
        """Both ends are included, so the last step may be shorter."""
        return [round(span[0] + n * self.step_m, _DIGITS) for n in range(self._count(span) - 1)] + [span[1]]

    def path(self, start: Place) -> list[Place]:
        """To and fro along x, from the corner nearest `start`, at its height."""
        start_x, start_y, height = start
        xs = self._axis_from(self.x_m, start_x)
        places = []
        for y in self._axis_from(self.y_m, start_y):
            places += [(x, y, height) for x in xs]
            xs.reverse()
        return places

    def _axis_from(self, span: Span, start: float) -> list[float]:
        """It begins at the end that is nearer to `start`."""
        axis = self.axis(span)
        if abs(axis[-1] - start) < abs(axis[0] - start):
            axis.reverse()
        return axis

    def _count(self, span: Span) -> int:
        return math.ceil((span[1] - span[0]) / self.step_m - 1e-6) + 1


class Reach(Struct, frozen=True):
    """Where a positioner can take the ER's antenna. Without `height_m` it can change the height too."""

    limits: Area | None = None
    height_m: float | None = None

    def refusal(self, place: Place, scan: Grid | None = None) -> str | None:
        if self.limits and not self.limits.holds(*place[:2]):
            return f"position_m {list(place)} is outside the positioner's limits, {self.limits}"
        if self.limits and scan and not all(map(self.limits.holds, scan.x_m, scan.y_m)):
            return f"the scan, {scan}, leaves the positioner's limits, {self.limits}"
        if self.height_m is not None and abs(place[2] - self.height_m) > 1e-6:
            return f"position_m {list(place)} is not at the height of {self.height_m:g} m, which the positioner keeps"
        return None
