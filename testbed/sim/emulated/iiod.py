"""A server for the text protocol of libiio 0.x."""

import contextlib
import errno
import select
import socket
import socketserver
import threading
from dataclasses import dataclass, field
from io import BufferedIOBase
from xml.etree.ElementTree import Element, SubElement, tostring

from testbed.devices.base import Emulator

_MAX_BYTES = 2**24
_DOCTYPE = (
    '<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context ['
    "<!ELEMENT context ANY><!ATTLIST context name CDATA #REQUIRED>"
    "<!ELEMENT context-attribute EMPTY><!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>"
    "<!ELEMENT device ANY><!ATTLIST device id CDATA #REQUIRED name CDATA #REQUIRED>"
    "<!ELEMENT channel ANY><!ATTLIST channel id CDATA #REQUIRED type CDATA #REQUIRED name CDATA #IMPLIED>"
    "<!ELEMENT scan-element EMPTY><!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>"
    "<!ELEMENT debug-attribute EMPTY><!ATTLIST debug-attribute name CDATA #REQUIRED>"
    "<!ELEMENT attribute EMPTY><!ATTLIST attribute name CDATA #REQUIRED>]>"
)

# A device's name, "INPUT" or "OUTPUT", a channel's id and an attribute's name. A device's own
# attributes have an empty direction and channel; its debug attributes have "DEBUG" and no channel.
Key = tuple[str, str, str, str]


@dataclass
class IioContext:
    """Attributes that hold what is written. A subclass adds behaviour, and refuses by raising OSError."""

    values: dict[Key, str]
    formats: dict[tuple[str, str, str], str] = field(default_factory=dict)  # of channels that stream
    facts: dict[str, str] = field(default_factory=dict)
    names: dict[tuple[str, str, str], str] = field(default_factory=dict)  # of channels that have one

    def __post_init__(self) -> None:
        self.lock = threading.RLock()
        self.buffer_mask = 0  # a bit for each channel in the buffer that was opened last
        self.device_names = list(dict.fromkeys(key[0] for key in self.values))

    def read(self, key: Key) -> str:
        return self.values[key]

    def write(self, key: Key, value: str) -> None:
        self.values[key] = value

    def open_buffer(self, device: str, cyclic: bool) -> None:
        raise OSError(errno.ENOSYS, "no buffers")

    def push(self, device: str, data: bytes) -> None:
        raise OSError(errno.ENOSYS, "no buffers")

    def pull(self, device: str, size: int) -> bytes:
        raise OSError(errno.ENOSYS, "no buffers")

    def close_buffer(self, device: str) -> None:
        pass

    def set_buffer_count(self, count: int) -> None:
        pass

    def describe(self) -> bytes:
        root = Element("context", name="network")
        for name, value in self.facts.items():
            SubElement(root, "context-attribute", name=name, value=value)
        parents = {
            (name, "", ""): SubElement(root, "device", id=f"iio:device{index}", name=name)
            for index, name in enumerate(self.device_names)
        }
        for device, direction, channel, attribute in self.values:
            if direction == "DEBUG":
                SubElement(parents[device, "", ""], "debug-attribute", name=attribute)
                continue
            place = (device, direction, channel)
            if place not in parents:
                parents[place] = SubElement(parents[device, "", ""], "channel", id=channel, type=direction.lower())
                if place in self.names:
                    parents[place].set("name", self.names[place])
                if place in self.formats:
                    SubElement(parents[place], "scan-element", index=channel[-1], format=self.formats[place])
            SubElement(parents[place], "attribute", name=attribute)
        return _DOCTYPE.encode() + tostring(root)


class LoopbackServer(socketserver.ThreadingTCPServer, Emulator):
    """Serves on a free loopback port from the moment that it is made."""

    daemon_threads = True
    allow_reuse_address = True

    def __init__(self, handler: type[socketserver.BaseRequestHandler], port: int = 0) -> None:
        super().__init__(("127.0.0.1", port), handler)
        self.port = self.server_address[1]
        self._clients: set[socket.socket] = set()
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        """As if unplugged: open connections end too."""
        for connection in (self.socket, *self._clients):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
        self.server_close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):  # `close` ends the accept
            while True:
                client, address = self.get_request()
                self._clients = {other for other in self._clients if other.fileno() >= 0} | {client}
                self.process_request(client, address)


