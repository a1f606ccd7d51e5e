"""An RTL-SDR, a USRP or another SoapySDR receiver as the meter: IQ power at a fixed gain, near the carrier only."""

import time
from typing import Annotated, ClassVar

from msgspec import Meta

from testbed.devices.base import Meter, Sample
from testbed.devices.meters.iq_power import IqSettings, to_sample
from testbed.devices.meters.soapy_stream import FreshSamples
from testbed.devices.radios.soapy import library
from testbed.devices.radios.soapy.connection import SoapyConnection, named_errors
from testbed.devices.radios.soapy.settings import SoapyAddress, check_args
from testbed.errors import DeviceError

# The carrier is put this far above the LO, away from its DC offset and its noise, or further if the band needs it.
_LEAST_IF_HZ = 256_000
_RATE_OVER_IF = 4
_CLIPS_AT = 0.98
_GAIN_WITHIN_DB = 1.5  # a tuner has a list of gains
_TUNED_WITHIN_HZ = 10_000
_CHECK_EVERY_S = 0.5
# librtlsdr takes the first of these at or above the whole decibels of a gain.
_R820T_GAINS_DB = (
    0.0, 0.9, 1.4, 2.7, 3.7, 7.7, 8.7, 12.5, 14.4, 15.7, 16.6, 19.7, 20.7, 22.9, 25.4,
    28.0, 29.7, 32.8, 33.8, 36.4, 37.2, 38.6, 40.2, 42.1, 43.4, 43.9, 44.5, 48.0, 49.6,
)  # fmt: skip
_STREAM_ARGS = {"rtlsdr": {"bufflen": "4096", "buffers": "128", "asyncBuffs": "32"}}  # its own buffer lasts 128 ms


class SoapyMeterSettings(IqSettings, SoapyAddress, frozen=True):
    link_keys: ClassVar[tuple[str, ...]] = ("module", "timeout_s")  # another device has another scale

    args: str | None = None
    """SoapySDR's arguments for the device. Hardware mode needs them. They are refused without `driver=`, since SoapySDR
    would search the network. For the same reason, `type=b200` is added to `driver=uhd` unless it has a `type` or an
    address."""
    channel: Annotated[int, Meta(ge=0, le=15)] = 0
    """The input to use."""
    antenna: str | None = None
    """The port to use. By default the module's own choice."""
    module: str | None = None
    """The full path of a module's file, to load that one alone. By default the installed ones."""
    rx_gain_db: Annotated[float, Meta(ge=-100, le=200)] = 20.0
    """The receiver's fixed gain, in its own terms. An RTL-SDR drops the fraction and takes its next step up, so 4 gives
    7.7. The ER's log names the real gain."""
    tolerance_ppm: Annotated[float, Meta(ge=0.1, le=500)] = 60.0
    """How far the receiver's crystal and the carrier may be apart. The band is this wide on each side: by default 55
    kHz at 915 MHz. With a good crystal, 5 shuts out more noise and more neighbours."""
    offset_hz: Annotated[float, Meta(ge=-1e7, le=1e7)] = 0.0
    """How far the carrier is from `frequency_hz`. Plutos with `carrier = "offset-tone"` need 960000."""

    def __post_init__(self) -> None:
        check_args(self)

    def missing(self) -> str | None:
        return None if self.args else "args"

    def band_hz(self, frequency_hz: int) -> tuple[float, float]:
        """Where the carrier may seem to be, with the errors of both crystals."""
        carrier_hz = frequency_hz + self.offset_hz
        error_hz = self.tolerance_ppm * 1e-6 * carrier_hz
        return carrier_hz - error_hz, carrier_hz + error_hz


