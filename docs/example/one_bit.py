"""A one-bit tracker, as the hold after fringe: all ETs try a small turn at once, and keep it if the ER says so.

After Mudumbai, Hespanha, Madhow and Barriac, "Distributed Transmit Beamforming using Feedback Control".
README.md says where we depart from the paper.
"""

import dataclasses
import math
from collections import deque
from typing import Annotated

from msgspec import Meta

from testbed import Steps, Training, Transmitter, get_protocol, slot

FRINGE = get_protocol("fringe")
KEEP = "1"
UNDO = "0"


class OneBitSettings(FRINGE.settings, frozen=True):
    turn_deg: Annotated[float, Meta(gt=0, le=180)] = 9.0
    memory_slots: Annotated[int, Meta(ge=1)] = 4


class OneBitEt(Transmitter):
    """The ET's half of the hold. It knows nothing of the other ETs, and hears one bit a slot."""

    def on_start(self) -> None:
        self.listening = True
        self.kept_phase = self.phase  # where fringe left it

    def on_tick(self, bits: str) -> None:
        # The bit is the verdict on the slot before.
        if bits == KEEP:
            self.kept_phase = self.phase
        sign = self.coin.choice((-1, 1))
        self.phase = self.kept_phase + sign * math.radians(self.settings.turn_deg)


def hold(training: Training) -> Steps:
    """The ER's half of the hold. It only compares levels, so the meter needs no calibration."""
    # Once the ER has moved, no try may beat the best level ever. So it remembers only the last few.
    recent: deque[float] = deque(maxlen=training.settings.memory_slots)
    yield training.start(OneBitEt)
    verdict = UNDO  # nothing has been tried yet

    while True:
        level = yield slot(verdict)
        is_best = level > max(recent, default=-math.inf)
        verdict = KEEP if is_best else UNDO
        recent.append(level)


PROTOCOL = dataclasses.replace(
    FRINGE,
    name="one-bit",
    settings=OneBitSettings,
    hold=hold,
    stages=(OneBitEt,),
)
