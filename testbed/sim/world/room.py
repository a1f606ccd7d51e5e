"""The channel as a function of the ER's place: free space, or the nearest place of a measured room."""

import math
from array import array
from collections.abc import Callable, Sequence
from typing import Self

from msgspec import Struct

from testbed.config.recordings import Channel
from testbed.trial.places import SPEED_OF_LIGHT, Place

MAX_MEASURED_PATHS = 50_000  # places times ETs: a room must fit one message


class FreeSpace(Struct, frozen=True, tag=True):
    """Friis's law between isotropic antennas."""

    ets: dict[int, Place]
    frequency_hz: int

    def channels(self) -> Callable[[Place], Channel]:
        wavelength_m = SPEED_OF_LIGHT / self.frequency_hz

        def path(distance_m: float) -> tuple[float, float]:
            gain_db = -20 * math.log10(max(4 * math.pi * distance_m / wavelength_m, 1.0))
            return gain_db, -360 * distance_m / wavelength_m

        return lambda place: {et: path(math.dist(place, at)) for et, at in self.ets.items()}


class MeasuredRoom(Struct, frozen=True, tag=True):
    """`table` has a row of doubles for each place: x, y, z, and each ET's gain and phase."""

    ets: tuple[int, ...]
    table: bytes

    @classmethod
    def of(cls, ets: Sequence[int], places: Sequence[Place], channels: Sequence[Channel]) -> Self:
        table = array("d")
        for place, channel in zip(places, channels, strict=True):
            table.extend([*place, *(value for et in ets for value in channel[et])])
        return cls(tuple(ets), table.tobytes())

    def channels(self) -> Callable[[Place], Channel]:
        import numpy as np  # which an ET does without

        rows = np.frombuffer(self.table).reshape(-1, 3 + 2 * len(self.ets))

        def nearest(place: Place) -> Channel:
            row = rows[((rows[:, :3] - place) ** 2).sum(axis=1).argmin()].tolist()
            return dict(zip(self.ets, zip(row[3::2], row[4::2], strict=True), strict=True))

        return nearest


Room = FreeSpace | MeasuredRoom