class IiodServer(LoopbackServer):
    """With `usb` it behaves as over USB: one client at a time, and a dead one's buffer plays on until the next."""

    def __init__(self, context: IioContext, port: int = 0, *, usb: bool = False, **further_keys: object) -> None:
        self.context, self.usb = context, usb
        self.open_buffers: dict[_Connection, str] = {}
        self._owner: socket.socket | None = None
        super().__init__(_Connection, port)
        self.uri = f"ip:127.0.0.1:{self.port}"
        self.keys = {"uri": self.uri, **further_keys}

    def claim(self, client: socket.socket) -> None:
        """A new client takes the USB interface, and resets its pipes."""
        with self.context.lock:
            if self._owner and self._owner is not client and _is_connected(self._owner):
                raise OSError(errno.EBUSY, "the interface is claimed")
            self._owner = client
            for connection in list(self.open_buffers):
                self.close_buffer(connection)

    def close_buffer(self, connection: "_Connection") -> None:
        with self.context.lock:
            if device := self.open_buffers.pop(connection, None):
                self.context.close_buffer(device)


class _Connection(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True
    server: IiodServer
    rfile: BufferedIOBase

    def handle(self) -> None:
        self._context = self.server.context
        self._mask = ""
        try:
            with contextlib.suppress(ConnectionError):
                while (line := self.rfile.readline(1024)) and not line.startswith(b"EXIT"):
                    if line.strip():
                        self.wfile.write(self._answer(line.decode(errors="replace").split()))
        finally:
            if self._buffer and not self.server.usb:  # only over IP does iiod notice that its client died
                self.server.close_buffer(self)

    @property
    def _buffer(self) -> str:
        return self.server.open_buffers.get(self, "")

    def _answer(self, words: list[str]) -> bytes:
        try:
            return self._carry_out(words)
        except (ValueError, LookupError):
            return b"%d\n" % -errno.EINVAL
        except ConnectionError:
            raise
        except OSError as error:
            return b"%d\n" % -(error.errno or errno.EIO)

    def _carry_out(self, words: list[str]) -> bytes:
        context = self._context
        match words:
            case ["WRITE", *place, length]:
                value = self._take(length).rstrip(b"\0").decode().strip()
                with context.lock:
                    context.write(self._key(place), value)
                return f"{length}\n".encode()
            case ["READ", *place]:
                with context.lock:
                    return _framed(context.read(self._key(place)).encode() + b"\0")
            case ["PRINT"]:  # sent once for each context, and not for its buffers
                if self.server.usb:
                    self.server.claim(self.connection)
                return _framed(context.describe())
            case ["VERSION"]:
                return b"0.24.testbed\n"
            case ["TIMEOUT", _]:
                pass
            case ["SET", _, "BUFFERS_COUNT", count]:
                context.set_buffer_count(int(count))
            case ["OPEN", device, _, mask, *options] if not self._buffer:
                with context.lock:
                    context.open_buffer(self._device(device), cyclic="CYCLIC" in options)
                    context.buffer_mask = int(mask, 16)
                    self.server.open_buffers[self], self._mask = self._device(device), mask
            case ["CLOSE", _] if self._buffer:
                self.server.close_buffer(self)
            case ["WRITEBUF", _, length] if self._buffer:
                self.wfile.write(b"0\n")
                data = self._take(length)
                with context.lock:
                    context.push(self._buffer, data)
                return b"%d\n" % len(data)
            case ["READBUF", _, length] if self._buffer:
                with context.lock:
                    data = context.pull(self._buffer, min(int(length), _MAX_BYTES))
                return b"%d\n%s\n%s" % (len(data), self._mask.encode(), data)
            case _:
                raise ValueError("unknown command")
        return b"0\n"

    def _take(self, length: str) -> bytes:
        if not 0 <= int(length) <= _MAX_BYTES:
            raise ValueError("bad length")
        return self.rfile.read(int(length))

    def _device(self, identifier: str) -> str:
        return self._context.device_names[int(identifier.removeprefix("iio:device"))]

    def _key(self, place: list[str]) -> Key:
        direction, channel = (*place[1:-1], "", "")[:2]
        key = (self._device(place[0]), direction, channel, place[-1])
        if key not in self._context.values:
            raise OSError(errno.ENOENT, "no such attribute")
        return key


def _is_connected(client: socket.socket) -> bool:
    """Asks the kernel, as the client's own thread may not have seen its end yet."""
    hang_ups = select.poll()
    try:
        hang_ups.register(client, select.POLLRDHUP)
    except ValueError:  # closed
        return False
    return not hang_ups.poll(0)


def _framed(data: bytes) -> bytes:
    return b"%d\n%s\n" % (len(data), data)
