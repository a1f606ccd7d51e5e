"""What a measurement must know about the meter."""

from dataclasses import dataclass

from msgspec.structs import replace

from testbed.devices.meters.reading import Reading
from testbed.findings import Finding, finding
from testbed.protocols.receivers import PowerKind

_WATTS_IN = {"W": 1.0, "mW": 1e-3}


@dataclass(frozen=True)
class MeterKind:
    power_kind: PowerKind = "rf"
    unit: str = "W"

    @property
    def reads_rf_power(self) -> bool:
        """Only then should its levels add up as fields do."""
        return self.power_kind in ("rf", "relative")

    @property
    def least_step(self) -> float:
        """The share of a level by which it must rise, to be a response. An uncalibrated one may ride on any offset."""
        return 1e-9 if self.power_kind == "uncalibrated" else 0.03

    def signed(self, reading: Reading) -> Reading:
        """A thermal sensor reads below zero. Protocols see 0 then, but a measurement needs the offset."""
        if reading.level == 0 and reading.raw < 0 and self.unit in _WATTS_IN:
            return replace(reading, level=reading.raw * _WATTS_IN[self.unit])
        return reading

    def wrong_unit(self, dark: Reading) -> Finding | None:
        """With no RF, watts are next to 0, volts above it, and dBm far below it."""
        if self.unit == "dBm" and abs(dark.raw) < 0.01:
            answers_in, choices = "watts", '"W" or "mW"'
        elif self.unit == "dBm" and 0 < dark.raw < 10:
            answers_in, choices = "volts", '"V"'
        elif self.unit in _WATTS_IN and dark.raw < -1:
            answers_in, choices = "decibels", '"dBm"'
        else:
            return None
        return finding("wrong_unit", raw=dark.raw, unit=self.unit, answers_in=answers_in, choices=choices)
