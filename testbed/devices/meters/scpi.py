"""A SCPI power meter or voltmeter over VISA. It is sent its query and nothing else, unless `setup` says so."""

import contextlib
import math
from typing import Annotated, Any, Literal

from msgspec import Meta

from testbed.devices.base import Meter, MeterSettings, Sample
from testbed.errors import DeviceError, explain

_SCPI_INFINITY = 9.9e37  # and 9.91e37 is "not a number"
_NO_POWER_DBM = -200.0


class ScpiSettings(MeterSettings, frozen=True):
    resource: str | None = None
    query: Annotated[str, Meta(min_length=1)] = "READ?"  # FETCH? would return an old measurement
    unit: Literal["dBm", "W", "mW", "V"] = "dBm"
    setup: tuple[str, ...] = ()
    visa_library: str = "@py"

    def missing(self) -> str | None:
        return None if self.resource else "resource"


class ScpiMeter(Meter):
    Settings = ScpiSettings
    emulator = "testbed.sim.emulated.scpi:ScpiServer"
    settings: ScpiSettings

    def __init__(self, settings: ScpiSettings, frequency_hz: int) -> None:
        super().__init__(settings, frequency_hz)
        self.unit = settings.unit
        self._name = f"SCPI meter {settings.resource}"
        self._instrument: Any = None

    def open(self) -> str:
        import pyvisa

        timeout_ms = round(self.settings.timeout_s * 1000)
        try:
            self._instrument = pyvisa.ResourceManager(self.settings.visa_library).open_resource(
                self.settings.resource or "",
                open_timeout=timeout_ms,
                timeout=timeout_ms,
                read_termination="\n",
                write_termination="\n",
            )
            for command in self.settings.setup:
                self._instrument.write(command)
        except Exception as error:  # pyvisa-py raises plain Exception too
            raise DeviceError(f"{self._name}: {explain(error)}") from None
        self._ask()  # pyvisa-py notices a refused socket only when it is used
        return self._name

    def sample(self) -> Sample:
        answer = self._ask()
        try:
            value = float(answer)
        except ValueError:
            raise DeviceError(f"{self._name}: garbled answer {answer[:40]!r}") from None
        if self.unit == "dBm" and value <= _NO_POWER_DBM:
            return Sample(_NO_POWER_DBM, below_floor=True)
        if math.isnan(value) or abs(value) >= _SCPI_INFINITY:
            raise DeviceError(f"{self._name}: it answered {answer}, which means not a number or over range")
        return Sample(value)

    def close(self) -> None:
        if self._instrument is not None:
            with contextlib.suppress(Exception):
                self._instrument.close()
            self._instrument = None

    def _ask(self) -> str:
        try:
            return str(self._instrument.query(self.settings.query)).strip()
        except Exception as error:
            raise DeviceError(f"{self._name}: no answer to {self.settings.query} ({explain(error)})") from None
