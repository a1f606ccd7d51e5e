"""Any ADC with a Linux IIO driver, local or behind iiod."""

import time
from typing import Annotated, Any

from msgspec import Meta

from testbed.devices import libiio
from testbed.devices.base import Meter, MeterSettings, Sample
from testbed.errors import DeviceError


class IioSettings(MeterSettings, frozen=True):
    uri: libiio.Uri = "local:"
    """The IIO context."""
    device: str | None = None
    """The ADC's name in it. Hardware mode needs this."""
    channel: str = "voltage0"
    """The ADC's input."""
    full_scale_v: Annotated[float, Meta(gt=0, le=1000)] | None = None
    """For the saturation flag, if the kernel's driver gives no sample format."""

    def missing(self) -> str | None:
        return None if self.device else "device"


class IioAdc(Meter):
    Settings = IioSettings
    emulator = "testbed.sim.emulated.iio_meters:emulate_adc"
    describe_library = staticmethod(libiio.version)
    settings: IioSettings
    _context: Any = None

    def open(self) -> str:
        libiio.load("iio")
        with libiio.named_errors(self._name):
            self._context = libiio.connect(self.settings.uri, self.settings.timeout_s)
            device = libiio.find_device(self._context, self.settings.device or "")
            channel = device.find_channel(self.settings.channel, False)
            if channel is None or "raw" not in channel.attrs:
                raise DeviceError(f"it has no input channel {self.settings.channel} with a raw value")

            def number(name: str) -> float | None:
                shared = device.attrs.get(name) or device.attrs.get(f"in_voltage_{name}")
                attribute = channel.attrs.get(name) or shared
                return float(attribute.value) if attribute else None

            millivolts, rate = number("scale"), number("sampling_frequency")
            if not millivolts:
                raise DeviceError("its driver gives no scale")
            self._raw = channel.attrs["raw"]
            self._volts_per_count = millivolts / 1000
            self._offset = number("offset") or 0.0
            self._period_s = 1 / rate if rate else 0.0
            self._top_v = self.settings.full_scale_v or self._top_of(channel)
        return self._name

    def sample(self) -> Sample:
        with libiio.named_errors(self._name):
            # Some drivers convert continuously and return the latest result. The first read wakes them;
            # two periods later, a conversion has both begun and ended.
            float(self._raw.value)
            time.sleep(2.2 * self._period_s)
            volts = (float(self._raw.value) + self._offset) * self._volts_per_count
        return Sample(volts, saturated=self._top_v is not None and volts >= self._top_v * 0.999)

    def close(self) -> None:
        self._raw = self._context = None

    @property
    def _name(self) -> str:
        return f"IIO ADC {self.settings.device} {self.settings.channel} at {self.settings.uri}"

    def _top_of(self, channel: Any) -> float | None:
        if not channel.scan_element:
            return None
        layout = channel.data_format
        return float((1 << layout.bits - layout.is_signed) - 1 + self._offset) * self._volts_per_count
