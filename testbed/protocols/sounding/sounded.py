"""What sounding hands to its hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from testbed import Schedule


@dataclass(frozen=True)
class Sounded(Schedule):
    told: Sequence[tuple[float, Mapping[int, complex]]] = ()  # the beams that the ETs have, and can play by themselves
