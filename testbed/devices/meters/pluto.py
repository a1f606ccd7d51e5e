"""A Pluto as the receiver: IQ power at a fixed gain. Its `rssi` is too coarse to train on."""

import time
from typing import Annotated, Any

from msgspec import Meta

from testbed.devices import libiio
from testbed.devices.base import Meter, Sample
from testbed.devices.meters.iq_power import IqSettings, to_sample
from testbed.devices.radios import ad9361 as chip
from testbed.devices.radios.iio_link import IioLink, refuse_changes
from testbed.errors import DeviceError

FULL_SCALE = 2048
SAMPLE_RATE = 7_680_000
_BANDWIDTH_HZ = 6_000_000
_LO_BELOW_CARRIER_HZ = 600_000  # keeps the carrier away from the receiver's DC offset
_CHECK_EVERY_S = 0.5


class ReceiverSettings(IqSettings, frozen=True):
    uri: libiio.Uri | None = None
    """`"ip:HOST"` or `"usb:BUS.DEVICE.INTERFACE"`. Hardware mode needs this or `serial`."""
    serial: str | None = None
    """Finds the Pluto on USB by its serial number. With `uri`, checks that it is the right one."""
    rx_gain_db: Annotated[int, Meta(ge=-3, le=71)] = 10
    """The receiver's fixed gain."""

    def missing(self) -> str | None:
        return None if self.uri or self.serial else "uri (or serial)"


class PlutoReceiver(Meter):
    Settings = ReceiverSettings
    emulator = "testbed.sim.emulated.iio_meters:emulate_receiver"
    describe_library = staticmethod(libiio.version)
    settings: ReceiverSettings

    def __init__(self, settings: ReceiverSettings, frequency_hz: int) -> None:
        super().__init__(settings, frequency_hz)
        self.unit = settings.power_unit()
        self._name = f"Pluto receiver {settings.uri or settings.serial}"
        self._link: IioLink | None = None
        self._sdr: Any = None
        self._check_at = 0.0

    def open(self) -> str:
        adi, settings = libiio.load("adi"), self.settings
        self.close()  # USB admits one connection
        with libiio.named_errors(self._name):
            link = self._link = IioLink(settings.uri, settings.serial, settings.timeout_s)
            self._configure(link)
            libiio.find_device(link.context, chip.ADC).set_kernel_buffers_count(1)
            self._sdr = adi.ad9364(uri_ctx=link.context)
            self._sdr.rx_buffer_size = settings.samples
        return self._name

    def sample(self) -> Sample:
        with libiio.named_errors(self._name):
            if self._link is None:
                raise DeviceError("it must be opened again")
            self._sdr.rx()  # filled before we were asked
            iq = self._sdr.rx()
            self._check(self._link)
            return to_sample(iq / FULL_SCALE, self.settings, (FULL_SCALE - 1) / FULL_SCALE, band=None)

    def close(self) -> None:
        if self._sdr is not None:
            self._sdr.rx_destroy_buffer()  # before its context goes
            self._sdr = None
        if self._link is not None:
            self._link.release()
            self._link = None

    def _configure(self, link: IioLink) -> None:
        chip.wake(link)
        link.configure({chip.TX_POWERDOWN: "1"})  # its own transmitter
        if link.offers(chip.CALIB_MODE):
            # Else a new rate or bandwidth transmits a calibration tone. Plain `manual` stops that only for a new LO.
            link.write(chip.CALIB_MODE, "manual_tx_quad", watch=False)
        link.configure(chip.NO_TEST_MODE | {chip.RX_POWERDOWN: "0", chip.ENSM: "fdd", chip.RX_PORT: "A_BALANCED"})
        chip.tune(link, chip.RX_LO, self.frequency_hz - _LO_BELOW_CARRIER_HZ)
        link.configure(
            {
                chip.RX_RATE: str(SAMPLE_RATE),
                chip.BOTH_FIRS: "0",  # low rates need them, so second
                chip.RX_FIR: "0",
                chip.RX_CORE_RATE: str(SAMPLE_RATE),  # a leftover decimation by 8 puts the carrier out of band
                chip.RX_BANDWIDTH: str(_BANDWIDTH_HZ),
                chip.RX_GAIN_MODE: "manual",  # before the gain: under AGC, setting that does nothing
            }
        )
        link.write(chip.RX_GAIN, str(self.settings.rx_gain_db))
        link.confirm({chip.RX_GAIN: str(self.settings.rx_gain_db)})

    def _check(self, link: IioLink) -> None:
        """The gain is the scale, so it is read after every sample. The rest would slow each slot too much."""
        now = time.monotonic()
        if now < self._check_at:
            refuse_changes(link.changes([chip.RX_GAIN]))
        else:
            refuse_changes(link.changes())
            self._check_at = now + _CHECK_EVERY_S
