"""Emulated radios and a SCPI meter for hardware mode, which misbehave on request and remember the truth."""

import cmath
import contextlib
import math
import random
import socketserver
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

from testbed import Antenna
from testbed.devices.radios.soapy.settings import SoapySettings
from testbed.sim.emulated.iiod import IiodServer, Key, LoopbackServer
from testbed.sim.emulated.pluto import EmulatedPluto
from testbed.sim.emulated.soapy import EmulatedSoapyRadio

HZ, GAIN_DB = 915_000_000, -20.0
CHANNEL = (cmath.rect(0.10, 0.4), cmath.rect(0.07, 2.9), cmath.rect(0.12, -1.7))  # in sqrt(mW)
SILENT = 1e-9  # of a radio's power when on
_BEATS_ABOVE_HZ = 1000  # a reading then averages the beat away
_FULL = 32_000 / 32_768  # a Pluto's samples stay below full scale


@dataclass(frozen=True)
class Truth:
    """The air at the moment of one answer."""

    power_w: float
    efficiency: float


class FaultyBench:
    """`to_raw` turns milliwatts into what the meter prints. `fault`, if set, turns a fresh answer into the one sent.

    The last `usrps` ETs are USRPs, and the others Plutos.
    """

    def __init__(
        self,
        channel: Sequence[complex] = CHANNEL,
        *,
        dark_mw: float = 1e-9,
        noise_db: float = 0.0,
        to_raw: Callable[[float], float] = lambda milliwatts: 10 * math.log10(milliwatts),
        usb: bool = False,
        offsets_hz: Sequence[float] = (),
        usrps: int = 0,
        frequency_hz: int = HZ,
    ) -> None:
        self.frequency_hz = frequency_hz
        self.channel, self.dark_mw, self.noise_db, self.to_raw = channel, dark_mw, noise_db, to_raw
        self.fault: Callable[[str], str | None] | None = None
        self.greeting = ""
        self.queries, self._began = 0, time.monotonic()
        self.truths: dict[float, Truth] = {}  # by the value that was sent
        self.went_silent_at = [0.0] * len(channel)
        self._outputs = [(0j, 0.0, 0.0)] * len(channel)
        self._noise = random.Random(1).gauss
        antennas = [Antenna(n + 1, GAIN_DB, partial(self._radiate, n)) for n in range(len(channel))]
        plutos = len(channel) - usrps
        self.plutos = [
            EmulatedPluto(frequency_hz, antenna, offset_hz)
            for antenna, offset_hz in zip_longest(antennas[:plutos], offsets_hz, fillvalue=0.0)
        ]
        self.usrps = {
            antenna.et: EmulatedSoapyRadio(SoapySettings(), frequency_hz, antenna) for antenna in antennas[plutos:]
        }
        self._optimum = sum(abs(path) * (_FULL if n < plutos else 1) for n, path in enumerate(channel)) ** 2
        self.servers = [IiodServer(pluto, usb=usb) for pluto in self.plutos]
        self.meter = LoopbackServer(partial(_MeterConnection, self))

    def close(self) -> None:
        for server in (*self.servers, *self.usrps.values(), self.meter):
            server.close()

    def sections(self, **er: Any) -> dict[str, Any]:
        """The tables of a config for this bench."""
        ets = [{"id": et, "uri": server.uri} for et, server in enumerate(self.servers, 1)]
        ets += [{"id": et, "radio": "soapy", "timeout_s": 15, **usrp.keys} for et, usrp in self.usrps.items()]
        return {
            "bench": {"mode": "hardware", "frequency_hz": self.frequency_hz},
            "et": [et | {"gain_db": GAIN_DB} for et in ets],
            "er": {"meter": "scpi", "resource": f"TCPIP::127.0.0.1::{self.meter.port}::SOCKET", "settle_s": 0} | er,
        }

    def power(self, et: int) -> float:
        carrier, _, stray = self._outputs[et - 1]
        return abs(carrier) ** 2 + stray

    def is_silent(self, *ets: int) -> bool:
        return all(self.power(et) < SILENT for et in ets or range(1, len(self.channel) + 1))

    def change(self, et: int, key: Key, value: str) -> None:
        """As another program would."""
        pluto = self.plutos[et - 1]
        with pluto.lock, contextlib.suppress(OSError):
            pluto.write(key, value)

    def lag(self, readings: int = 1) -> None:
        """From now on the meter answers with an earlier measurement."""
        earlier: deque[str] = deque(maxlen=readings + 1)
        self.fault = lambda answer: earlier.append(answer) or earlier[0]

    def answer(self) -> str | None:
        self.queries += 1
        fields = [
            (path * carrier, offset) for path, (carrier, offset, _) in zip(self.channel, self._outputs, strict=True)
        ]
        now_s = time.monotonic() - self._began  # carriers turn in real time
        near = (field * cmath.rect(1, math.tau * hz * now_s) for field, hz in fields if abs(hz) < _BEATS_ABOVE_HZ)
        beam_mw = abs(sum(near)) ** 2
        total_mw = beam_mw + sum(abs(field) ** 2 for field, hz in fields if abs(hz) >= _BEATS_ABOVE_HZ) + self.dark_mw
        answer: str | None = f"{self.to_raw(total_mw * 10 ** (self._noise(0, self.noise_db) / 10)):+.16E}"
        if fault := self.fault:
            answer = fault(answer)
        with contextlib.suppress(ValueError, TypeError):
            self.truths[float(answer)] = Truth(total_mw / 1000, beam_mw / self._optimum)
        return answer

    def _radiate(self, index: int, carrier: complex, _full: float, offset_hz: float = 0, stray: float = 0) -> None:
        was_on = self.power(index + 1) >= SILENT
        self._outputs[index] = (carrier, offset_hz, stray)
        if was_on and self.power(index + 1) < SILENT:
            self.went_silent_at[index] = time.monotonic()


class _MeterConnection(socketserver.StreamRequestHandler):
    """It knows one query. An answer of None is never sent, and one of "" ends the connection."""

    disable_nagle_algorithm = True

    def __init__(self, bench: FaultyBench, *arguments: Any) -> None:
        self._bench = bench
        super().__init__(*arguments)

    def handle(self) -> None:
        with contextlib.suppress(OSError):
            self.wfile.write(self._bench.greeting.encode())
            while line := self.rfile.readline(1024):
                answer = self._bench.answer() if line.strip() == b"READ?" else None
                if answer == "":
                    return
                if answer:
                    self.wfile.write(f"{answer}\n".encode())
