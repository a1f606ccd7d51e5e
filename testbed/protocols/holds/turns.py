"""The order in which the beams of a schedule are played."""

from collections.abc import Iterator, Sequence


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
