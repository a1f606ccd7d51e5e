"""The ERs of a trial, and the beams that serve them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal, Protocol

from msgspec import Meta, Struct

from testbed.protocols.rectenna import Curve

HUB = 1  # the ER that is the slot clock
MAX_ERS = 16

ErId = Annotated[int, Meta(ge=1, le=MAX_ERS)]
Weight = Annotated[float, Meta(ge=1e-6, le=1e6)]
Role = Literal["served", "protected", "recorded"]
Goal = Literal["fair", "sum", "turns"]
# What a level is: RF power, harvested DC power, RF power in unknown units, or only something monotonic.
PowerKind = Literal["rf", "dc", "relative", "uncalibrated"]


class Receiver(Struct, frozen=True):
    """An ER as the lab knows it. `weight` is its share of a sum, or its need under "fair"."""

    id: ErId
    role: Role = "served"
    weight: Weight = 1.0
    curve: Curve | None = None  # of its rectenna; the goal is then on DC power
    # The trial adds what it knows of the meter.
    power_kind: PowerKind = "rf"
    dark_w: float = 0.0  # what it steadily reads with every ET muted, where the checks have measured that


class Heard(Protocol):
    """One ER's reading of one slot."""

    @property
    def level(self) -> float: ...

    @property
    def power_w(self) -> float | None: ...

    @property
    def saturated(self) -> bool: ...

    @property
    def below_floor(self) -> bool: ...


@dataclass(frozen=True)
class Schedule:
    """What a training ends with: beams, each with its share of the time and its weights, as `steer` takes them.

    A protocol that leaves its one beam on need not give it. One that has fitted the channels gives those too.
    """

    beams: Sequence[tuple[float, Mapping[int, complex]]]
    # By ER: each ET's field there at phase 0, in sqrt(W) and in the roster's order, up to one phase for them all.
    channels: Mapping[int, Sequence[complex]] = field(default_factory=dict)
    offsets_w: Mapping[int, float] = field(default_factory=dict)  # by ER: what the fit took off each reading
    poorly_fitted: tuple[int, ...] = ()  # ERs whose readings no channel explained, or that were not heard
    beyond_a_null: tuple[int, ...] = ()  # protected ERs at which these channels allow no null
