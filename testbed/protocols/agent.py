"""One ET's state between events. The daemon and the simulator both drive this."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import msgspec

from testbed.errors import protocol_failure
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
from testbed.protocols.protocol import Transmitter, coin_of

_NO_PROTOCOL = Start("", {}, (), 0)


class Half(NamedTuple):
    """What a start signal asks for."""

    kind: type[Transmitter]
    settings: Any
    sets_amplitude: bool


class Agent:
    def __init__(self, et: int, find_half: Callable[[Start], Half]) -> None:
        self._et = et
        self._find_half = find_half
        self._reset()

    def _reset(self) -> None:
        self._half = Transmitter(self._et, _NO_PROTOCOL, None, 0.0, False)
        self._sets_amplitude = False
        self._amplitude = 1.0
        self._offset = 0.0  # of the random start
        self._turned = 0.0  # to follow another clock
        self._time_s = 0.0
        self._override: Override | None = None

    def handle(self, event: Event) -> Action:
        try:
            if type(event) is Tick:  # nearly every event
                if event.time_s is not None:
                    self._turn_until(event.time_s)
                self._half.on_tick(event.bits)
            else:
                self._handle_other(event)
            return self._action()
        except (Exception, SystemExit) as error:
            raise protocol_failure(error) from error

    def _action(self) -> Action:
        half = self._half
        if not math.isfinite(half.phase):
            raise ValueError(f"the protocol set its phase to {half.phase}")
        if self._sets_amplitude:
            self._amplitude = _checked_amplitude(half.amplitude)
        token_to = half.token_to
        if token_to is not None:
            token_to = msgspec.convert(operator.index(token_to), EtId)
            half.token_to = None
        phase = half.phase + self._offset + self._turned
        amplitude = self._amplitude if half.on else 0.0
        if self._override is not None:
            phase += self._override.turn
            amplitude = self._override.amplitude
        own_phase = math.remainder(half.phase, math.tau)
        return Action(math.remainder(phase, math.tau), amplitude, bool(half.listening), token_to, own_phase)

    def _turn_until(self, time_s: float) -> None:
        self._turned = math.remainder(self._turned + self._half.turn_rad_s * (time_s - self._time_s), math.tau)
        self._time_s = time_s

    def _handle_other(self, event: Event) -> None:
        match event:
            case Clock():
                self._turn_until(event.time_s)
            case Override():
                self._override = event
            case Release():
                self._override = None
            case Token():
                self._half.on_token()
            case Start():
                self._start(event)
            case Switch():
                self._half.on = event.on
            case Steer():
                self._steer(event)
            case RandomStart():
                self._offset = coin_of(event.seed, self._et).uniform(-math.pi, math.pi)
            case Reset():
                self._reset()

    def _start(self, start: Start) -> None:
        """The new half goes on from what the old one sends."""
        kind, settings, self._sets_amplitude = self._find_half(start)
        old = self._half
        self._half = kind(self._et, start, settings, old.phase + self._turned, old.on)
        self._turned = 0.0
        if old.turn_rad_s:
            self._half.turn_rad_s = old.turn_rad_s
        if self._amplitude != 1:
            self._set_amplitude(self._amplitude)
        self._half.on_start()

    def _steer(self, steer: Steer) -> None:
        """A muted ET keeps its phase, and is at full amplitude if it is switched on again."""
        if steer.time_s is not None:
            self._turn_until(steer.time_s)
        self._half.on = steer.amplitude > 0
        if self._half.on:
            self._half.phase = steer.phase
        self._set_amplitude(steer.amplitude or 1.0)

    def _set_amplitude(self, amplitude: float) -> None:
        self._amplitude = amplitude
        if self._sets_amplitude:  # else a half may mean something of its own by that name
            self._half.amplitude = amplitude


def _checked_amplitude(amplitude: float) -> float:
    if not 0 <= amplitude <= 1:
        raise ValueError(f"the protocol set its amplitude to {amplitude}, and it must be from 0 to 1")
    return float(amplitude)
