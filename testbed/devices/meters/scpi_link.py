"""The ways to reach a SCPI instrument, as bytes out and bytes in.

pyvisa-py cannot say whether a socket has input without waiting, drops half a line when a read times out, and takes a
closed socket for a slow one. So in its place sockets and serial ports are opened directly.
"""

import contextlib
import select
import socket
from abc import ABC, abstractmethod
from typing import Any

from testbed.devices.meters.scpi_settings import LINE_ENDINGS, ScpiSettings
from testbed.errors import DeviceError, explain

_CHUNK = 4096


class ScpiLink(ABC):
    # On a stream, input arrives unasked. On USBTMC, VXI-11, HiSLIP or GPIB a read is itself a request.
    is_stream = True

    @abstractmethod
    def send(self, data: bytes) -> None: ...

    @abstractmethod
    def receive(self, wait_s: float) -> bytes:
        """Some input, or none if `wait_s` passes first."""

    @abstractmethod
    def close(self) -> None: ...


class SocketLink(ScpiLink):
    def __init__(self, host: str, port: int, timeout_s: float) -> None:
        self._socket = socket.create_connection((host, port), timeout_s)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or a query waits behind its trigger

    def send(self, data: bytes) -> None:
        self._socket.sendall(data)

    def receive(self, wait_s: float) -> bytes:
        if not select.select([self._socket], [], [], wait_s)[0]:
            return b""
        if data := self._socket.recv(_CHUNK):
            return data
        raise DeviceError("it closed the connection")

    def close(self) -> None:
        self._socket.close()


class SerialLink(ScpiLink):
    def __init__(self, path: str, settings: ScpiSettings) -> None:
        import serial

        self._port = serial.Serial(
            path,
            settings.baud,
            settings.data_bits,
            settings.parity[0].upper(),
            settings.stop_bits,
            timeout=0,
            xonxoff=settings.flow_control == "xon-xoff",
            rtscts=settings.flow_control == "rts-cts",
            write_timeout=settings.timeout_s,
            exclusive=True,  # a second reader would take some of our answers
        )

    def send(self, data: bytes) -> None:
        self._port.write(data)

    def receive(self, wait_s: float) -> bytes:
        return self._port.read(_CHUNK) if select.select([self._port], [], [], wait_s)[0] else b""

    def close(self) -> None:
        self._port.close()


class VisaLink(ScpiLink):
    def __init__(self, settings: ScpiSettings) -> None:
        import pyvisa
        from pyvisa import constants

        self._timeout_ms = round(settings.timeout_s * 1000)
        manager = pyvisa.ResourceManager(settings.visa_library)
        resource: Any = manager.open_resource(settings.resource or "", open_timeout=self._timeout_ms)
        self._resource = resource
        try:
            resource.timeout = self._timeout_ms
            resource.read_termination = LINE_ENDINGS[settings.line_ending][-1]
            is_serial = isinstance(resource, pyvisa.resources.SerialInstrument)
            self.is_stream = is_serial or isinstance(resource, pyvisa.resources.TCPIPSocket)
            if is_serial:
                resource.baud_rate, resource.data_bits = settings.baud, settings.data_bits
                resource.parity = constants.Parity[settings.parity]
                resource.stop_bits = constants.StopBits(10 * settings.stop_bits)
                resource.flow_control = constants.ControlFlow[settings.flow_control.replace("-", "_")]
            if not self.is_stream:
                with contextlib.suppress(pyvisa.VisaIOError):  # pyvisa-py has no device clear for USB
                    resource.clear()
        except Exception:
            resource.close()
            raise

    def send(self, data: bytes) -> None:
        self._resource.timeout = self._timeout_ms
        self._resource.write_raw(data)

    def receive(self, wait_s: float) -> bytes:
        import pyvisa

        self._resource.timeout = max(round(wait_s * 1000), 1)
        try:
            # A longer read of a stream would lose what it had when it timed out.
            return bytes(self._resource.read_bytes(1) if self.is_stream else self._resource.read_raw() + b"\n")
        except pyvisa.VisaIOError as error:
            if error.error_code != pyvisa.constants.StatusCode.error_timeout:
                raise
            return b""

    def close(self) -> None:
        self._resource.close()


def open_link(settings: ScpiSettings) -> ScpiLink:
    from pyvisa import rname

    if settings.visa_library != "@py":
        return VisaLink(settings)
    resource = settings.resource or ""
    if resource.upper().startswith("RSNRP"):
        raise DeviceError("only R&S VISA reaches an RSNRP resource; set visa_library to the path of its library")
    name = rname.parse_resource_name(resource)
    if isinstance(name, rname.TCPIPSocket):
        return SocketLink(name.host_address, int(name.port), settings.timeout_s)
    if isinstance(name, rname.ASRLInstr):
        return SerialLink(name.board, settings)
    return _open_usb(settings) if name.interface_type == "USB" else VisaLink(settings)


def _open_usb(settings: ScpiSettings) -> ScpiLink:
    from usb.backend import libusb0, libusb1  # type: ignore[import-untyped]

    if not (libusb1.get_backend() or libusb0.get_backend()):
        raise DeviceError("USB needs the C library libusb: sudo apt install libusb-1.0-0, then restart the ER")
    try:
        return VisaLink(settings)
    except Exception as error:  # pyvisa-py reports a device whose serial number it may not read as absent
        raise DeviceError(
            f"{explain(error)} (check the cable and the numbers in resource, that 60-testbed.rules is installed, "
            "and that this user is in the group plugdev)"
        ) from None
