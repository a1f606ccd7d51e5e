"""The engine's view of a bench, and the routing of ticks and tokens over it."""

import cmath
import types
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from typing import Protocol, TypeVar

from msgspec import msgpack
from msgspec.structs import replace

from testbed.devices.meters.reading import Reading
from testbed.errors import BenchError
from testbed.measure.stimulus import Pattern
from testbed.protocols.events import (
    MAX_BITS,
    Action,
    Clock,
    Event,
    Override,
    Release,
    Reset,
    Steer,
    Switch,
    Tick,
    Token,
    Verify,
)
from testbed.protocols.receivers import Schedule
from testbed.protocols.rectenna import Curve
from testbed.protocols.steps import Step, amplitude_of
from testbed.trial.places import Place

_MAX_TOKEN_LAPS = 4
_BITS_IN_A_WEIGHT = 32  # a radio takes it as two numbers of 16 bits
_SAME_WITHIN = 1e-12
_DECODE = msgpack.Decoder(Event).decode

T = TypeVar("T")

Readings = dict[int, Reading]  # of one slot, by ER
Outputs = tuple[complex, ...]  # what each ET sends, in the order of their ids: 0 if it is muted
Pause = tuple[float, int | None]


@types.coroutine
def pause(until: float, wake_fd: int | None = None) -> Generator[Pause, None, None]:
    """Hands control back to the ER's loop until then, or until a message comes or `wake_fd` is readable."""
    yield until, wake_fd


class BadStepError(BenchError):
    """A protocol's step cannot be carried out."""


class Link(Protocol):
    """Its coroutines need no asyncio: the ER's loop resumes them, and the simulator's never wait."""

    moves_by_hand: bool

    async def exchange(self, events: Sequence[tuple[int, Event]]) -> Sequence[tuple[int, Action]]:
        """Tells each ET its event, all at once, and returns when all have applied them."""

    async def read(self) -> Readings:
        """Waits the settle time, then reads every ER's meter at once."""

    async def look(self, at_the_air: Callable[[], T]) -> T:
        """Asks a simulated world, at a moment when no carrier has a gap."""

    async def compute(self, work: Callable[[], T]) -> T:
        """Does a long computation, and keeps the bus alive meanwhile."""

    async def move(self, place: Place) -> None:
        """Returns when the ER's antenna stands still there. Does nothing on a bench that cannot move it."""

    def now(self) -> float: ...


class ErTruth(Protocol):
    """What really arrives at one ER."""

    # At the last reading. The powers are the ETs' own, without another transmitter's bursts.
    slot_efficiency: float
    slot_rf_w: float
    slot_power_w: float  # after the rectenna, if there is one
    incoherent_w: float  # what random phases would bring it now

    def efficiency(self) -> float: ...

    def is_lost_in_floor(self, averages: int) -> bool:
        """Whether the last reading was more noise than power."""

    def arrivals(self) -> dict[int, complex]:
        """Each ET's field, in sqrt(W)."""

    def channel(self) -> list[complex]:
        """Likewise in the roster's order, with every ET on at one phase."""


class Truth(Protocol):
    """What only a simulated air knows. It goes to the record and the oracle, never to a protocol."""

    bursts: int  # of another transmitter, so far
    clock_s: float
    curve: Curve | None  # of every ER's rectenna
    garbles: bool
    moves: bool  # whether an ER does, in the hold
    holding: bool  # the engine says when: only then does a receiver with a velocity move

    @property
    def ers(self) -> Mapping[int, ErTruth]: ...

    def garble(self, tick: Tick) -> Tick:
        """The tick as one ET hears it."""


