"""What a protocol is: an ET half and an ER half, neither of which does any I/O."""

import hashlib
import random
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, Literal

import msgspec

from testbed.protocols.events import Event, Start, Switch, Tick
from testbed.protocols.receivers import HUB, Goal, Heard, Receiver, Schedule

Maintain = Literal["none", "retrain", "track"]


class Settings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Base of a protocol's parameters. Each field is a key of [[experiment]] and can be swept."""


class Step(msgspec.Struct, frozen=True):
    """What an ER half yields: tell some ETs an event, then read the meter if `read`."""

    event: Event | None
    to: Sequence[int] | None = None  # None: the ETs that are listening
    read: bool = False
    work: Callable[[], None] | None = None  # a long computation, which is done beside the bus before the next step


# Each step that reads is answered with the meter's level: any quantity that rises with power.
Steps = Generator[Step, float, None]

READ = Step(None, (), read=True)
_NEXT_SLOT = Step(Tick(), read=True)


def slot(bits: str = "", to: Sequence[int] | None = None) -> Step:
    """Tick, with feedback on earlier slots, then read the meter."""
    return Step(Tick(bits), to, True) if bits or to is not None else _NEXT_SLOT


def tell(bits: str = "", to: Sequence[int] | None = None) -> Step:
    """Tick without reading the meter."""
    return Step(Tick(bits), to)


def switch(on: bool, to: Sequence[int]) -> Step:
    return Step(Switch(bool(on)), to)


def compute(work: Callable[[], None]) -> Step:
    return Step(None, (), work=work)


def derive_seed(*parts: object) -> int:
    """Independent seeds from one. A hash, so that an ET's seed says nothing about the channel's."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=7).digest())


def coin_of(seed: int, et: int) -> random.Random:
    return random.Random(derive_seed(seed, et))


@dataclass
class Training:
    """All that an ER half knows besides its readings."""

    protocol: str
    settings: Any
    roster: tuple[int, ...]
    seed: int
    ers: tuple[Receiver, ...] = (Receiver(HUB),)  # a step is answered with the level of the first that is served
    goal: Goal = "fair"
    maintain: Maintain = "none"
    retrain_below: float | None = None
    readings: Mapping[int, Heard] = field(default_factory=dict, init=False)  # by ER, in the last slot
    listening: Sequence[int] = field(default=(), init=False)  # the ETs that say so, as of the last step
    schedule: Schedule | None = field(default=None, init=False)  # to be set, unless it is the beam that is on
    timed: bool = field(default=False, init=False)  # set it to have every slot's time sent to the ETs
    time_s: float = field(default=0.0, init=False)  # of the last reading, while timed
    slot_s: float = field(default=1.0, init=False)  # the usual time between readings, while timed
    _starts: int = field(default=0, init=False)

    def start(self) -> Step:
        """The start signal, to every ET of the roster."""
        return self.start_other(self.protocol, self.settings, self.roster)

    def start_other(self, protocol: str, settings: Settings, roster: Sequence[int]) -> Step:
        """The start signal of any protocol, for one that runs another as a stage."""
        self._starts += 1
        seed = derive_seed(self.seed, self._starts)
        return Step(Start(protocol, msgspec.structs.asdict(settings), tuple(roster), seed), roster)


class Transmitter:
    """Base of an ET half. Its methods set `phase`, `on` and `listening`, which take effect on return."""

    keeps_rate = False
    turn_rad_s = 0.0  # by which the ET turns its own phase, in timed slots

    def __init__(self, et: int, start: Start, settings: Any, phase: float, on: bool) -> None:
        self.et = et
        self.roster = start.roster
        self.settings = settings
        self.phase = phase
        self.on = on
        self.listening = False  # whether ticks sent to no one in particular reach this ET
        self.token_to: int | None = None
        self._seed = start.seed

    @cached_property
    def coin(self) -> random.Random:
        return coin_of(self._seed, self.et)

    def on_start(self) -> None:
        """The start signal arrived."""

    def on_tick(self, bits: str) -> None:
        """A slot begins."""

    def on_token(self) -> None:
        """The token arrived."""

    def pass_token(self) -> None:
        """Hands the token to the next ET of the roster; the last one drops it."""
        self.token_to = next(iter(self.roster[self.roster.index(self.et) + 1 :]), None)


@dataclass(frozen=True)
class Protocol:
    """`slots(settings, ets)` is the expected length of training, for --dry-run.

    `hold` runs after training, in place of the usual one. If it returns, the ETs are trained again.
    With `serves_several`, the protocol is judged by the experiment's goal, and not by the focus on one ER.
    `refusal` says why it cannot train with these ERs and keys, before anything transmits.

    `name` is for the results, when the object itself is given to `simulate`. The default is that of `receiver`.
    """

    receiver: Callable[[Training], Steps]
    transmitter: type[Transmitter]
    slots: Callable[[Any, int], int]
    settings: type[Settings] = Settings
    name: str | None = None
    _: KW_ONLY
    hold: Callable[[Training], Steps] | None = None
    serves_several: bool = False
    refusal: Callable[[Training], str | None] | None = None
    batched: str | None = None  # "module:function", as in paper/batched.py
