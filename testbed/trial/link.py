"""The engine's view of a bench, and the routing of ticks and tokens over it."""

from collections.abc import Callable, Sequence
from typing import Protocol

from testbed.errors import BenchError
from testbed.meters.reading import Reading
from testbed.training.events import Action, Event, Switch, Tick, Token
from testbed.training.protocol import Step

_MAX_TOKEN_LAPS = 4


class Link(Protocol):
    def exchange(self, events: Sequence[tuple[int, Event]]) -> Sequence[tuple[int, Action]]:
        """Tells each ET its event, all at once, and returns when all have applied them."""

    def read(self) -> Reading:
        """Waits the settle time, then reads the meter."""

    def now(self) -> float: ...


class Truth(Protocol):
    """What only a simulated air knows. It goes to the record and the oracle, never to a protocol."""

    def efficiency(self) -> float: ...

    def arrivals(self) -> dict[int, complex]:
        """Each ET's field at the ER, in sqrt(W)."""

    def garble(self, tick: Tick) -> Tick:
        """The tick as one ET hears it."""


class Router:
    """Delivers steps, carries the token from ET to ET, and counts the feedback."""

    def __init__(self, link: Link, roster: Sequence[int], garble: Callable[[Tick], Tick] | None) -> None:
        self.outputs = dict.fromkeys(roster, Action())
        self.feedback_bits = 0
        self._exchange = link.exchange
        self._garble = garble
        self._listening: set[int] = set()

    def deliver(self, step: Step) -> None:
        event = step.event
        if event is None:
            return
        audience = sorted(self._listening) if step.to is None else step.to
        events: list[tuple[int, Event]] = [(et, event) for et in audience]
        if type(event) is Tick and event.bits:
            if event.bits.strip("01"):
                raise BenchError(f"the protocol's feedback {event.bits!r} is not a string of 0s and 1s")
            self.feedback_bits += len(event.bits)  # a broadcast counts once
            if self._garble:
                events = [(et, self._garble(event)) for et in audience]
        elif type(event) is Switch and events:
            self.feedback_bits += 1
        hops = 0
        while events:
            events = self._apply(events)
            hops += 1
            if hops > _MAX_TOKEN_LAPS * len(self.outputs):
                raise BenchError("the protocol's token circles without ever reaching a slot")

    def _apply(self, events: list[tuple[int, Event]]) -> list[tuple[int, Event]]:
        tokens: list[tuple[int, Event]] = []
        for et, action in self._exchange(events):
            self.outputs[et] = action
            if action.listening:
                self._listening.add(et)
            else:
                self._listening.discard(et)
            if action.token_to is not None:
                tokens.append((action.token_to, Token(et)))
        return tokens
