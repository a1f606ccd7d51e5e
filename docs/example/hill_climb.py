"""A protocol of your own: each ET in turn tries a few phases, with all the others on, and keeps the best."""

import math
from typing import Annotated

from msgspec import Meta

from testbed import Protocol, Settings, Steps, Training, Transmitter, slot, tell


class ClimbSettings(Settings, frozen=True):
    """Each field is a key of [[experiment]], checked and sweepable like the built-in ones."""

    probe_bits: Annotated[int, Meta(ge=1, le=8)] = 3
    laps: Annotated[int, Meta(ge=1, le=100)] = 2


class ClimbingEt(Transmitter):
    """Runs in each ET. It hears only the start signal, ticks, feedback bits and the token."""

    def on_start(self) -> None:
        self.on = True
        if self.et == self.roster[0]:
            self.on_token()

    def on_token(self) -> None:
        self.listening = True
        self.probe = 0

    def on_tick(self, bits: str) -> None:
        index = int(bits, 2) if bits else self.probe
        self.phase = math.tau * index / 2**self.settings.probe_bits
        self.probe += 1
        if bits:
            self.listening = False
            self.pass_token()


def receive(training: Training) -> Steps:
    """Runs in the ER. Each `yield slot()` is answered with a reading of the meter."""
    width = training.settings.probe_bits
    for _lap in range(training.settings.laps):
        yield training.start()
        for _et in training.roster:
            levels = []
            for _probe in range(2**width):
                levels.append((yield slot()))
            yield tell(format(levels.index(max(levels)), f"0{width}b"))


def count_slots(settings: ClimbSettings, ets: int) -> int:
    return settings.laps * ets << settings.probe_bits


PROTOCOL = Protocol(receive, ClimbingEt, count_slots, ClimbSettings)
