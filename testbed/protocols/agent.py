"""One ET's state between events. The daemon and the simulator both drive this."""

import math
import operator
from collections.abc import Callable

import msgspec

from testbed.protocols.events import (
    Action,
    Clock,
    EtId,
    Event,
    Override,
    RandomStart,
    Release,
    Reset,
    Start,
    Steer,
    Switch,
    Tick,
    Token,
)
from testbed.protocols.protocol import Protocol, Transmitter, coin_of

_NO_PROTOCOL = Start("", {}, (), 0)


class Agent:
    def __init__(self, et: int, find_protocol: Callable[[str], Protocol]) -> None:
        self._et = et
        self._find_protocol = find_protocol
        self._half = self._idle_half()
        self._offset = self._turned = self._time_s = 0.0
        self._override: Override | None = None

    def handle(self, event: Event) -> Action:
        half = self._half
        if type(event) is Tick:  # nearly every event
            if event.time_s is not None:
                self._turn_until(event.time_s)
            half.on_tick(event.bits)
        else:
            half = self._handle_other(event)
        token_to, phase = half.token_to, half.phase
        if not math.isfinite(phase):
            raise ValueError(f"the protocol set its phase to {phase}")
        if token_to is not None:
            token_to, half.token_to = msgspec.convert(operator.index(token_to), EtId), None
        phase = phase + self._offset + self._turned
        on = bool(half.on)
        if self._override is not None:
            phase += self._override.turn or 0.0
            on = self._override.turn is not None
        return Action(math.remainder(phase, math.tau), on, bool(half.listening), token_to, self._turned)

    def _turn_until(self, time_s: float) -> None:
        self._turned = math.remainder(self._turned + self._half.turn_rad_s * (time_s - self._time_s), math.tau)
        self._time_s = time_s

    def _handle_other(self, event: Event) -> Transmitter:
        half = self._half
        match event:
            case Clock():
                self._turn_until(event.time_s)
            case Override():
                self._override = event
            case Release():
                self._override = None
            case Token():
                half.on_token()
            case Start():
                protocol = self._find_protocol(event.protocol)
                settings = msgspec.convert(event.settings, protocol.settings)
                rate, phase, self._turned = half.turn_rad_s, half.phase + self._turned, 0.0
                half = self._half = protocol.transmitter(self._et, event, settings, phase, half.on)
                if half.keeps_rate:
                    half.turn_rad_s = rate
                half.on_start()
            case Switch():
                half.on = event.on
            case Steer():
                half.phase, half.on = event.phase - self._offset - self._turned, True
            case RandomStart():
                self._offset = coin_of(event.seed, self._et).uniform(-math.pi, math.pi)
            case Reset():
                half = self._half = self._idle_half()
                self._offset = self._turned = self._time_s = 0.0
                self._override = None
        return half

    def _idle_half(self) -> Transmitter:
        return Transmitter(self._et, _NO_PROTOCOL, None, 0.0, False)
