"""A radio of your own: a signal generator that takes text commands over UDP, and answers each with OK."""

import cmath
import socket
import socketserver
import threading

from testbed import Antenna, DeviceError, Emulator, Radio, RadioSettings


class GeneratorSettings(RadioSettings, frozen=True):
    host: str | None = None
    port: int = 5025

    def missing(self) -> str | None:
        return None if self.host else "host"


class Generator(Radio):
    Settings = GeneratorSettings
    least_gain_db = -60.0
    frequency_range_hz = (100e6, 3e9)
    emulator = "generator:EmulatedGenerator"
    _link: socket.socket | None = None

    def open(self) -> str:
        self._link = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._link.settimeout(1.0)
        self._send("ON 0", f"GAIN {self.least_gain_db}", f"HZ {self.frequency_hz}")
        return f"generator at {self.settings.host}"

    def set_gain(self, gain_db: float | None) -> None:
        self._send(f"GAIN {self.least_gain_db if gain_db is None else gain_db}")

    def emit(self, phase: float | None) -> None:
        self._send(*(["ON 0"] if phase is None else [f"PHASE {phase}", "ON 1"]))

    def close(self) -> None:
        if self._link:
            with self._link:
                self._send("ON 0")
            self._link = None

    def _send(self, *commands: str) -> None:
        for command in commands:
            self._link.sendto(command.encode(), (self.settings.host, self.settings.port))
            if self._link.recv(64) != b"OK":
                raise DeviceError(f"the generator refused {command}")


class EmulatedGenerator(Emulator):
    def __init__(self, settings: GeneratorSettings, frequency_hz: int, antenna: Antenna) -> None:
        state = {"ON": 0.0, "GAIN": 0.0, "PHASE": 0.0}

        def handle(request: tuple[bytes, socket.socket], client: tuple[str, int], _server: object) -> None:
            name, value = request[0].decode().split()
            state[name] = float(value)
            amplitude = 10 ** ((state["GAIN"] - antenna.gain_db) / 20)
            antenna.radiate(state["ON"] * cmath.rect(amplitude, state["PHASE"]), amplitude)
            request[1].sendto(b"OK", client)

        self._server = socketserver.UDPServer(("127.0.0.1", 0), handle)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        self.keys = {"host": "127.0.0.1", "port": self._server.server_address[1]}

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
