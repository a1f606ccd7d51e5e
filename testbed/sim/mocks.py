"""The drivers of mock mode. They take no time, so they run in their daemon's own loop."""

import cmath
from collections.abc import Callable, Mapping, Sequence

from testbed.devices.base import (
    MUTED,
    Meter,
    MeterSettings,
    MultiChannelRadio,
    Output,
    Place,
    Positioner,
    PositionerSettings,
    RadioSettings,
    Sample,
)
from testbed.sim.world.air import Air


class MockCarrier:
    """A perfect carrier. At `nominal_gain_db` it has the power that [mock] tx_power_dbm gives."""

    def __init__(self, air: Air, et: int, nominal_gain_db: float) -> None:
        self._write = air.writer(et)
        self._nominal_gain_db = nominal_gain_db
        self._full = 0.0  # the field at this gain
        self._phase = 0.0
        self._amplitude = 0.0

    def set_gain(self, gain_db: float | None) -> None:
        self._full = 0.0 if gain_db is None else 10 ** ((gain_db - self._nominal_gain_db) / 20)
        self.emit_scaled(self._phase, self._amplitude)

    def emit_scaled(self, phase: float, amplitude: float) -> None:
        self._phase = phase
        self._amplitude = amplitude
        carrier = cmath.rect(self._full * amplitude, phase)
        self._write(carrier.real, carrier.imag, self._full, 0.0, 0.0)


class MockRadio(MultiChannelRadio):
    is_instant = True

    def __init__(self, carriers: Sequence[MockCarrier]) -> None:
        super().__init__(RadioSettings(), frequency_hz=0)
        self.channels_in_use = len(carriers)
        self._carriers = carriers

    @staticmethod
    def describe_library() -> str:
        return "mock mode needs no device library"

    def open(self) -> str:
        self.close()
        return "mock radio"

    def set_channel_gains(self, gains_db: Mapping[int, float | None]) -> None:
        for channel, gain_db in gains_db.items():
            self._carriers[channel].set_gain(gain_db)

    def emit_on_channels(self, outputs: Mapping[int, Output]) -> None:
        for channel, (phase, amplitude) in outputs.items():
            self._carriers[channel].emit_scaled(phase, amplitude)

    def close(self) -> None:
        for carrier in self._carriers:
            carrier.set_gain(None)
            carrier.emit_scaled(*MUTED)


class MockMeter(Meter):
    """`sample_w` gives what the simulated meter reads now."""

    is_instant = True
    unit = "W"

    def __init__(self, sample_w: Callable[[], float]) -> None:
        super().__init__(MeterSettings(), frequency_hz=0)
        self._sample_w = sample_w

    def open(self) -> str:
        return "mock meter"

    def sample(self) -> Sample:
        return Sample(self._sample_w())

    def close(self) -> None:
        """It holds nothing."""


class MockPositioner(Positioner):
    """The simulated antenna is wherever it is told to be."""

    is_instant = True

    def __init__(self) -> None:
        super().__init__(PositionerSettings(), frequency_hz=0)

    def open(self) -> str:
        return "mock positioner"

    def move(self, place_m: Place) -> None:
        """It is there at once."""

    def seconds_to_move(self, distance_m: float) -> float:
        return 0.0

    def close(self) -> None:
        """It holds nothing."""
