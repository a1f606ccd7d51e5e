"""What the two serial meters share."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from operator import xor
from typing import TYPE_CHECKING, Annotated, ClassVar

from msgspec import Meta

from testbed.devices.base import Meter, MeterSettings
from testbed.devices.terminal import port_errors
from testbed.errors import DeviceError

if TYPE_CHECKING:
    import serial

_POLL_S = 0.02


def checksum(data: bytes | bytearray) -> int:
    return reduce(xor, data, 0)


class SerialSettings(MeterSettings, frozen=True):
    port: str | None = None
    """The path of the serial port. Hardware mode needs this."""
    baud: Annotated[int, Meta(ge=300, le=12_000_000)] = 115_200
    """The port's speed."""

    def missing(self) -> str | None:
        return None if self.port else "port"


class SerialMeter(Meter):
    kind: ClassVar[str]
    settings: SerialSettings
    _port: "serial.Serial | None" = None

    @property
    def name(self) -> str:
        return f"{self.kind} on {self.settings.port}"

    def open(self) -> str:
        import serial

        settings = self.settings
        try:
            self._port = serial.Serial(
                settings.port, settings.baud, timeout=_POLL_S, write_timeout=settings.timeout_s, exclusive=True
            )
        except (OSError, ValueError) as error:
            raise DeviceError(f"{self.name}: {error}") from None
        return self.name

    def close(self) -> None:
        if self._port is not None:
            self._port.close()
            self._port = None

    @contextmanager
    def port(self) -> Iterator["serial.Serial"]:
        if self._port is None:
            raise DeviceError(f"{self.name}: it is not open")
        try:
            yield self._port
        except port_errors() as error:
            raise DeviceError(f"{self.name}: it was unplugged or hangs ({error})") from None
