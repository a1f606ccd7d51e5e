"""The two sequences that an ET steps through, and that the hub replays: its probes, and the turns of the beams."""

import math
import random
from collections.abc import Iterator, Sequence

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


def interleave(shares: Sequence[float]) -> Iterator[int]:
    """The beam of each slot: always the one that is furthest behind its share. The largest comes first."""
    played = [0] * len(shares)
    slots = 0
    while True:
        slots += 1
        behind = [share * slots - count for share, count in zip(shares, played, strict=True)]
        beam = behind.index(max(behind))
        played[beam] += 1
        yield beam


def shares_of(counts: Sequence[int]) -> list[float]:
    total = sum(counts)
    return [count / total for count in counts]
