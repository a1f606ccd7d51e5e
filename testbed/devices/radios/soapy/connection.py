"""An open SoapySDR device, as a radio or as a meter.

A call that a module lacks succeeds without effect, so every setting is read back.
"""

import contextlib
import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

from testbed.devices.radios.soapy.library import APT_INSTALL, Device
from testbed.devices.radios.soapy.settings import SoapyAddress
from testbed.errors import DeviceError

_DEBIAN_MODULES = {"uhd": "uhd", "bladerf": "bladerf", "lime": "lms7", "remote": "remote", "rtlsdr": "rtlsdr"}
_FACTS = ("mboard_serial", "serial", "boardSerialNumber", "fw_version", "fpga_version")


class SoapyConnection(Device):
    def __init__(self, address: SoapyAddress, direction: int) -> None:
        args = address.device_args()
        if not args:
            raise DeviceError("it needs the key args")
        try:
            super().__init__(args, address.module, direction, address.channel)
        except DeviceError as error:
            raise DeviceError(_why_it_does_not_open(str(error), args["driver"])) from None
        self._as_set: dict[str, tuple[Callable[[], Any], Any]] = {}  # how to read each setting, and its value
        self._whose = ""

    def next_channel(self) -> Self:
        """The same device, whose `refuse_changes` watches the settings of both."""
        other = copy.copy(self)
        other.channel += 1
        other._whose = f"channel {other.channel}'s "
        return other

    def describe(self) -> list[str]:
        facts = self.call("getHardwareInfo")
        return [self.call("getHardwareKey"), *(f"{key} {facts[key]}" for key in _FACTS if key in facts)]

    def set_rate(self, least_hz: float) -> float:
        """Sets the lowest sample rate from `least_hz` up, and returns it."""
        ranges = self.call("getSampleRateRange")
        rate_hz = min((max(each.least, least_hz) for each in ranges if each.greatest >= least_hz), default=least_hz)
        self.call("setSampleRate", rate_hz)
        return float(self.read_back("sample rate", rate_hz, "getSampleRate", within=rate_hz / 100))

    def select_antenna(self, wanted: str | None) -> None:
        """With None, the module's own."""
        offered = self.call("listAntennas")
        antenna = wanted or self.call("getAntenna")
        if antenna == "NONE" or (wanted and wanted not in offered):
            raise DeviceError(f"set the key antenna to one of: {', '.join(name for name in offered if name != 'NONE')}")
        if wanted:
            self.call("setAntenna", antenna)
        self.read_back("antenna", antenna, "getAntenna")

    def read_back(self, name: str, wanted: float | str, *getter: str, within: float = 0.0) -> Any:
        """`getter` is a function's name and its arguments. `refuse_changes` watches the setting from now on."""
        name = f"{self._whose}{name}"
        read = partial(self.call, *getter)
        found = read()
        if not (found == wanted if isinstance(wanted, str) else abs(found - wanted) <= within):
            raise DeviceError(_differs(name, found, wanted))
        self._as_set[name] = (read, found)
        return found

    def refuse_changes(self) -> None:
        found = ((name, read(), value) for name, (read, value) in self._as_set.items())
        if changes := [_differs(name, now, value) for name, now, value in found if now != value]:
            raise DeviceError("; ".join(changes))

    def release(self) -> None:
        with contextlib.suppress(DeviceError):
            self.call("unmake")


@contextlib.contextmanager
def named_errors(name: str) -> Iterator[None]:
    try:
        yield
    except DeviceError as error:
        raise DeviceError(f"{name}: {error}") from None


def _why_it_does_not_open(said: str, driver: str) -> str:
    """The library gives its errors only as words."""
    if said.endswith("make() no match"):
        package = _DEBIAN_MODULES.get(driver)
        remedy = f"; install it with: {APT_INSTALL} soapysdr0.8-module-{package}" if package else ""
        return f"SoapySDR has no module for driver={driver}{remedy}"
    if "uhd.conf" in said:
        return f"{said}; UHD must be able to look into its user's home folder, so set HOME to one that it may read"
    return f"{said}; it is unplugged, or another program has it open"


def _differs(name: str, found: float | str, wanted: float | str) -> str:
    found, wanted = (value if isinstance(value, str) else f"{value:.12g}" for value in (found, wanted))
    return f"its {name} is {found or 'empty'}, but we set {wanted}"
