import contextlib
import socketserver
from collections.abc import Callable

from testbed.sim.emulated.iiod import LoopbackServer


class ScpiServer(LoopbackServer):
    """A socket instrument that answers one query and ignores every other line."""

    def __init__(self, query: str, source: Callable[[], float], port: int = 0) -> None:
        class Connection(socketserver.StreamRequestHandler):
            disable_nagle_algorithm = True

            def handle(self) -> None:
                with contextlib.suppress(ConnectionError):
                    while line := self.rfile.readline(1024):
                        if line.strip() == query.encode():
                            self.wfile.write(b"%+.9E\n" % source())

        super().__init__(Connection, port)
