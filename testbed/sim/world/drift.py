"""The random walk of the ETs' phases."""

import math

import numpy as np
from numpy.typing import NDArray

_DRAWN_AT_ONCE = 256  # a call of numpy for each slot would take a tenth of a simulation's time


class PhaseWalk:
    def __init__(self, degrees_a_slot: float, seed: int) -> None:
        self._radians = math.radians(degrees_a_slot)
        self._random = np.random.default_rng(seed)
        self._drawn: NDArray[np.complex128] = np.zeros(0, np.complex128)

    def turns(self, count: int) -> NDArray[np.complex128]:
        """Of one slot, for so many ETs."""
        if len(self._drawn) < count:
            steps = self._random.normal(size=max(count, _DRAWN_AT_ONCE))
            self._drawn = np.concatenate([self._drawn, np.exp(1j * self._radians * steps)])
        turns = self._drawn[:count]
        self._drawn = self._drawn[count:]
        return turns
