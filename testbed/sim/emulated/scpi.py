import contextlib
import socketserver
from collections.abc import Callable

from testbed.devices.meters.scpi import ScpiSettings
from testbed.sim.emulated.iiod import LoopbackServer


class ScpiServer(LoopbackServer):
    """A socket instrument that answers one query and ignores every other line."""

    def __init__(self, settings: ScpiSettings, frequency_hz: int, source: Callable[[], float]) -> None:
        class Connection(socketserver.StreamRequestHandler):
            disable_nagle_algorithm = True

            def handle(self) -> None:
                with contextlib.suppress(ConnectionError):
                    while line := self.rfile.readline(1024):
                        if line.strip() == settings.query.encode():
                            self.wfile.write(b"%+.9E\n" % source())

        super().__init__(Connection)
        self.keys = {"resource": f"TCPIP::127.0.0.1::{self.port}::SOCKET", "visa_library": "@py"}
