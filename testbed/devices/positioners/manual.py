"""A person moves the antenna, as the ER's terminal asks."""

import os
import select
import sys
import time
from typing import Annotated

from msgspec import Meta

from testbed.devices.base import Place, Positioner, PositionerSettings
from testbed.devices.terminal import discard_input
from testbed.errors import DeviceError

_STDIN, _POLL_S = 0, 0.05


class ManualSettings(PositionerSettings, frozen=True):
    timeout_s: Annotated[float, Meta(ge=0.05, le=86_400)] = 600.0
    """The time that a person has for one move."""


class Manual(Positioner):
    Settings = ManualSettings
    by_hand = True
    _at: Place | None = None

    def open(self) -> str:
        return "a person, asked at the ER's terminal"

    def close(self) -> None:
        self._at = None

    def move(self, place_m: Place) -> None:
        if place_m == self._at:
            return
        self._at = None
        discard_input(_STDIN)  # a key pressed earlier is no answer
        where = "x = {:g}, y = {:g}, z = {:g} m".format(*place_m)
        print(f"Move the antenna to {where}, step away, and press Enter.", file=sys.stderr, flush=True)
        deadline = time.monotonic() + self.settings.timeout_s
        while not self.halt.is_set():
            if time.monotonic() > deadline:
                raise DeviceError(f"nobody moved the antenna to {where} within {self.settings.timeout_s:g} s")
            if select.select([_STDIN], [], [], _POLL_S)[0]:
                if not (key := os.read(_STDIN, 1)):
                    raise DeviceError("the manual positioner has nobody to ask; start `testbed er` in a terminal")
                if key == b"\n":
                    self._at = place_m
                    return
        print("The trial has ended; leave the antenna.", file=sys.stderr, flush=True)

    def seconds_to_move(self, distance_m: float) -> float:
        return 15.0
