"""What emulated SCPI instruments do with a command. The sensors start as a careless user left them."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable

from testbed.devices.meters.reading import to_dbm, to_watts
from testbed.devices.meters.scpi_dialogue import MEASURING, STATUS_QUERY
from testbed.devices.meters.scpi_settings import ScpiSettings

_RESET_HZ, _TOP_HZ = 50e6, 110e9
_WRONG_FREQUENCY_GAIN = 0.9
_NRP_MEASURING_S = 0.001
_NOT_A_NUMBER = 9.91e37


class Instrument:
    """Answers its query and what the keys say that it answers, and ignores every other line."""

    range = math.inf  # beyond it, in either direction, it answers `overload_code`
    overload_code = 9.9e37  # SCPI's infinity; an OWON's is 1e9
    frequency_answer = "{hz}"

    def __init__(self, settings: ScpiSettings, frequency_hz: int, source: Callable[[], float]) -> None:
        self._settings, self._carrier_hz, self._source = settings, frequency_hz, source

    def respond(self, command: str) -> str | None:
        settings = self._settings
        if command == settings.query.strip():
            return self._format(self._source())
        if command == settings.frequency_query:
            hz = self._carrier_hz
            return self.frequency_answer.format(hz=hz, khz=hz / 1e3, mhz=hz / 1e6, ghz=hz / 1e9)
        if command == STATUS_QUERY and settings.poll_status:
            return "0"
        return "1" if "?" in command and command in settings.trigger else None

    def _format(self, value: float) -> str:
        if abs(value) > self.range:
            value = math.copysign(self.overload_code, value)
        return "+0.0E+00," * (self._settings.field - 1) + f"{value:+.9E}"


class TinySa(Instrument):
    """Answers `marker` with the marker's number, its point of the sweep, its frequency and its level."""

    def _format(self, value: float) -> str:
        return f"1 145 {self._carrier_hz} {value:.2e}"


class _Sensor(Instrument, ABC):
    """Reads low unless it is told the frequency, and mixes in the last measurement unless it is told not to."""

    reset_unit: str
    has_unit_command = True
    zero_error_w = 0.0  # added to each measurement, which it can take below zero

    def __init__(self, settings: ScpiSettings, frequency_hz: int, source: Callable[[], float]) -> None:
        super().__init__(settings, frequency_hz, source)
        self._state = {"INIT:CONT": "ON", "UNIT:POW": self.reset_unit}
        self._hz, self._watts = _RESET_HZ, 1e-12

    def respond(self, command: str) -> str | None:
        header, _, value = command.upper().lstrip(":").partition(" ")
        if header == "*RST":
            self._state, self._hz = {"INIT:CONT": "OFF", "UNIT:POW": self.reset_unit}, _RESET_HZ
        elif header == "*OPC?":
            return "1"
        elif header.startswith("UNIT:POW") and not self.has_unit_command:
            return None
        elif header == "UNIT:POW?":
            return self._state["UNIT:POW"]
        elif header == "SENS:FREQ?":
            return f"{self._hz:+.8E}"
        elif header == "SENS:FREQ" and value.isdigit():
            self._hz = min(float(value), _TOP_HZ)
        elif value and "?" not in header:
            self._state[header] = value
        else:
            return self._trigger_model(header) or self._overridden(command)
        return None

    def _overridden(self, command: str) -> str | None:
        """Keys that replace the preset's are taken to suit the sensor."""
        return None if command in ("READ?", "FETCH?") else super().respond(command)

    @abstractmethod
    def _trigger_model(self, header: str) -> str | None: ...

    def _measure(self, settled: bool) -> None:
        value = self._source()
        watts = to_watts(value) if self._settings.unit == "dBm" else value
        if self._hz != self._carrier_hz:
            watts *= _WRONG_FREQUENCY_GAIN
        watts += self.zero_error_w
        self._watts = watts if settled else (watts + self._watts) / 2

    def _result(self, watts: float) -> str:
        if self._state["UNIT:POW"] != "DBM":
            return self._format(watts)
        return self._format(to_dbm(watts) if watts > 0 else _NOT_A_NUMBER)


class Keysight(_Sensor):
    """Refuses READ? while it runs freely."""

    reset_unit = "DBM"

    def _trigger_model(self, header: str) -> str | None:
        if header in ("READ?", "INIT", "INIT:IMM") and self._state["INIT:CONT"] == "OFF":
            self._measure(settled=self._state.get("TRIG:DEL:AUTO", "ON") == "ON")
        elif header != "FETCH?":
            return None
        return self._result(self._watts) if "?" in header else None


class Nrp(_Sensor):
    """Has no READ?. Until a measurement ends, FETCH? gives the one before."""

    reset_unit = "W"
    _ready_at, _before = 0.0, 1e-12

    def _trigger_model(self, header: str) -> str | None:
        measuring = time.monotonic() < self._ready_at
        if header in ("INIT", "INIT:IMM") and self._state["INIT:CONT"] == "OFF":
            self._before = self._watts
            self._measure(settled=self._state.get("SENS:AVER:TCON", "REP") == "REP")
            self._ready_at = time.monotonic() + _NRP_MEASURING_S
        elif header == STATUS_QUERY:
            return str(MEASURING * measuring)
        elif header == "FETCH?":
            return self._result(self._before if measuring else self._watts)
        return None


class NrpZ(Nrp):
    """Answers a list, and only in watts."""

    has_unit_command = False

    def _result(self, watts: float) -> str:
        return f"{self._format(watts)},0.0E+00,0.0E+00"


_BY_PRESET: dict[str | None, type[Instrument]] = {
    None: Instrument,
    "rs-nrp-z": NrpZ,
    "rs-nrp": Nrp,
    "keysight-n1911a": Keysight,
    "keysight-u2000": Keysight,
}


def make_instrument(settings: ScpiSettings, frequency_hz: int, source: Callable[[], float]) -> Instrument:
    if settings.query.startswith("marker"):
        return TinySa(settings, frequency_hz, source)
    return _BY_PRESET[settings.preset](settings, frequency_hz, source)
