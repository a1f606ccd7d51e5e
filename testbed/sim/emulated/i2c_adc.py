"""The registers of an ADS1115, behind the two methods of smbus2's bus that its driver uses."""

import errno
import os
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from testbed.devices.base import Emulator
from testbed.devices.meters.ads1115 import CONFIG_REGISTER, RANGES_V, RATES_SPS, START_OR_READY, Ads1115Settings

_CONFIG_AT_POWER_ON = 0x0583


class EmulatedAds1115(Emulator):
    def __init__(self, settings: Ads1115Settings, frequency_hz: int, source: Callable[[], float]) -> None:
        self.keys = {}
        self._address: int | None = settings.address
        self._wired_input, self._source = settings.channel, source
        self._config = _CONFIG_AT_POWER_ON
        self._result = self._converting = 0
        self._ready_at = 0.0
        self.bits = 16  # an ADS1015, which is often sold as an ADS1115, has 12
        self.held_by_kernel = self.denied = False

    def attach(self, driver: Any) -> None:
        """Only a kernel module could stand behind /dev/i2c."""
        driver.open_bus = self._open_bus

    def close(self) -> None:
        self._address = None

    def _open_bus(self) -> SimpleNamespace:
        if self.denied:
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        return SimpleNamespace(write_i2c_block_data=self._write, read_i2c_block_data=self._read, close=lambda: None)

    def _write(self, address: int, register: int, data: list[int]) -> None:
        word = int.from_bytes(bytes(data))
        ready = self._is_ready(address)
        if register == CONFIG_REGISTER:
            self._config = word & ~START_OR_READY
            if word & START_OR_READY and ready:
                volts = self._source() if word >> 12 & 7 == 4 + self._wired_input else 0.0
                counts = round(volts / RANGES_V[min(word >> 9 & 7, 5)] * 32768)
                counts = min(max(counts, -32768), 32767)
                self._converting = counts - counts % 2 ** (16 - self.bits)
                self._ready_at = time.monotonic() + 1.1 / RATES_SPS[word >> 5 & 7]  # its clock may be 10% slow

    def _read(self, address: int, register: int, _length: int) -> list[int]:
        ready = self._is_ready(address)
        if register == CONFIG_REGISTER:
            return list((self._config | START_OR_READY * ready).to_bytes(2))
        return list(self._result.to_bytes(2, signed=True))

    def _is_ready(self, address: int) -> bool:
        if self.held_by_kernel:  # the bus opens; choosing the address fails
            raise OSError(errno.EBUSY, os.strerror(errno.EBUSY))
        if address != self._address:
            raise OSError(errno.EIO, "Remote I/O error")
        ready = time.monotonic() >= self._ready_at
        if ready:
            self._result = self._converting
        return ready
