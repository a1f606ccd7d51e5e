"""Serves an emulated radio to our SoapySDR module, in whichever process has loaded that."""

import contextlib
import os
import select
import socket
import threading
import time

from testbed.devices.base import Antenna, Emulator
from testbed.devices.radios.soapy import library
from testbed.devices.radios.soapy.settings import SoapySettings
from testbed.errors import DeviceError
from testbed.sim.emulated.soapy_build import built_module
from testbed.sim.emulated.soapy_device import MODELS, SoapyDevice

_IDLE_S = 0.1


class EmulatedSoapyRadio(Emulator):
    """A B210, unless `args` names a bladeRF or LimeSDR. Like any USB device it opens for one process at a time.

    Hold `lock` to change `device`.
    """

    def __init__(self, settings: SoapySettings, frequency_hz: int, antenna: Antenna) -> None:
        module, name = built_module(), f"testbed-soapy-{os.urandom(8).hex()}"
        library.version()
        model = settings.device_args().get("driver", "")
        self.device = SoapyDevice(model if model in MODELS else "uhd", frequency_hz, antenna, time.monotonic())
        self.keys = {"args": f"driver=testbed,socket={name}", "module": str(module)}
        self.lock = threading.Lock()
        self._listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._listener.bind(f"\0{name}")
        self._listener.listen()
        self._links: list[socket.socket] = []
        self._host: socket.socket | None = None
        self._closing = False
        self._thread = threading.Thread(target=self._serve, name="an emulated SoapySDR radio", daemon=True)
        self._thread.start()

    def catch_up(self) -> None:
        with self.lock:
            self._advance(time.monotonic())

    def close(self) -> None:
        self._closing = True
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)  # which wakes the thread
        self._thread.join(5)
        for each in (*self._links, self._listener):
            each.close()
        self.device.antenna.radiate(0j, 0.0)

    def _serve(self) -> None:
        wake_at = 0.0
        while True:
            wait_s = min(max(0.0, wake_at - time.monotonic()), _IDLE_S)
            ready = select.select([*self._links, self._listener], [], [], wait_s)[0]
            if self._closing:
                return
            with self.lock:
                for link in ready:
                    if link is self._listener:
                        self._links.append(link.accept()[0])
                    else:
                        self._take_request(link)
                wake_at = self._advance(time.monotonic())

    def _advance(self, now: float) -> float:
        wake_at = self.device.advance(now)
        while self.device.reports and now >= self.device.reports_stalled_until:
            _send(self._host, "?{} {} {}".format(*self.device.reports.pop(0)))
        return wake_at

    def _take_request(self, link: socket.socket) -> None:
        try:
            request = link.recv(4096).decode()
        except OSError:
            request = ""
        self._advance(now := time.monotonic())
        if request:
            try:
                _send(link, f"={self._answer(link, request, now)}")
            except (DeviceError, KeyError, ValueError) as error:
                _send(link, f"!{error}")
            return
        self._links.remove(link)
        link.close()
        if link is self._host:
            self._host = None
            self.device.unplug_host()

    def _answer(self, link: socket.socket, request: str, now: float) -> object:
        device = self.device
        match request.split("\t"):
            case ["write", count, real, imaginary, flags, time_ns]:
                return device.write(int(count), complex(float(real), float(imaginary)), int(flags), int(time_ns), now)
            case ["get", name]:
                return device.get(name, now)
            case ["set", name, value]:
                device.set(name, value, now)
            case ["setup", args]:
                device.set_up_stream(dict(pair.strip().split("=") for pair in args.split(",") if pair))
            case ["open"] if self._host is None:
                self._host = link
            case ["open"]:
                raise DeviceError("another program is using it")
        return 0


def _send(link: socket.socket | None, text: str) -> None:
    if link:
        with contextlib.suppress(OSError):
            link.send(text.encode(), socket.MSG_DONTWAIT)