class Router:
    """Delivers steps, carries the token from ET to ET, and counts the feedback."""

    def __init__(self, link: Link, roster: Sequence[int], garble: Callable[[Tick], Tick] | None) -> None:
        self.outputs = dict.fromkeys(roster, Action())
        self.feedback_bits = 0
        self._exchange = link.exchange
        self._garble = garble
        self._audience: list[int] = []  # the ETs that are listening, in order
        self._overrides: dict[int, complex] = {}  # of each ET that a pattern has changed

    def ets_on(self) -> list[int]:
        return [et for et, action in self.outputs.items() if action.amplitude]

    def beam(self) -> dict[int, complex]:
        """What the protocol has the ETs send."""
        return {et: complex(action.amplitude) for et, action in self.outputs.items() if action.amplitude}

    def patterns_of(self, schedule: Schedule) -> list[tuple[float, Pattern]]:
        """Each beam's share of the time, and its pattern."""
        return [(share, self._pattern_of(weights)) for share, weights in schedule.beams]

    def _pattern_of(self, weights: Mapping[int, complex]) -> Pattern:
        pattern = {}
        for et, weight in weights.items():
            action = self.outputs[et]
            if weight:
                turned = weight * cmath.rect(1, -action.own_phase)
                pattern[et] = complex(action.amplitude) if _sends(action, weight) else turned
        return pattern

    def sent(self, pattern: Pattern | None = None) -> Outputs:
        """Now, or as a pattern would make it. A carrier that follows another clock stands still against the others."""
        if pattern is None:
            pattern = self.beam() | self._overrides
        return tuple(pattern.get(et, 0j) * cmath.rect(1, action.own_phase) for et, action in self.outputs.items())

    def from_scratch(self, pattern: Pattern) -> Pattern:
        """The pattern that now has the ETs send what this one did before training, when all stood at 0."""
        return {et: weight * cmath.rect(1, -self.outputs[et].phase) for et, weight in pattern.items()}

    async def show(self, pattern: Pattern) -> None:
        """Puts a measurement's pattern in place of what the protocol has the ETs do, until `release`."""
        changes = {}
        for et, action in self.outputs.items():
            weight = pattern.get(et, 0j)
            if weight != self._overrides.get(et, action.amplitude):
                changes[et] = weight
        self._overrides |= changes
        await self._tell([(et, Override(cmath.phase(each), amplitude_of(each))) for et, each in changes.items()])

    async def release(self) -> None:
        overridden = sorted(self._overrides)
        self._overrides = {}
        await self._tell([(et, Release()) for et in overridden])

    async def verify(self) -> None:
        """Has every radio read back."""
        await self._tell_all(Verify())

    async def reset(self) -> None:
        await self._tell_all(Reset())

    async def switch(self, on: bool, ets: Iterable[int]) -> None:
        await self.deliver(Step(Switch(on), [et for et in ets if self.outputs[et].on != on]))

    async def deliver(self, step: Step, time_s: float | None = None) -> None:
        """`time_s`, when the meter will next be read, goes to every ET that is ticked or on."""
        event = step.event
        events: list[tuple[int, Event]] = []
        if step.weights is not None:
            events = self._steering(step.weights)
        elif event is not None:
            audience = self._audience if step.to is None else self._known(step.to)
            if type(event) is not Tick:
                event = _DECODE(msgpack.encode(event))  # what the bus could not carry fails here, in every mode
            events = [(et, event) for et in audience]
            if type(event) is Tick and event.bits != "":
                _require_bits(event.bits)
                self.feedback_bits += len(event.bits)  # a broadcast counts once
                if self._garble:
                    events = [(et, self._garble(event)) for et in audience]
            elif type(event) is Switch and events:
                self.feedback_bits += 1
        if time_s is not None:
            events = self._with_time(events, time_s)
        if events:
            await self._tell(events)

    def _steering(self, weights: Mapping[int, complex]) -> list[tuple[int, Event]]:
        """Only a change is sent."""
        self._known(weights)
        changes = {et: weight for et, weight in weights.items() if not _sends(self.outputs[et], weight)}
        self.feedback_bits += _BITS_IN_A_WEIGHT * len(changes)
        return [(et, Steer(cmath.phase(weight), amplitude_of(weight))) for et, weight in changes.items()]

    def _known(self, given: Iterable[int]) -> list[int]:
        ets = list(given)  # a plug-in may give an iterator
        for et in ets:
            if et not in self.outputs:
                raise BadStepError(f"there is no ET {et!r:.60} in this trial; its ETs are {list(self.outputs)!r:.200}")
        return ets

    async def _tell_all(self, event: Event) -> None:
        await self._tell([(et, event) for et in self.outputs])

    async def _tell(self, events: list[tuple[int, Event]]) -> None:
        """And passes on every token that the answers send."""
        hops = 0
        while events:
            answers = await self._exchange(events)
            events = []
            for et, action in answers:
                if action.listening != self.outputs[et].listening:
                    self._audience = sorted({*self._audience} ^ {et})  # it joins, or it leaves
                self.outputs[et] = action
                if action.token_to is not None:
                    events.append((action.token_to, Token(et)))
            hops += 1
            if events and hops > _MAX_TOKEN_LAPS * len(self.outputs):
                raise BenchError("the protocol's token circles without ever reaching a slot")

    def _with_time(self, events: list[tuple[int, Event]], time_s: float) -> list[tuple[int, Event]]:
        told = {et for et, _ in events}
        timed: list[tuple[int, Event]] = []
        for et, event in events:
            timed.append((et, replace(event, time_s=time_s) if isinstance(event, Tick | Steer) else event))
        return timed + [(et, Clock(time_s)) for et in self.ets_on() if et not in told]


def _sends(action: Action, weight: complex) -> bool:
    return abs(action.weight - weight) < _SAME_WITHIN


def _require_bits(bits: object) -> None:
    """A plug-in's protocol may send anything."""
    if type(bits) is not str or bits.strip("01") or len(bits) > MAX_BITS:
        raise BadStepError(f"the protocol's feedback {bits!r:.80} is not a string of up to 64 0s and 1s")
