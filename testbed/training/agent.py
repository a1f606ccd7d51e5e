"""One ET's state between events. The daemon and the simulator both drive this."""

import math
import operator
from collections.abc import Callable

import msgspec

from testbed.training.events import Action, EtId, Event, Reset, Scatter, Start, Steer, Switch, Tick, Token
from testbed.training.protocol import Protocol, Transmitter, coin_of

_NO_PROTOCOL = Start("", {}, (), 0)


class Agent:
    def __init__(self, et: int, find_protocol: Callable[[str], Protocol]) -> None:
        self._et = et
        self._find_protocol = find_protocol
        self._half = self._idle_half()
        self._offset = 0.0

    def handle(self, event: Event) -> Action:
        half = self._half
        if type(event) is Tick:  # nearly every event
            half.on_tick(event.bits)
        else:
            half = self._handle_other(event)
        token_to, phase = half.token_to, half.phase
        if not math.isfinite(phase):
            raise ValueError(f"the protocol set its phase to {phase}")
        if token_to is not None:
            token_to, half.token_to = msgspec.convert(operator.index(token_to), EtId), None
        return Action(math.remainder(phase + self._offset, math.tau), bool(half.on), bool(half.listening), token_to)

    def _handle_other(self, event: Event) -> Transmitter:
        half = self._half
        match event:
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
        return half

    def _idle_half(self) -> Transmitter:
        return Transmitter(self._et, _NO_PROTOCOL, None, 0.0, False)