class SoapyReceiver(Meter):
    Settings = SoapyMeterSettings
    emulator = "testbed.sim.emulated.soapy_receiver:EmulatedSoapyReceiver"
    describe_library = staticmethod(library.version)
    if_deaf = "it hears no ET, and listens only within tolerance_ppm of the carrier; raise that for a poor crystal"
    settings: SoapyMeterSettings

    def __init__(self, settings: SoapyMeterSettings, frequency_hz: int) -> None:
        super().__init__(settings, frequency_hz)
        self.unit = settings.power_unit()
        self._name = f"SoapySDR receiver {settings.args}"
        self._device: SoapyConnection | None = None
        self._samples: FreshSamples | None = None
        self._check_at = 0.0

    def open(self) -> str:
        self.close()
        with named_errors(self._name):
            device = SoapyConnection(self.settings, library.RX)
            self._device = device
            if not device.has_channel():
                raise DeviceError(f"it has no receiving channel {self.settings.channel}")
            rate_hz = self._tune(device)
            self._start_stream(device, rate_hz)
            return ", ".join([self._name, *device.describe(), self._describe_gain(device)])

    def _start_stream(self, device: SoapyConnection, rate_hz: float) -> None:
        slow_starts_s: list[float] = []
        while True:
            stream = device.open_stream(_STREAM_ARGS.get(device.call("getDriverKey").lower(), {}))
            self._samples = FreshSamples(stream, rate_hz, self.settings.timeout_s)
            self._fix_gain(device)
            took_s = self._samples.start(slow_starts_s)
            if took_s is None:
                return
            slow_starts_s.append(took_s)
            self._samples.close()
            self._samples = None

    def sample(self) -> Sample:
        with named_errors(self._name):
            if self._device is None or self._samples is None:
                raise DeviceError("it must be opened again")
            iq = self._samples.take(self.settings.samples)
            self._check(self._device)
            return to_sample(iq, self.settings, _CLIPS_AT, self._band)

    def close(self) -> None:
        if self._samples:
            self._samples.close()
            self._samples = None
        if self._device:
            self._device.release()
            self._device = None

    def _tune(self, device: SoapyConnection) -> float:
        """Returns the sample rate."""
        lowest_hz, highest_hz = self.settings.band_hz(self.frequency_hz)
        if_hz = max(_LEAST_IF_HZ, round(highest_hz - lowest_hz, -3))
        wanted_lo_hz = float(round((lowest_hz + highest_hz) / 2 - if_hz))
        rate_hz = device.set_rate(_RATE_OVER_IF * if_hz)
        device.select_antenna(self.settings.antenna)
        _require_in_range(device, wanted_lo_hz)
        device.call("setFrequency", wanted_lo_hz, {})
        lo_hz = device.read_back("frequency", wanted_lo_hz, "getFrequency", within=_TUNED_WITHIN_HZ)
        self._band = ((lowest_hz - lo_hz) / rate_hz, (highest_hz - lo_hz) / rate_hz)
        return rate_hz

    def _fix_gain(self, device: SoapyConnection) -> None:
        """Last of all: the range moves with the frequency, and an RTL-SDR's gain changes when its stream is made."""
        gain_db = self.settings.rx_gain_db
        if device.call("hasGainMode"):
            device.call("setGainMode", False)
            device.read_back("automatic gain", 0.0, "getGainMode")
        span = device.call("getGainRange")
        if not span.least <= gain_db <= span.greatest:
            raise DeviceError(f"rx_gain_db = {gain_db:g} is not within its range, {span.least:g} to {span.greatest:g}")
        device.call("setGain", gain_db)
        device.read_back("gain", gain_db, "getGain", within=_GAIN_WITHIN_DB)

    def _describe_gain(self, device: SoapyConnection) -> str:
        """An RTL-SDR's module only repeats the gain that it was given."""
        if device.call("getDriverKey") != "RTLSDR":
            return f"gain {device.call('getGain'):g} dB"
        if not device.call("getHardwareKey").endswith(("R820T", "R828D")):
            return f"an unknown gain near {self.settings.rx_gain_db:g} dB"
        return f"gain {next(step for step in _R820T_GAINS_DB if step >= int(self.settings.rx_gain_db)):g} dB"

    def _check(self, device: SoapyConnection) -> None:
        if time.monotonic() >= self._check_at:
            device.refuse_changes()
            self._check_at = time.monotonic() + _CHECK_EVERY_S


def _require_in_range(device: SoapyConnection, lo_hz: float) -> None:
    """An RTL-SDR says that it has tuned, even where its PLL cannot lock."""
    ranges = device.call("getFrequencyRange")
    if ranges and not any(each.least <= lo_hz <= each.greatest for each in ranges):
        spans = ", ".join(f"{each.least / 1e6:.0f} to {each.greatest / 1e6:.0f} MHz" for each in ranges)
        raise DeviceError(f"it cannot tune to {lo_hz / 1e6:.0f} MHz; its range is {spans}")
