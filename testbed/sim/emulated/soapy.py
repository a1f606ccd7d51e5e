"""An emulated SoapySDR radio: soapy_device.py, served to our module."""

import time

from testbed.devices.base import Antenna
from testbed.devices.radios.soapy.settings import SoapySettings
from testbed.sim.emulated.soapy_device import MODELS, SoapyDevice
from testbed.sim.emulated.soapy_server import SoapyServer


class EmulatedSoapyRadio(SoapyServer):
    """A B210, unless `args` names a bladeRF or LimeSDR."""

    def __init__(self, settings: SoapySettings, frequency_hz: int, *antennas: Antenna) -> None:
        model = settings.device_args().get("driver", "")
        self.device = SoapyDevice(model if model in MODELS else "uhd", frequency_hz, antennas, time.monotonic())
        super().__init__()

    def catch_up(self) -> None:
        with self.lock:
            self._advance(time.monotonic())

    def close(self) -> None:
        super().close()
        for antenna in self.device.antennas:
            antenna.radiate(0j, 0.0)

    def _advance(self, now: float) -> float:
        wake_at = self.device.advance(now)
        while self.device.reports and now >= self.device.reports_stalled_until:
            self._tell_host("?{} {} {}".format(*self.device.reports.pop(0)))
        return wake_at

    def _lose_host(self) -> None:
        self.device.unplug_host()

    def _answer(self, request: list[str], now: float) -> object:
        device = self.device
        match request:
            case ["write", count, flags, time_ns, parts]:
                numbers = [float(part) for part in parts.split()]
                sample = tuple(map(complex, numbers[::2], numbers[1::2]))
                return device.write(int(count), sample, int(flags), int(time_ns), now)
            case ["get", name, channel]:
                return device.get(name, int(channel), now)
            case ["set", name, channel, value]:
                device.set(name, int(channel), value, now)
            case ["setup", args, channels]:
                pairs = dict(pair.strip().split("=") for pair in args.split(",") if pair)
                device.set_up_stream(pairs, [int(channel) for channel in channels.split()])
        return 0
