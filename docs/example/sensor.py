"""A meter of your own: a sensor that measures when it gets a number over UDP, and sends that back with the dBm."""

import socket
import socketserver
import threading
from collections.abc import Callable

from testbed import DeviceError, Emulator, Meter, MeterSettings, Sample


class SensorSettings(MeterSettings, frozen=True):
    host: str | None = None
    port: int = 5026

    def missing(self) -> str | None:
        return None if self.host else "host"


class Sensor(Meter):
    Settings = SensorSettings
    unit = "dBm"
    emulator = "sensor:EmulatedSensor"
    _link: socket.socket | None = None
    _asked = 0

    def open(self) -> str:
        self._link = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._link.settimeout(self.settings.timeout_s)
        self.sample()
        return f"sensor at {self.settings.host}"

    def sample(self) -> Sample:
        self._asked += 1
        self._link.sendto(b"%d" % self._asked, (self.settings.host, self.settings.port))
        number, dbm = map(float, self._link.recv(64).split())
        if number != self._asked:
            raise DeviceError("the sensor answered an earlier question")
        return Sample(dbm, saturated=dbm >= 10)

    def close(self) -> None:
        if self._link:
            self._link.close()
            self._link = None


class EmulatedSensor(Emulator):
    def __init__(self, settings: SensorSettings, frequency_hz: int, source: Callable[[], float]) -> None:
        def handle(request: tuple[bytes, socket.socket], client: tuple[str, int], _server: object) -> None:
            request[1].sendto(b"%s %f" % (request[0], source()), client)

        self._server = socketserver.UDPServer(("127.0.0.1", 0), handle)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        self.keys = {"host": "127.0.0.1", "port": self._server.server_address[1]}

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
