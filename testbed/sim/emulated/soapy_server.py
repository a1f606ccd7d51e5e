"""Serves an emulated device to our SoapySDR module, in whichever process has loaded that."""

import contextlib
import os
import select
import socket
import threading
import time
from abc import ABC, abstractmethod

from testbed.devices.base import Emulator
from testbed.devices.radios.soapy import library
from testbed.errors import DeviceError
from testbed.sim.emulated.soapy_build import built_module

_IDLE_S = 0.1


class SoapyServer(Emulator, ABC):
    """Like any USB device it opens for one process at a time, which takes `open_s`. Hold `lock` to change it."""

    def __init__(self) -> None:
        module = built_module()
        name = f"testbed-soapy-{os.urandom(8).hex()}"
        library.version()
        self.keys = {"args": f"driver=testbed,socket={name}", "module": str(module)}
        self.lock = threading.Lock()
        self.open_s = 0.0
        self.times_opened = 0
        self._listener = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._listener.bind(f"\0{name}")
        self._listener.listen()
        self._links: list[socket.socket] = []
        self._host: socket.socket | None = None
        self._closing = False
        self._thread = threading.Thread(target=self._serve, name="an emulated SoapySDR device", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing = True
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)  # which wakes the thread
        self._thread.join(5)
        for each in (*self._links, self._listener):
            each.close()

    @abstractmethod
    def _answer(self, request: list[str], now: float) -> object: ...

    @abstractmethod
    def _lose_host(self) -> None: ...

    def _advance(self, now: float) -> float:
        """Returns when the device next needs attention."""
        return now + _IDLE_S

    def _tell_host(self, text: str) -> None:
        if self._host:
            _send(self._host, text)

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

    def _take_request(self, link: socket.socket) -> None:
        try:
            request = link.recv(4096).decode()
        except OSError:
            request = ""
        now = time.monotonic()
        self._advance(now)
        if not request:
            self._drop(link)
            return
        try:
            answer = self._open(link) if request == "open" else self._answer(request.split("\t"), now)
        except (DeviceError, KeyError, ValueError) as error:
            _send(link, f"!{error}")
        else:
            _send(link, f"={answer}")

    def _open(self, link: socket.socket) -> float:
        if self._host:
            raise DeviceError("No devices found")  # as UHD says of one that is busy
        self._host = link
        self.times_opened += 1
        return self.open_s

    def _drop(self, link: socket.socket) -> None:
        self._links.remove(link)
        link.close()
        if link is self._host:
            self._host = None
            self._lose_host()


def _send(link: socket.socket, text: str) -> None:
    with contextlib.suppress(OSError):
        link.send(text.encode(), socket.MSG_DONTWAIT)
