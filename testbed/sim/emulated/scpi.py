"""An emulated SCPI instrument on a socket or on a serial port."""

import contextlib
import socket
import socketserver
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from testbed.devices.meters.scpi_settings import LINE_ENDINGS, ScpiSettings
from testbed.sim.emulated.iiod import LoopbackServer
from testbed.sim.emulated.scpi_instruments import make_instrument
from testbed.sim.emulated.serial_meters import Terminal


@dataclass
class Habits:
    """What real instruments send besides their readings. It may be changed while one runs."""

    greeting: str = ""
    greets_after: int = 0  # this many commands
    echoes: bool = False
    prompt: str = ""
    answers_queries: bool = False  # with 1, as to *OPC?
    acknowledgement: str = ""  # for each command that has no other answer
    reading: str = "{}"  # the text around the answer to the query


class _Talker:
    def __init__(
        self, settings: ScpiSettings, frequency_hz: int, source: Callable[[], float], habits: Habits | None
    ) -> None:
        self.habits = habits or Habits()
        self.commands: deque[str] = deque(maxlen=1000)
        self.instrument = make_instrument(settings, frequency_hz, source)
        self._query, self._ending = settings.query, LINE_ENDINGS[settings.line_ending]

    def talk(self, receive: Callable[[], bytes], send: Callable[[bytes], None]) -> None:
        """Serves one connection, until `receive` gives nothing."""

        def say(line: str | None) -> None:
            if line:
                send((line + self._ending).encode("latin-1"))

        habits, unread, count = self.habits, "", 0
        say(None if habits.greets_after else habits.greeting)
        while data := receive():
            *lines, unread = (unread[-1024:] + data.decode("latin-1")).split(self._ending)
            for command in map(str.strip, lines):
                self.commands.append(command)
                count += 1
                say(habits.greeting if count == habits.greets_after else None)
                say(command if habits.echoes else None)
                say(self._answer(command))
                if habits.prompt:
                    send(habits.prompt.encode())

    def _answer(self, command: str) -> str:
        if answer := self.instrument.respond(command):
            return self.habits.reading.format(answer) if command == self._query else answer
        return "1" if self.habits.answers_queries and "?" in command else self.habits.acknowledgement


class ScpiServer(LoopbackServer):
    """Without a preset or habits, it answers one query and ignores every other line."""

    def __init__(
        self, settings: ScpiSettings, frequency_hz: int, source: Callable[[], float], habits: Habits | None = None
    ) -> None:
        talker = _Talker(settings, frequency_hz, source, habits)
        self.habits = talker.habits
        self.commands = talker.commands
        self.instrument = talker.instrument

        class Connection(socketserver.BaseRequestHandler):
            def handle(self) -> None:
                with contextlib.suppress(ConnectionError):
                    self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    talker.talk(lambda: self.request.recv(1024), self.request.sendall)

        super().__init__(Connection)
        self.keys = {"resource": f"TCPIP::127.0.0.1::{self.port}::SOCKET", "visa_library": "@py"}

    def send(self, data: bytes) -> None:
        """Unasked, to every client."""
        for client in self._clients:
            with contextlib.suppress(OSError):
                client.sendall(data)


class ScpiTerminal(Terminal):
    """On a serial port, where a reply outlives the connection that asked for it. It is deaf at another baud rate."""

    def __init__(
        self, settings: ScpiSettings, frequency_hz: int, source: Callable[[], float], habits: Habits | None = None
    ) -> None:
        self._talker, self._baud = _Talker(settings, frequency_hz, source, habits), settings.baud
        self.habits = self._talker.habits
        self.commands = self._talker.commands
        self.instrument = self._talker.instrument
        super().__init__(settings, frequency_hz, source)
        self.path = self.keys["port"]
        # A pseudo-terminal has only 8 bits and no parity.
        self.keys = {"resource": f"ASRL{self.path}::INSTR", "visa_library": "@py", "data_bits": 8, "parity": "none"}

    def _serve(self) -> None:
        self._talker.talk(self._hear, self.send)

    def _hear(self) -> bytes:
        while data := self._receive():
            if self._is_at(self._baud):
                return data
        return b""
