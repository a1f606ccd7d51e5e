"""The ADALM-Pluto, and other AD936x boards with the same IIO devices.

The phase is set by the FPGA's IQ correction on a cyclic buffer that is pushed once:
I' = scale0 I + phase0 Q and Q' = phase1 I + scale1 Q. The DDS cannot do it: every write restarts it.
"""

import contextlib
import math
from typing import Annotated, Any, Literal

from msgspec import Meta

from testbed.devices import libiio
from testbed.devices.base import Radio, RadioSettings
from testbed.errors import DeviceError

SAMPLE_RATE = 30_720_000
AMPLITUDE = 32_000  # near full scale, to stand as far above the LO leakage as possible
SAMPLES_PER_TONE_PERIOD = 32
_BUFFER_SAMPLES = 4096
_BANDWIDTH_HZ = 18_000_000
_LO_TOLERANCE_HZ = 100  # the synthesiser reads back its nearest step

_COEFFICIENTS = (
    ("voltage0", "calibscale"),
    ("voltage1", "calibphase"),
    ("voltage0", "calibphase"),
    ("voltage1", "calibscale"),
)
_IDENTITY = (1.0, 0.0, 0.0, 1.0)


class PlutoSettings(RadioSettings, frozen=True):
    uri: libiio.Uri | None = None
    serial: str | None = None
    # Radios on one clock need one value: the factory's differ, and one step is 23 Hz at 915 MHz.
    xo_correction: Annotated[int, Meta(ge=10_000_000, le=80_000_000)] = 40_000_000
    carrier: Literal["zero-if", "offset-tone"] = "zero-if"
    timeout_s: Annotated[float, Meta(ge=0.05, le=60)] = 1.0

    def missing(self) -> str | None:
        return None if self.uri or self.serial else "uri (or serial)"


class Pluto(Radio):
    Settings = PlutoSettings
    settings: PlutoSettings
    least_gain_db = -89.75
    frequency_range_hz = (46_875_001, 6_000_000_000)  # the AD9361's
    emulator = "testbed.sim.emulated.pluto:emulate"

    def __init__(self, settings: PlutoSettings, frequency_hz: int) -> None:
        super().__init__(settings, frequency_hz)
        self._name = f"Pluto {settings.uri or settings.serial}"
        self._chip: _Chip | None = None
        self._sdr: Any = None
        self._trusted = False

    def open(self) -> str:
        adi = libiio.load("adi")
        with libiio.named_errors(self._name):
            chip = self._chip = _Chip(self.settings)
            chip.mute_outputs()
            chip.write_coefficients((0.0,) * 4)
            chip.tune(self.frequency_hz, self.settings.xo_correction)
            # The one-channel class fits every AD936x. Given a context, pyadi-iio never scans.
            self._sdr = adi.ad9364(uri_ctx=chip.context)
            self._sdr.tx_cyclic_buffer = True
            self._sdr.tx(self._samples())
            self._trusted = True
            facts = chip.context.attrs
            return ", ".join(
                [
                    self._name,
                    *(f"{key} {facts[key]}" for key in ("hw_model", "hw_serial", "fw_version") if key in facts),
                ]
            )

    def set_gain(self, gain_db: float | None) -> None:
        with libiio.named_errors(self._name):
            chip = self._take_chip()
            if gain_db is not None:
                chip.check_tuned(self.frequency_hz)
            # The attenuator moves in quarter decibels. Rounding down never exceeds what was asked.
            chip.gain.value = f"{Pluto.least_gain_db if gain_db is None else math.floor(gain_db * 4) / 4:.6f}"
            self._trusted = True

    def emit(self, phase: float | None) -> None:
        cos, sin = (0.0, 0.0) if phase is None else (math.cos(phase), math.sin(phase))
        with libiio.named_errors(self._name):
            # A zero-IF buffer has Q = 0, so two of the four coefficients do not matter.
            self._take_chip().write_coefficients(
                (cos, sin) if self.settings.carrier == "zero-if" else (cos, sin, -sin, cos)
            )
            self._trusted = True

    def close(self) -> None:
        if self._chip is None:
            return None
        try:
            if self._trusted:
                with contextlib.suppress(DeviceError):
                    return self._shut_down(self._chip)
            self._chip = None
            self.force_off()
        finally:
            self._destroy_buffer()
            self._chip, self._trusted = None, False

    def force_off(self) -> None:
        libiio.load("iio")
        with libiio.named_errors(self._name):
            chip = _Chip(self.settings)
        self._shut_down(chip)

    def _shut_down(self, chip: "_Chip") -> None:
        with libiio.named_errors(self._name):
            chip.mute_outputs()
            self._destroy_buffer()
            chip.write_coefficients(_IDENTITY)
            chip.lo.attrs["powerdown"].value = "1"

    def _take_chip(self) -> "_Chip":
        """The connection, distrusted until the caller is through: after a timeout it answers wrongly."""
        if self._chip is None or not self._trusted:
            raise DeviceError("it must be opened again")
        self._trusted = False
        return self._chip

    def _destroy_buffer(self) -> None:
        if self._sdr is not None:
            self._sdr.tx_destroy_buffer()
            self._sdr = None

    def _samples(self) -> Any:
        import numpy as np

        turns = np.arange(_BUFFER_SAMPLES) / SAMPLES_PER_TONE_PERIOD * (self.settings.carrier == "offset-tone")
        return np.round(AMPLITUDE * np.exp(2j * np.pi * turns))


