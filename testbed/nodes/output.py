"""An ET's radio: which one the mode calls for, and getting it silent again after a failure."""

import logging
import time
from pathlib import Path

from testbed import libiio
from testbed.config import Config
from testbed.errors import DeviceError, InputError, explain
from testbed.radios import RADIOS, Radio
from testbed.sim.air import Air
from testbed.sim.mock_radio import MockRadio

log = logging.getLogger(__name__)

_REOPEN_EVERY_S = 1.0


def hardware_radio(config: Config, et: int) -> Radio:
    section, driver = config.ets[et].section, config.ets[et].driver
    if key := driver.missing():
        raise InputError(f"{config.path}: [[et]] with id = {et}: hardware mode needs the key {key}")
    return RADIOS[section.radio](driver, config.bench.frequency_hz)


def emulated_radio(config: Config, et: int, air: Air) -> Radio:
    """The real driver, pointed at the emulator and never at the address in the config."""
    from msgspec.structs import replace

    from testbed.radios.pluto import Pluto, PlutoSettings

    if not air.port(et) or not air.has_emulator():
        raise DeviceError(f"no emulated Pluto is running for ET {et}")
    given = config.ets[et].driver
    settings = given if isinstance(given, PlutoSettings) else PlutoSettings()
    return Pluto(replace(settings, uri=f"ip:127.0.0.1:{air.port(et)}", serial=None), config.bench.frequency_hz)


class Output:
    """`problem` is empty exactly while the radio is open and has done all that it was told."""

    def __init__(self, config: Config, et: int) -> None:
        self.device = ""
        self.problem = "its radio is not open yet"
        self._config, self._et = config, et
        self._air: Air | None = None
        self._radio: Radio | None = None
        self._phase: float | None = None
        self._reopen_at: float | None = None
        # Find out now what can be known without touching the device.
        if config.bench.mode == "hardware":
            hardware_radio(config, et)
        elif config.bench.mode == "emulated":
            libiio.load("adi")

    @property
    def was_opened(self) -> bool:
        return bool(self.device)

    def join_air(self, path: str) -> None:
        self.close()
        self._air = Air(Path(path))

    def open(self) -> None:
        self._drop_radio()
        try:
            self._radio = self._make_radio()
            self.device = self._radio.open()
        except Exception as error:
            raise self._broken(error) from None
        self.problem, self._phase, self._reopen_at = "", None, None

    def enable(self, gain_db: float) -> None:
        """Raises the gain, still muted."""
        try:
            self._working_radio().set_gain(gain_db)
        except Exception as error:
            log.warning("%s; opening it again", explain(error))  # it may have been replugged while idle
            self.open()
            try:
                self._working_radio().set_gain(gain_db)
            except Exception as second_error:
                raise self._broken(second_error) from None

    def emit(self, phase: float | None) -> None:
        if phase != self._phase:
            try:
                self._working_radio().emit(phase)
            except Exception as error:
                raise self._broken(error) from None
            self._phase = phase

    def silence(self) -> None:
        """Never raises: a radio that cannot be silenced now is reopened, and so silenced, as soon as it can be."""
        if self.problem:
            return
        try:
            self._working_radio().set_gain(None)
            self.emit(None)
        except Exception as error:
            log.error("the radio may still be on: %s", self._broken(error))

    def mend(self) -> bool:
        """Reopens a broken radio when it is time to try. True if `problem` changed."""
        if self._reopen_at is None or time.monotonic() < self._reopen_at:
            return False
        before = self.problem
        try:
            self.open()
            log.info("the radio is back, and silent")
        except DeviceError:
            self._reopen_at = time.monotonic() + _REOPEN_EVERY_S
        return self.problem != before

    def close(self) -> None:
        if failure := self._drop_radio():
            log.error("could not silence the radio on closing it: %s", failure)
        if self._air:
            self._air.close()
            self._air = None

    def _make_radio(self) -> Radio:
        if not self._config.simulated:
            return hardware_radio(self._config, self._et)
        if self._air is None:
            raise DeviceError("it has no simulated air")
        if self._config.bench.mode == "emulated":
            return emulated_radio(self._config, self._et, self._air)
        return MockRadio(self._air, self._et, self._config.gains_db[self._et])

    def _working_radio(self) -> Radio:
        if self._radio is None or self.problem:
            raise DeviceError(self.problem)
        return self._radio

    def _drop_radio(self) -> str | None:
        radio, self._radio = self._radio, None
        try:
            if radio:
                radio.close()
        except Exception as error:
            return explain(error)
        return None

    def _broken(self, error: Exception) -> DeviceError:
        self.problem = explain(error)
        self._reopen_at = time.monotonic()
        return DeviceError(self.problem)
