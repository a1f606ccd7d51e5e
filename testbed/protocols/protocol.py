"""What a protocol is: an ET half and an ER half, neither of which does any I/O."""

import hashlib
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, Literal

import msgspec

from testbed.errors import InputError, protocol_failure
from testbed.protocols.events import Action, Start
from testbed.protocols.notes import Notes
from testbed.protocols.receivers import HUB, Goal, Heard, Receiver, Schedule
from testbed.protocols.steps import Step, Steps

Maintain = Literal["none", "retrain", "track"]

_SLOTS_PER_ET = 10  # a guess, for a protocol that gives none


class Settings(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Base of a protocol's parameters. Each field is a key of [[experiment]] and can be swept."""


def derive_seed(*parts: object) -> int:
    """Independent seeds from one. A hash, so that an ET's seed says nothing about the channel's."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=7).digest())


def coin_of(seed: int, et: int) -> random.Random:
    return random.Random(derive_seed(seed, et))


class Transmitter:
    """Base of an ET half. Its methods set `phase`, `on` and `listening`, which take effect on return."""

    amplitude = 1.0  # from 0 to 1. It counts only if the protocol says sets_amplitude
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


def stage_name(stage: type[Transmitter]) -> str:
    """What the bus calls it."""
    return f"{stage.__module__}.{stage.__qualname__}"


@dataclass
class TrialState:
    """The trial's side of a Training. No protocol touches it."""

    outputs: Mapping[int, Action] = field(default_factory=dict)
    recorded: Notes = field(default_factory=Notes)
    traced: Notes = field(default_factory=Notes)
    has_slot: bool = False  # whether the training, or the hold, has had one
    starts: int = 0
    steered_after: Schedule | None = None  # the one that had been set at the last `steer`


@dataclass
class Training:
    """All that an ER half knows, and where it leaves its results."""

    protocol: str
    settings: Any
    roster: tuple[int, ...]
    seed: int
    ers: tuple[Receiver, ...] = (Receiver(HUB),)  # a step is answered with the level of the first that is served
    goal: Goal = "fair"
    maintain: Maintain = "none"
    retrain_below: float | None = None
    _state: TrialState = field(default_factory=TrialState, repr=False)
    readings: Mapping[int, Heard] = field(default_factory=dict, init=False)  # by ER, in the last slot
    time_s: float = field(default=0.0, init=False)  # of the last reading
    schedule: Schedule | None = field(default=None, init=False)  # to be set, unless it is the beam that is on
    timed: bool = field(default=False, init=False)  # set it to have every slot's time sent to the ETs
    slot_s: float = field(default=1.0, init=False)  # the usual time between readings, while timed

    @property
    def weights(self) -> dict[int, complex]:
        """What each ET sends now, as `steer` would give it."""
        return {et: self._state.outputs[et].weight for et in self.roster}

    @property
    def listening(self) -> list[int]:
        return [et for et, action in self._state.outputs.items() if action.listening]

    def start(self, stage: type[Transmitter] | None = None, *, roster: Sequence[int] | None = None) -> Step:
        """The start signal. Each ET makes a new half: of the protocol's `transmitter`, or of one of its `stages`."""
        name = stage_name(stage) if stage else ""
        return self._start(self.protocol, self.settings, self.roster if roster is None else roster, name)

    def start_other(self, protocol: str, settings: Settings, roster: Sequence[int]) -> Step:
        """The start signal of a built-in or installed protocol."""
        return self._start(protocol, settings, roster, "")

    def coin(self, et: int) -> random.Random:
        """A twin of the coin that this ET got with the last start signal, so that the ER can know its choices."""
        return coin_of(derive_seed(self.seed, self._state.starts), et)

    def record(self, /, **numbers: float | None) -> None:
        """Each becomes a column of trials.csv. None means that it never happened."""
        self._state.recorded.add(numbers)

    def trace(self, /, **numbers: float | None) -> None:
        """Each becomes a column of slots.csv, for the last slot."""
        if not self._state.has_slot:
            raise ValueError("trace is for the last slot, and this training or hold has not had one yet")
        self._state.traced.add(numbers)

    def _start(self, protocol: str, settings: Settings, roster: Sequence[int], stage: str) -> Step:
        self._state.starts += 1
        seed = derive_seed(self.seed, self._state.starts)
        return Step(Start(protocol, msgspec.structs.asdict(settings), tuple(roster), seed, stage), roster)


@dataclass(frozen=True)
class Protocol:
    """`slots(settings, ets)` is the expected length of training, for --dry-run.

    `name` is for the results, when the object itself is given to `simulate`. The default is that of `receiver`.
    `hold` runs after training, in place of the usual one. If it returns, the ETs are trained again.
    With `serves_several`, the protocol is judged by the experiment's goal, and not by the focus on one ER.
    `stages` are further ET halves, which `Training.start` can start.
    `refusal` says why it cannot train with these ERs and keys, before anything transmits.
    """

    receiver: Callable[[Training], Steps]
    transmitter: type[Transmitter] | None = None
    slots: Callable[[Any, int], int] | None = None
    settings: type[Settings] = Settings
    name: str | None = None
    _: KW_ONLY
    hold: Callable[[Training], Steps] | None = None
    serves_several: bool = False
    sets_amplitude: bool = False
    stages: Sequence[type[Transmitter]] = ()
    refusal: Callable[[Training], str | None] | None = None


def expected_slots(protocol: Protocol, keys: Mapping[str, Any], ets: int) -> int:
    if protocol.slots is None:
        return _SLOTS_PER_ET * ets
    try:
        return int(protocol.slots(msgspec.convert(keys, protocol.settings), ets))
    except Exception as error:
        raise InputError(f"the protocol's count of slots failed: {protocol_failure(error)}") from error


def refusal_of(protocol: Protocol, training: Training) -> str | None:
    try:
        return protocol.refusal(training) if protocol.refusal else None
    except Exception as error:
        return f"the protocol's refusal failed: {protocol_failure(error)}"
