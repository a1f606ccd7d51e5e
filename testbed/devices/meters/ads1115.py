"""The ADS1115 over I2C, in single-shot mode so that every conversion starts after it is asked for."""

import errno
import time
from typing import Annotated, Any, Literal

from msgspec import Meta

from testbed.devices.base import Meter, MeterSettings, Sample
from testbed.errors import DeviceError

RANGES_V = (6.144, 4.096, 2.048, 1.024, 0.512, 0.256)
RATES_SPS = (8, 16, 32, 64, 128, 250, 475, 860)
RESULT_REGISTER, CONFIG_REGISTER = 0, 1
START_OR_READY = 0x8000
_SINGLE_SHOT = 0x0100
_COMPARATOR_OFF = 0x0003
_FIRST_SINGLE_ENDED_INPUT = 4
_LOWEST_COUNT = -0x8000
_HIGHEST_COUNT = 0x7FF0  # where an ADS1015 clips, and many boards sold as an ADS1115 carry one


class Ads1115Settings(MeterSettings, frozen=True):
    i2c_bus: Annotated[int, Meta(ge=0, le=255)] = 1
    """The N of `/dev/i2c-N`."""
    address: Annotated[int, Meta(ge=0x48, le=0x4B)] = 0x48
    """On that bus, 0x48 to 0x4B."""
    channel: Literal[0, 1, 2, 3] = 0
    """The input, A0 to A3."""
    range_v: Annotated[float, Meta(extra_json_schema={"enum": list(RANGES_V)})] = 4.096
    """The full scale."""
    rate_sps: Literal[8, 16, 32, 64, 128, 250, 475, 860] = 475
    """Conversions a second."""

    def __post_init__(self) -> None:
        if self.range_v not in RANGES_V:
            raise ValueError(f"range_v must be one of {', '.join(map(str, RANGES_V))}")


class Ads1115(Meter):
    Settings = Ads1115Settings
    emulator = "testbed.sim.emulated.i2c_adc:EmulatedAds1115"
    settings: Ads1115Settings
    _bus: Any = None

    def open(self) -> str:
        try:
            self._bus = self.open_bus()
            self._wait_until_ready()  # a start is ignored while an earlier user's conversion runs
        except OSError as error:
            raise DeviceError(f"{self._name}: {error}; {self._advice(error)}") from None
        return self._name

    def open_bus(self) -> Any:
        from smbus2 import SMBus

        return SMBus(self.settings.i2c_bus)

    def sample(self) -> Sample:
        settings = self.settings
        config = (
            START_OR_READY
            | (_FIRST_SINGLE_ENDED_INPUT + settings.channel) << 12
            | RANGES_V.index(settings.range_v) << 9
            | _SINGLE_SHOT
            | RATES_SPS.index(settings.rate_sps) << 5
            | _COMPARATOR_OFF
        )
        try:
            self._bus.write_i2c_block_data(settings.address, CONFIG_REGISTER, list(config.to_bytes(2)))
            time.sleep(1 / settings.rate_sps)
            if self._wait_until_ready() != config:
                raise DeviceError(f"{self._name}: it lost its settings; it was reset, or has another user")
            counts = int.from_bytes(self._read(RESULT_REGISTER), signed=True)
        except OSError as error:
            raise DeviceError(f"{self._name}: {error}") from None
        return Sample(counts * settings.range_v / 32768, saturated=not _LOWEST_COUNT < counts < _HIGHEST_COUNT)

    def close(self) -> None:
        if self._bus is not None:
            self._bus.close()
            self._bus = None

    @property
    def _name(self) -> str:
        return f"ADS1115 at {self.settings.address:#x} on I2C bus {self.settings.i2c_bus}"

    def _advice(self, error: OSError) -> str:
        node = f"/dev/i2c-{self.settings.i2c_bus}"
        if error.errno == errno.EBUSY:
            return 'a kernel driver, usually ti-ads1015, holds this address: use meter = "iio", or remove its overlay'
        if error.errno in (errno.EACCES, errno.EPERM):
            return f"this user must be in the group that owns {node}, which is i2c on Raspberry Pi OS"
        if error.errno == errno.ENOENT:
            return f"there is no {node}: enable I2C, and check i2c_bus"
        return "check the wiring and address"

    def _read(self, register: int) -> bytes:
        return bytes(self._bus.read_i2c_block_data(self.settings.address, register, 2))

    def _wait_until_ready(self) -> int:
        deadline = time.monotonic() + self.settings.timeout_s
        while time.monotonic() < deadline:
            config = int.from_bytes(self._read(CONFIG_REGISTER))
            if config & START_OR_READY:
                return config
            if not config & _SINGLE_SHOT:  # left converting continuously, it would never be ready
                self._bus.write_i2c_block_data(
                    self.settings.address, CONFIG_REGISTER, list((config | _SINGLE_SHOT).to_bytes(2))
                )
            time.sleep(0.0002)
        raise DeviceError(f"{self._name}: a conversion did not finish in {self.settings.timeout_s:g} s")
