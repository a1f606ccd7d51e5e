"""The ADALM-Pluto, and other AD936x boards with the same IIO devices.

The phase is set by the FPGA's IQ correction on a cyclic buffer that is pushed once:
I' = scale0 I + phase0 Q and Q' = phase1 I + scale1 Q. The DDS cannot do it: every write restarts it.
"""

import contextlib
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from msgspec import Meta

from testbed.devices import libiio
from testbed.devices.base import MultiChannelRadio, Output, RadioSettings
from testbed.devices.radios import ad9361 as chip
from testbed.devices.radios import synthesiser
from testbed.devices.radios.iio_link import Attribute, IioLink, Refusal, refuse_changes
from testbed.devices.radios.pluto_silence import count_channels, least_gains, no_tones, shut_down
from testbed.errors import DeviceError

SAMPLE_RATE = 30_720_000
AMPLITUDE = 32_000  # near full scale, to stand as far above the LO leakage as possible
SAMPLES_PER_TONE_PERIOD = 32
_BUFFER_SAMPLES = 4096
_BANDWIDTH_HZ = 18_000_000

_ONE_CHANNEL_ON = (
    "only one of its channels is on, and second_channel_of needs two. On a Pluto of Rev C or D, log in with ssh and "
    "run: fw_setenv attr_name compatible; fw_setenv attr_val ad9361; fw_setenv compatible ad9361; "
    "fw_setenv mode 2r2t; reboot. An earlier Pluto has no second channel"
)

_SOURCE_REGISTER = 0x80000418  # of the FPGA core: what feeds the DAC
_BUFFER = "the buffer"
_SOURCES = {0: "the DDS", 2: _BUFFER, 3: "zeros"}


class PlutoSettings(RadioSettings, frozen=True):
    uri: libiio.Uri | None = None
    """`"ip:HOST"` or `"usb:BUS.DEVICE.INTERFACE"`. Hardware mode needs this or `serial`."""
    serial: str | None = None
    """Finds the Pluto on USB by its serial number. With `uri`, checks that it is the right one."""
    xo_correction: Annotated[int, Meta(ge=10_000_000, le=80_000_000)] = 40_000_000
    """The frequency of the reference clock, in hertz. Radios on one clock need one value: the factory's differ, and one
    step is 23 Hz at 915 MHz."""
    carrier: Literal["zero-if", "offset-tone"] = "zero-if"
    """`"zero-if"` transmits at `frequency_hz` itself, and `"offset-tone"` 960 kHz above it. All ETs need the same."""
    timeout_s: Annotated[float, Meta(ge=0.05, le=60)] = 1.0
    """The time allowed for one access to the radio. A driver call counts as hung after `lease_s` plus twice this."""

    def missing(self) -> str | None:
        return None if self.uri or self.serial else "uri (or serial)"


