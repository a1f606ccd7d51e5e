"""Everything that an ET is told, and everything that it answers. Phases are in radians."""

import math
from typing import Annotated, Any

from msgspec import Meta, Struct

MAX_ET_ID = 1000
MAX_BITS = 64

EtId = Annotated[int, Meta(ge=1, le=MAX_ET_ID)]
Time = Annotated[float, Meta(ge=0, le=1e12)]
Phase = Annotated[float, Meta(ge=-math.pi, le=math.pi)]


class _Event(Struct, frozen=True, array_like=True, tag=str.lower):
    pass


class Start(_Event, frozen=True):
    """Begin a protocol among `roster`. Each ET makes its own coin from `seed` and its id."""

    protocol: str
    settings: dict[str, Any]
    roster: tuple[EtId, ...]
    seed: int


class Tick(_Event, frozen=True):
    """The next slot begins. `bits` is the feedback on earlier slots, as 0s and 1s."""

    bits: Annotated[str, Meta(max_length=MAX_BITS)] = ""
    time_s: Time | None = None  # when the slot will be read, if ETs are turning their phases


class Clock(_Event, frozen=True):
    """The same time, for an ET that is on and gets no tick."""

    time_s: Time


class Token(_Event, frozen=True):
    sender: EtId


class Switch(_Event, frozen=True):
    """Turn the carrier on or off at the ET's own phase."""

    on: bool


class Steer(_Event, frozen=True):
    """Transmit at this phase. For bench tools and the oracle; no protocol sends it."""

    phase: Phase


class RandomStart(_Event, frozen=True):
    """Add to every phase a private one, drawn from `seed`. No protocol sends or sees it."""

    seed: int


class Override(_Event, frozen=True):
    """Until Release, transmit at `turn` from the ET's own phase, or mute for None. No protocol sends or sees it."""

    turn: Phase | None


class Release(_Event, frozen=True):
    """Do as the protocol says again."""


class Verify(_Event, frozen=True):
    """Read the radio back before answering."""


class Reset(_Event, frozen=True):
    """The trial is over: read the radio back, mute, and forget everything."""


Event = Start | Tick | Clock | Token | Switch | Steer | RandomStart | Override | Release | Verify | Reset


class Action(Struct, frozen=True, array_like=True):
    """An ET's output after an event, whether it wants the next tick, and where its token goes."""

    phase: Phase = 0.0
    on: bool = False
    listening: bool = False
    token_to: EtId | None = None
    turned: Phase = 0.0  # the part of `phase` by which it has followed another clock


def wrap(phase: float) -> float:
    return math.remainder(phase, math.tau)


def to_bits(value: int, width: int) -> str:
    return f"{value:b}".zfill(width)
