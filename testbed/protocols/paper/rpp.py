"""Random phase perturbation, the paper's benchmark: all ETs try a random step and keep it if power rose."""

import math
from collections.abc import Generator, Sequence
from typing import Annotated

from msgspec import Meta

from testbed import Protocol, Settings, Step, Steps, Training, Transmitter, read, slot, tell


class RppSettings(Settings, frozen=True):
    step_deg: Annotated[float, Meta(gt=0, le=180)] = 36.0
    """The most by which an ET perturbs its phase in a slot."""
    slots: Annotated[int, Meta(ge=1, le=10_000_000)] = 100
    """The length of the training."""
    forget: Annotated[float, Meta(ge=0, lt=1)] = 0.0
    """The share of the best level that is forgotten at each miss. With none, one lucky noisy reading stalls RPP."""


class _RppEt(Transmitter):
    def on_start(self) -> None:
        self.on = self.listening = True
        self._kept = self.phase
        self._slots_left = self.settings.slots

    def on_tick(self, bits: str) -> None:
        if bits == "1":
            self._kept = self.phase
        self._slots_left -= 1
        self.listening = self._slots_left > 0
        step = math.radians(self.settings.step_deg)
        self.phase = self._kept + (self.coin.uniform(-step, step) if self.listening else 0.0)


def climb(training: Training, settings: RppSettings, roster: Sequence[int]) -> Generator[Step, float, float]:
    """Runs RPP from the phases as they stand, which the first slot reads. Returns the best level."""
    yield training.start_other("rpp", settings, roster)
    best = yield read()
    feedback = ""
    for _ in range(settings.slots - 1):
        level = yield slot(feedback)
        feedback = "1" if level > best else "0"
        best = level if level > best else best * (1 - settings.forget)
    yield tell(feedback)
    return best


def _receive(training: Training) -> Steps:
    yield from climb(training, training.settings, training.roster)


RPP = Protocol(_receive, _RppEt, lambda settings, _: settings.slots, RppSettings, name="rpp")
