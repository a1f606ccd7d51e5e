"""A Pluto as the receiver: IQ power at a fixed gain. Its `rssi` is too coarse to train on."""

import math
from typing import Annotated, Any

from msgspec import Meta

from testbed.devices import libiio
from testbed.devices.base import Meter, MeterSettings, Sample
from testbed.errors import DeviceError

FULL_SCALE = 2048
SAMPLE_RATE = 7_680_000
_BANDWIDTH_HZ = 6_000_000
_LO_BELOW_CARRIER_HZ = 600_000  # keeps the carrier away from the receiver's DC offset


class ReceiverSettings(MeterSettings, frozen=True):
    uri: libiio.Uri | None = None
    serial: str | None = None
    rx_gain_db: Annotated[int, Meta(ge=-3, le=71)] = 10
    samples: Annotated[int, Meta(ge=256, le=1_048_576)] = 4096
    full_scale_dbm: Annotated[float, Meta(ge=-150, le=60)] | None = None

    def missing(self) -> str | None:
        return None if self.uri or self.serial else "uri (or serial)"


class PlutoReceiver(Meter):
    Settings = ReceiverSettings
    emulator = "testbed.sim.emulated.iio_meters:emulate_receiver"
    settings: ReceiverSettings

    def __init__(self, settings: ReceiverSettings, frequency_hz: int) -> None:
        super().__init__(settings, frequency_hz)
        self.unit = "dBFS" if settings.full_scale_dbm is None else "dBm"
        self._name = f"Pluto receiver {settings.uri or settings.serial}"
        self._sdr: Any = None

    def open(self) -> str:
        adi, settings = libiio.load("adi"), self.settings
        with libiio.named_errors(self._name):
            context = libiio.connect(settings.uri or libiio.usb_uri(settings.serial or ""), settings.timeout_s)
            phy = libiio.find_device(context, "ad9361-phy")
            phy.find_channel("altvoltage1", True).attrs["powerdown"].value = "1"  # its own transmitter
            phy.find_channel("altvoltage0", True).attrs["powerdown"].value = "0"
            libiio.write_if_different(phy.attrs["ensm_mode"], "fdd")
            libiio.write_if_different(phy.find_channel("voltage0", False).attrs["sampling_frequency"], SAMPLE_RATE)
            libiio.find_device(context, "cf-ad9361-lpc").set_kernel_buffers_count(1)
            sdr = self._sdr = adi.ad9364(uri_ctx=context)
            sdr.rx_rf_bandwidth = _BANDWIDTH_HZ
            sdr.rx_lo = self.frequency_hz - _LO_BELOW_CARRIER_HZ
            sdr.gain_control_mode_chan0 = "manual"  # first: under AGC, setting the gain silently does nothing
            sdr.rx_hardwaregain_chan0 = settings.rx_gain_db
            sdr.rx_buffer_size = settings.samples
        return self._name

    def sample(self) -> Sample:
        with libiio.named_errors(self._name):
            self._sdr.rx()  # filled before we were asked
            iq = self._sdr.rx()
        power = float(iq.var()) / FULL_SCALE**2
        if power == 0:
            raise DeviceError(f"{self._name}: its samples are constant, without even noise")
        peak = float(max(abs(iq.real).max(), abs(iq.imag).max()))
        return Sample(10 * math.log10(power) + (self.settings.full_scale_dbm or 0), saturated=peak >= FULL_SCALE - 1)

    def close(self) -> None:
        if self._sdr is not None:
            self._sdr.rx_destroy_buffer()  # before its context goes
            self._sdr = None
