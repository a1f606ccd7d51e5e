"""What sounding hands to its hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from testbed import Schedule


@dataclass(frozen=True)
class Sounded(Schedule):
    told: Sequence[tuple[float, Mapping[int, complex]]] = ()  # the beams that the ETs have, and can play by themselves
    errors: Mapping[int, float] = field(default_factory=dict)  # of each ER's fit, as a share of its channel's power
    time_s: float = 0.0  # of the last reading before the hold
