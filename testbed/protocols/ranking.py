"""Hearing each ET alone."""

from collections.abc import Generator, Sequence

from testbed import Step, read, switch


def solo_levels(roster: Sequence[int]) -> Generator[Step, float, dict[int, float]]:
    """One slot for each ET. Leaves them all off."""
    yield switch(False, roster)
    levels = {}
    for et in roster:
        yield switch(True, [et])
        levels[et] = yield read()
        yield switch(False, [et])
    return levels


def find_strongest(roster: Sequence[int], count: int) -> Generator[Step, float, tuple[int, ...]]:
    """The `count` ETs that the meter hears best, in the order of their ids."""
    levels = yield from solo_levels(roster)
    return tuple(sorted(sorted(roster, key=levels.__getitem__, reverse=True)[:count]))
