"""Waking an empty ER: it has no energy to give feedback with, so the ETs can only send blindly.

After Van Mulders and others, arXiv:2410.01299. README.md says where we depart from the paper.
"""

import math
from typing import Annotated, Literal

from msgspec import Meta

from testbed import Protocol, Settings, Steps, Training, Transmitter, slot

# A made-up rectenna: nothing up to a threshold, and half of the RF power above it.
THRESHOLD_W = 100e-6
HARVESTED_SHARE = 0.5


class WakeSettings(Settings, frozen=True):
    phases: Literal["fixed", "changing"] = "changing"
    dwell_slots: Annotated[int, Meta(ge=1)] = 5  # how long a changing phase lasts
    needed_j: Annotated[float, Meta(gt=0)] = 20e-6  # the ER wakes when it has stored this
    leak_w: Annotated[float, Meta(ge=0)] = 2e-6  # what the store loses meanwhile
    patience_slots: Annotated[int, Meta(ge=1)] = 500


class BlindEt(Transmitter):
    """Draws its phases from its own coin. The ticks only keep its time, and carry no bits."""

    def on_start(self) -> None:
        self.on = True
        self.listening = self.settings.phases == "changing"
        self.ticks = 0
        self.draw_phase()

    def on_tick(self, bits: str) -> None:
        if self.ticks == self.settings.dwell_slots:
            self.ticks = 0
            self.draw_phase()
        self.ticks += 1

    def draw_phase(self) -> None:
        self.phase = self.coin.uniform(0, math.tau)


def harvested_w(training: Training, power_w: float) -> float:
    if served_kind(training) == "dc":  # the meter is behind a rectenna already
        return power_w
    return HARVESTED_SHARE * max(0.0, power_w - THRESHOLD_W)


def served_kind(training: Training) -> str:
    served = next(er for er in training.ers if er.role == "served")
    return served.power_kind


def receive(training: Training) -> Steps:
    """Only watches. The store is a model, which the meter's readings fill."""
    settings = training.settings
    stored_j = 0.0
    began_s = training.time_s
    yield training.start()

    for _ in range(settings.patience_slots):
        before_s = training.time_s
        power_w = yield slot()

        slot_s = training.time_s - before_s
        stored_j += (harvested_w(training, power_w) - settings.leak_w) * slot_s
        stored_j = max(0.0, stored_j)
        training.trace(stored_j=stored_j)

        if stored_j >= settings.needed_j:
            training.record(wake_s=training.time_s - began_s)
            return

    # Not the time at which we gave up, which would pass for a wake.
    training.record(wake_s=None)


def count_slots(settings: WakeSettings, ets: int) -> int:
    return settings.patience_slots


def refusal(training: Training) -> str | None:
    if served_kind(training) not in ("rf", "dc"):
        return "the store needs a meter that reads watts"
    return None


PROTOCOL = Protocol(receive, BlindEt, count_slots, WakeSettings, name="wake-up", refusal=refusal)
