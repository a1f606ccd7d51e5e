"""Finds a meter that sticks between two checks, from the readings that a trial takes anyway."""

import math

from testbed.devices.meters.reading import Reading

_STUCK_READINGS = 20
_LIVELY_READINGS = 10
_MOST_KEPT = 20


class Repeats:
    """Notes each value that came many times running, between stretches in which no value came twice running.

    A quiet meter repeats itself too, but as the power comes to rest its repeats grow longer by degrees.
    """

    def __init__(self) -> None:
        self._found: set[float] = set()
        self._lowest = math.inf
        self._highest = -math.inf
        self._last = math.nan
        self._run = 0  # readings of the last value
        self._lively = 0  # readings since a value was last repeated
        self._suspect: float | None = None

    def note(self, reading: Reading) -> None:
        self._lowest = min(self._lowest, reading.raw)
        self._highest = max(self._highest, reading.raw)
        if reading.raw == self._last and not reading.flags:
            self._run += 1
            return
        if self._run > 1:
            is_abrupt = self._run >= _STUCK_READINGS and self._lively >= _LIVELY_READINGS
            self._suspect = self._last if is_abrupt else None
            self._lively = 0
        self._last = reading.raw
        self._run = 1
        self._lively += 1
        if self._suspect is not None and self._lively == _LIVELY_READINGS and len(self._found) < _MOST_KEPT:
            self._found.add(self._suspect)

    def stuck_at(self) -> set[float]:
        """The lowest and the highest value may be the ends of the meter's range, where it rightly stays."""
        return self._found - {self._lowest, self._highest}
