"""Everything that an ET is told, and everything that it answers. Phases are in radians."""

import cmath
import math
from typing import Annotated, Any

from msgspec import Meta, Struct

MAX_ET_ID = 1000
MAX_BITS = 64

EtId = Annotated[int, Meta(ge=1, le=MAX_ET_ID)]
Time = Annotated[float, Meta(ge=0, le=1e12)]
Phase = Annotated[float, Meta(ge=-math.pi, le=math.pi)]
Amplitude = Annotated[float, Meta(ge=0, le=1)]  # of the field at the ET's armed gain; 0 is muted


class _Event(Struct, frozen=True, array_like=True, tag=str.lower):
    pass


class Start(_Event, frozen=True):
    """Begin a protocol among `roster`. Each ET makes its own coin from `seed` and its id."""

    protocol: str
    settings: dict[str, Any]
    roster: tuple[EtId, ...]
    seed: int
    stage: str = ""  # the ET half, unless that is the protocol's transmitter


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
    """Take this as the ET's own phase and amplitude."""

    phase: Phase
    amplitude: Amplitude = 1.0
    time_s: Time | None = None  # as in a Tick


class RandomStart(_Event, frozen=True):
    """Add to every phase a private one, drawn from `seed`. No protocol sends or sees it."""

    seed: int


class Override(_Event, frozen=True):
    """Until Release, transmit at `turn` from the ET's own phase, and at this amplitude. No protocol sees it."""

    turn: Phase
    amplitude: Amplitude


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
    amplitude: Amplitude = 0.0
    listening: bool = False
    token_to: EtId | None = None
    own_phase: Phase = 0.0  # as the protocol has it: without the random start, and the turning after another clock

    @property
    def on(self) -> bool:
        return self.amplitude > 0

    @property
    def weight(self) -> complex:
        """As `steer` would give it."""
        return cmath.rect(self.amplitude, self.own_phase) if self.on else 0j
