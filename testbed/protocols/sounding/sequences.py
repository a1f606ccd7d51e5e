"""What an ET works out for itself, and the hub does likewise: its probes, and the shares of the beams."""

import math
import random
from collections.abc import Sequence

_REDRAWN_NEAR_CENTRE = 0.25  # the share of the ETs that leave the centre in each probe


class Probes:
    """One ET's probes, from its own coin."""

    def __init__(self, coin: random.Random) -> None:
        self.phases: list[float] = []
        self.centre = 0  # the number of the probe to stay near, or 0 for none
        self._coin = coin

    def draw(self) -> float:
        phase = self._coin.uniform(-math.pi, math.pi)
        if self.centre and self._coin.random() > _REDRAWN_NEAR_CENTRE:
            phase = self.phases[self.centre - 1]
        self.phases.append(phase)
        return phase


def shares_of(counts: Sequence[int]) -> list[float]:
    total = sum(counts)
    return [count / total for count in counts]