class _Chip:
    """One connection, with its attribute handles cached: a look-up costs more than the write."""

    def __init__(self, settings: PlutoSettings) -> None:
        self.context = libiio.connect(settings.uri or libiio.usb_uri(settings.serial or ""), settings.timeout_s)
        found = self.context.attrs.get("hw_serial", "unknown")
        if settings.serial and found.lower() != settings.serial.lower():
            raise DeviceError(f"its serial number is {found}, not {settings.serial}")
        self._phy = libiio.find_device(self.context, "ad9361-phy")
        self._core = libiio.find_device(self.context, "cf-ad9361-dds-core-lpc")
        self.lo = self._phy.find_channel("altvoltage1", True)
        self._tx = self._phy.find_channel("voltage0", True)
        self.gain = self._tx.attrs["hardwaregain"]
        self._coefficients = [self._core.find_channel(name, True).attrs[key] for name, key in _COEFFICIENTS]

    def mute_outputs(self) -> None:
        """Least gain on every output, and no DDS tone: the DDS takes over when the buffer closes."""
        for channel in self._phy.channels:
            if channel.output and "hardwaregain" in channel.attrs:
                channel.attrs["hardwaregain"].value = f"{Pluto.least_gain_db:.6f}"
        for channel in self._core.channels:
            if channel.id.startswith("altvoltage"):
                channel.attrs["scale"].value = "0.000000"

    def write_coefficients(self, values: tuple[float, ...]) -> None:
        for attribute, value in zip(self._coefficients, values, strict=False):
            attribute.value = f"{value:.6f}"

    def tune(self, frequency_hz: int, xo_correction: int) -> None:
        phy, settle = self._phy, libiio.write_if_different
        self.lo.attrs["powerdown"].value = "0"  # a leftover 1 gives no RF and no error
        settle(phy.attrs["ensm_mode"], "fdd")
        settle(phy.attrs["xo_correction"], xo_correction)
        settle(self._tx.attrs["sampling_frequency"], SAMPLE_RATE)
        settle(phy.find_channel("out", False).attrs["voltage_filter_fir_en"], 0)  # low rates need it, so second
        settle(self._core.find_channel("voltage0", True).attrs["sampling_frequency"], SAMPLE_RATE)
        settle(self._tx.attrs["rf_bandwidth"], _BANDWIDTH_HZ)
        settle(self._tx.attrs["rf_port_select"], "A")
        self.lo.attrs["frequency"].value = str(frequency_hz)

    def check_tuned(self, frequency_hz: int) -> None:
        tuned_hz = int(self.lo.attrs["frequency"].value)
        if abs(tuned_hz - frequency_hz) > _LO_TOLERANCE_HZ or int(self.lo.attrs["powerdown"].value):
            raise DeviceError("another program has retuned it or powered it down")