class Pluto(MultiChannelRadio):
    Settings = PlutoSettings
    settings: PlutoSettings
    least_gain_db = chip.LEAST_GAIN_DB
    frequency_range_hz = (46_875_001, 6_000_000_000)  # the AD9361's
    emulator = "testbed.sim.emulated.pluto:emulate"
    describe_library = staticmethod(libiio.version)

    def __init__(self, settings: PlutoSettings, frequency_hz: int) -> None:
        super().__init__(settings, frequency_hz)
        self._name = f"Pluto {settings.uri or settings.serial}"
        self._link: IioLink | None = None
        self._sdr: Any = None
        self._ready = False
        self._tells_source = False
        self._lacks_a_channel = False
        self._coefficients: list[dict[Attribute, float]] = []  # by channel, as they were last written

    @classmethod
    def carrier_hz_of(cls, settings: PlutoSettings, frequency_hz: int) -> float:
        tone_hz = SAMPLE_RATE / SAMPLES_PER_TONE_PERIOD if settings.carrier == "offset-tone" else 0.0
        return synthesiser.as_analog_devices_tunes(frequency_hz, settings.xo_correction) + tone_hz

    def may_be_busy(self) -> bool:
        return libiio.is_usb(self.settings.uri, self.settings.serial) and not self._lacks_a_channel

    def open(self) -> str:
        adi = libiio.load("adi")
        with libiio.named_errors(self._name):
            link = self._connect()
            self._lacks_a_channel = count_channels(link) < self.channels_in_use
            if self._lacks_a_channel:  # before tuning, which transmits
                raise DeviceError(_ONE_CHANNEL_ON)
            chip.wake(link)
            self._coefficients = [dict.fromkeys(chip.coefficients(n), 0.0) for n in range(self.channels_in_use)]
            muted = least_gains(link) | no_tones(link)
            muted |= {attribute: "0.000000" for own in self._coefficients for attribute in own}
            for attribute, value in muted.items():
                link.write(attribute, value)
            link.confirm(muted)
            self._tune(link)
            self._push_buffer(adi, link)
            self._tells_source = _tells_source(link)
            if not self._tells_source:
                link.confirm({chip.DDS_ON: "0"})  # as pyadi-iio left it
            self._ready = True
            facts = link.context.attrs
            keys = [key for key in ("hw_model", "hw_serial", "fw_version") if key in facts]
            return ", ".join([self._name, *(f"{key} {facts[key]}" for key in keys)])

    def set_channel_gains(self, gains_db: Mapping[int, float | None]) -> None:
        if any(gain_db is not None for gain_db in gains_db.values()):
            self.verify()
        with libiio.named_errors(self._name):
            for channel, gain_db in gains_db.items():
                # The attenuator moves in quarter decibels. Rounding down never exceeds what was asked.
                stepped = self.least_gain_db if gain_db is None else math.floor(gain_db * 4) / 4
                self._open_link().write(chip.tx_gain(channel), f"{stepped:.6f}")

    def emit_on_channels(self, outputs: Mapping[int, Output]) -> None:
        with libiio.named_errors(self._name):
            link = self._open_link()
            for channel, (phase, amplitude) in outputs.items():
                self._turn(link, self._coefficients[channel], phase, amplitude)

    def _turn(self, link: IioLink, old: dict[Attribute, float], phase: float, amplitude: float) -> None:
        cos = amplitude * math.cos(phase)
        sin = amplitude * math.sin(phase)
        # A zero-IF buffer has Q = 0, so two of the four coefficients do not matter.
        values = (cos, sin) if self.settings.carrier == "zero-if" else (cos, sin, -sin, cos)
        new = dict(zip(old, values, strict=False))
        # Those that shrink go first. Otherwise the power overshoots between writes, and the FPGA's sums wrap.
        for attribute in sorted(new, key=lambda each: abs(new[each]) - abs(old[each])):
            link.write(attribute, f"{new[attribute]:.6f}")
            old[attribute] = new[attribute]

    def verify(self) -> None:
        with libiio.named_errors(self._name):
            link = self._open_link()
            changes = link.changes()
            if self._tells_source and (source := _source(link)) != _BUFFER:
                changes.append(f"the source of its samples is {source}, but we set {_BUFFER}")
            refuse_changes(changes)

    def close(self) -> None:
        if self._link is None:
            return
        with contextlib.suppress(DeviceError), libiio.named_errors(self._name):
            shut_down(self._open_link())
            self._release()
            return
        self.force_off()

    def force_off(self) -> None:
        libiio.load("iio")
        try:
            with libiio.named_errors(self._name):
                shut_down(self._connect())
        finally:
            self._release()

    def _connect(self) -> IioLink:
        self._release()  # USB admits one connection
        self._link = IioLink(self.settings.uri, self.settings.serial, self.settings.timeout_s)
        return self._link

    def _open_link(self) -> IioLink:
        if self._link is None or not self._ready:
            raise DeviceError("it must be opened again")
        return self._link

    def _release(self) -> None:
        if self._sdr is not None:
            self._sdr.tx_destroy_buffer()  # before its context goes
        if self._link is not None:
            self._link.release()
        self._sdr, self._link, self._ready = None, None, False

    def _tune(self, link: IioLink) -> None:
        """A new rate, bandwidth or distant LO makes the chip calibrate itself with a tone that we cannot mute."""
        uncalibrated = link.offers(chip.CALIB_MODE) and link.read(chip.CALIB_MODE) != "auto"
        if uncalibrated:
            link.write(chip.CALIB_MODE, "auto", watch=False)
        link.configure(
            chip.NO_TEST_MODE
            | {
                chip.TX_POWERDOWN: "0",  # a leftover 1 gives no RF and no error
                chip.ENSM: "fdd",
                chip.XO: str(self.settings.xo_correction),
                chip.TX_PORT: "A",
            }
        )
        chip.tune(link, chip.TX_LO, self.frequency_hz)  # first, so that every burst is in the bench's band
        link.configure(
            {
                chip.TX_RATE: str(SAMPLE_RATE),
                chip.BOTH_FIRS: "0",  # low rates need them, so second
                chip.TX_FIR: "0",
                chip.TX_CORE_RATE: str(SAMPLE_RATE),
                chip.TX_BANDWIDTH: str(_BANDWIDTH_HZ),
            }
        )
        if uncalibrated:  # it may have been tuned here with no calibration, which `auto` alone does not make good
            link.write(chip.CALIB_MODE, "tx_quad", watch=False)
            link.write(chip.CALIB_MODE, "auto", watch=False)

    def _push_buffer(self, adi: Any, link: IioLink) -> None:
        """One buffer feeds all channels. Given a context, pyadi-iio never scans."""
        import numpy as np

        turns = np.arange(_BUFFER_SAMPLES) / SAMPLES_PER_TONE_PERIOD * (self.settings.carrier == "offset-tone")
        samples = np.round(AMPLITUDE * np.exp(2j * np.pi * turns))
        has_two = self.channels_in_use == 2
        self._sdr = (adi.ad9361 if has_two else adi.ad9364)(uri_ctx=link.context)  # the latter fits every AD936x
        self._sdr.tx_cyclic_buffer = True
        self._sdr.tx([samples, samples] if has_two else samples)


def _source(link: IioLink) -> str:
    """No attribute tells this: a write of 0 to the DDS's switch displaces our buffer, and it read 0 before."""
    link.write(chip.CORE_REGISTER, str(_SOURCE_REGISTER), watch=False)  # an address alone only selects
    code = int(link.read(chip.CORE_REGISTER), 0) & 0xF
    return _SOURCES.get(code, "a test pattern")


def _tells_source(link: IioLink) -> bool:
    """The register is believed only if it shows the buffer that was just pushed."""
    try:
        return link.offers(chip.CORE_REGISTER) and _source(link) == _BUFFER
    except (Refusal, ValueError):
        return False
