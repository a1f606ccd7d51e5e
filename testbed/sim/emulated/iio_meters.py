"""The two meters behind iiod. Like the real ones, they serve old data to a driver that does not take care."""

import math
import time
from collections import deque
from collections.abc import Callable

import numpy as np

from testbed.devices.libiio import is_usb
from testbed.devices.meters.iio_adc import IioSettings
from testbed.devices.meters.pluto import FULL_SCALE, ReceiverSettings
from testbed.sim.emulated import pluto_layout as at
from testbed.sim.emulated.iiod import IioContext, IiodServer, Key
from testbed.sim.emulated.pluto_chip import FIR_GAIN, EmulatedChip

_ADC_RATE_SPS = 860
_ADC_MILLIVOLTS_PER_COUNT = 0.125
_AGC_AMPLITUDE = 500.0


def emulate_adc(settings: IioSettings, frequency_hz: int, source: Callable[[], float]) -> IiodServer:
    return IiodServer(EmulatedAdc(settings.channel, source), device=EmulatedAdc.NAME)


def emulate_receiver(settings: ReceiverSettings, frequency_hz: int, source: Callable[[], float]) -> IiodServer:
    receiver = EmulatedReceiver(frequency_hz, settings, source)
    receiver.leave_in_disorder()
    return IiodServer(receiver, usb=is_usb(settings.uri, settings.serial), serial=None)


class EmulatedAdc(IioContext):
    """Returns its latest conversion without waiting for a new one."""

    NAME = "emulated-adc"

    def __init__(self, channel: str, source: Callable[[], float]) -> None:
        attributes = {"raw": "0", "scale": str(_ADC_MILLIVOLTS_PER_COUNT), "sampling_frequency": str(_ADC_RATE_SPS)}
        place = (self.NAME, "INPUT", channel)
        super().__init__({(*place, name): value for name, value in attributes.items()}, {place: "be:s16/16>>0"})
        self._source = source
        self._conversions: deque[tuple[float, int]] = deque()  # when each will be ready, and its result

    def read(self, key: Key) -> str:
        if key[3] == "raw":
            while self._conversions and self._conversions[0][0] <= time.monotonic():
                self.values[key] = str(self._conversions.popleft()[1])
            counts = min(max(round(self._source() * 1000 / _ADC_MILLIVOLTS_PER_COUNT), -32768), 32767)
            self._conversions.append((time.monotonic() + 2 / _ADC_RATE_SPS, counts))
        return self.values[key]


class EmulatedReceiver(EmulatedChip):
    """A receiving Pluto. `source` is what its driver should read at the gain of `settings`."""

    def __init__(self, frequency_hz: int, settings: ReceiverSettings, source: Callable[[], float]) -> None:
        super().__init__(at.REFERENCE_HZ + 159, {"hw_model": "emulated Pluto"})
        self._frequency_hz, self._settings, self._source = frequency_hz, settings, source
        self._kernel_buffers = 4
        self._filled: deque[float] = deque()
        self._noise = np.random.default_rng(0)

    def leave_in_disorder(self) -> None:
        """As a user of low rates might: decimating by 8, with a FIR filter on."""
        self.write(at.RX_CORE_RATE, "3840000")
        self.values |= dict.fromkeys((at.BOTH_FIRS, at.TX_FIR, at.RX_FIR), "1")

    def write(self, key: Key, value: str) -> None:
        if key != at.RX_GAIN or self.values[at.RX_GAIN_MODE] == "manual":
            super().write(key, value)

    def set_buffer_count(self, count: int) -> None:
        self._kernel_buffers = count

    def open_buffer(self, device: str, cyclic: bool) -> None:
        self._filled = deque(self._amplitude() for _ in range(self._kernel_buffers))

    def pull(self, device: str, size: int) -> bytes:
        self._filled.append(self._amplitude())
        turns = (self._frequency_hz - int(self.values[at.RX_LO])) / int(self.values[at.RX_CORE_RATE])
        tone = self._filled.popleft() * (abs(turns) < 0.5) * np.exp(2j * np.pi * turns * np.arange(size // 4))
        iq = np.column_stack([tone.real + 5, tone.imag - 3]) + self._noise.normal(0, 0.5, (size // 4, 2))
        return np.clip(np.round(iq), -FULL_SCALE, FULL_SCALE - 1).astype("<i2").tobytes()

    def _amplitude(self) -> float:
        if (self.values[at.ENSM], self.values[at.RX_POWERDOWN], self.values[at.RX_PORT]) != ("fdd", "0", "A_BALANCED"):
            return 0.0
        if self.values[at.RX_GAIN_MODE] != "manual":
            return _AGC_AMPLITUDE
        extra_gain_db = float(self.values[at.RX_GAIN].removesuffix("dB")) - self._settings.rx_gain_db
        full_scale = FULL_SCALE * (FIR_GAIN if self.values[at.RX_FIR] == "1" else 1)
        return full_scale * math.pow(10, (self._source() - (self._settings.full_scale_dbm or 0) + extra_gain_db) / 20)
