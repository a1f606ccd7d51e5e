"""One ET's state between events. The daemon and the simulator both drive this."""

import math
import operator
from collections.abc import Callable

import msgspec

from testbed.training.events import Action, EtId, Event, Reset, Scatter, Start, Steer, Switch, Tick, Token, wrap
from testbed.training.protocol import Protocol, Settings, Transmitter, coin_of

_NO_PROTOCOL = Start("", {}, (), 0)


class Agent:
    def __init__(self, et: int, find_protocol: Callable[[str], Protocol]) -> None:
        self._et = et
        self._find_protocol = find_protocol
        self._half = self._idle_half()
        self._offset = 0.0

    def handle(self, event: Event) -> Action:
        half = self._half
        match event:
            case Tick():
                half.on_tick(event.bits)
            case Token():
                half.on_token()
            case Start():
                protocol = self._find_protocol(event.protocol)
                settings = msgspec.convert(event.settings, protocol.settings)
                half = self._half = protocol.transmitter(self._et, event, settings, half.phase, half.on)
                half.on_start()
            case Switch():
                half.on = event.on
            case Steer():
                half.phase, half.on = event.phase - self._offset, True
            case Scatter():
                self._offset = coin_of(event.seed, self._et).uniform(-math.pi, math.pi) if event.seed else 0.0
            case Reset():
                half = self._half = self._idle_half()
                self._offset = 0.0
        token_to, half.token_to = half.token_to, None
        if not math.isfinite(half.phase):
            raise ValueError(f"the protocol set its phase to {half.phase}")
        if token_to is not None:
            token_to = msgspec.convert(operator.index(token_to), EtId)
        return Action(wrap(half.phase + self._offset), bool(half.on), bool(half.listening), token_to)

    def _idle_half(self) -> Transmitter:
        return Transmitter(self._et, _NO_PROTOCOL, Settings(), phase=0.0, on=False)
