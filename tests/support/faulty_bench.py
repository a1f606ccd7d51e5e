"""Emulated radios and SCPI meters for hardware mode, which misbehave on request and remember the truth."""

import cmath
import contextlib
import math
import operator
import random
import socketserver
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

from testbed import Antenna
from testbed.devices.radios.soapy.settings import SoapySettings
from testbed.protocols import goals
from testbed.protocols.receivers import Receiver
from testbed.sim.emulated import pluto_layout as at
from testbed.sim.emulated.iiod import IiodServer, Key, LoopbackServer
from testbed.sim.emulated.pluto import EmulatedPluto
from testbed.sim.emulated.soapy import EmulatedSoapyRadio

HZ, GAIN_DB = 915_000_000, -20.0
CHANNEL = (cmath.rect(0.10, 0.4), cmath.rect(0.07, 2.9), cmath.rect(0.12, -1.7))  # in sqrt(mW)
SILENT = 1e-9  # of a radio's power when on
_BEATS_ABOVE_HZ = 1000  # a reading then averages the beat away
_FULL = 32_000 / 32_768  # a Pluto's samples stay below full scale

Channels = dict[int, list[complex]]  # by ER: each ET's field there, in sqrt(W)


@dataclass(frozen=True)
class Truth:
    """The air at the moment of one answer."""

    power_w: float
    efficiency: float


def random_channels(ets: int, ers: int, seed: int) -> list[list[complex]]:
    """One for each ER, with the paper's spread of distances."""
    draw = random.Random(seed).uniform
    return [[cmath.rect(0.1 * (draw(5, 15) / 5) ** -1.5, draw(0, math.tau)) for _ in range(ets)] for _ in range(ers)]


def power_w(channel: Sequence[complex], phases_deg: Mapping[int, float]) -> float:
    return abs(sum(path * cmath.rect(1, math.radians(phases_deg[et])) for et, path in enumerate(channel, 1))) ** 2


def fair_share(channels: Channels, beams: Sequence[tuple[float, Mapping[int, float]]]) -> float:
    """The true efficiency of a schedule that serves all ERs alike. Each beam comes with its share of the time."""
    served = [Receiver(er) for er in channels]
    mean_w = {er: sum(share * power_w(channels[er], phases) for share, phases in beams) for er in channels}
    return goals.value("fair", served, mean_w) / goals.bound("fair", served, channels)


class FaultyMeter:
    """`to_raw` turns milliwatts into what it prints. `fault`, if set, turns a fresh answer into the one sent."""

    def __init__(
        self,
        bench: "FaultyBench",
        er: int,
        channel: Sequence[complex],
        dark_mw: float,
        noise_db: float,
        to_raw: Callable[[float], float],
        reading_s: float,
    ) -> None:
        self.channel = channel
        self.dark_mw = dark_mw
        self.noise_db = noise_db
        self.to_raw = to_raw
        self.fault: Callable[[str], str | None] | None = None
        self.greeting = ""
        self.queries = 0
        self.truths: dict[float, Truth] = {}  # by the value that was sent
        self.meter = LoopbackServer(partial(_MeterConnection, self))
        self._bench = bench
        self._reading_s = reading_s
        self._noise = random.Random(er).gauss
        self._optimum = sum(abs(path) * full for path, full in zip(channel, bench.amplitudes, strict=True)) ** 2

    def table(self) -> dict[str, Any]:
        return {"meter": "scpi", "resource": f"TCPIP::127.0.0.1::{self.meter.port}::SOCKET", "settle_s": 0}

    def lag(self, readings: int = 1) -> None:
        """From now on the meter answers with an earlier measurement."""
        earlier: deque[str] = deque(maxlen=readings + 1)
        self.fault = lambda answer: earlier.append(answer) or earlier[0]

    def answer(self) -> str | None:
        self.queries += 1
        if self._reading_s:
            time.sleep(self._reading_s)
        outputs = self._bench.outputs
        fields = [(path * carrier, offset) for path, (carrier, offset, _) in zip(self.channel, outputs, strict=True)]
        now_s = time.monotonic() - self._bench.began  # carriers turn in real time
        lines: defaultdict[float, complex] = defaultdict(complex)  # by frequency
        for field, hz in fields:
            is_near = abs(hz) < _BEATS_ABOVE_HZ
            lines[0.0 if is_near else hz] += field * cmath.rect(1, math.tau * hz * now_s)
        powers_mw = [abs(field) ** 2 for field in lines.values()]
        beam_mw = max(powers_mw)
        total_mw = sum(powers_mw) + self.dark_mw
        answer: str | None = f"{self.to_raw(total_mw * 10 ** (self._noise(0, self.noise_db) / 10)):+.16E}"
        if fault := self.fault:
            answer = fault(answer)
        with contextlib.suppress(ValueError, TypeError):
            self.truths[float(answer)] = Truth(total_mw / 1000, beam_mw / self._optimum)
        return answer


class FaultyBench(FaultyMeter):
    """The hub's meter, with the radios. `further` has the channels of ER 2 and so on, and `ers` every ER's meter.

    The last `usrps` ETs are USRPs, and the others Plutos. Each of `seconds` is on the radio of the ET before it.
    """

    def __init__(
        self,
        channel: Sequence[complex] = CHANNEL,
        *,
        further: Sequence[Sequence[complex]] = (),
        dark_mw: float = 1e-9,
        noise_db: float = 0.0,
        to_raw: Callable[[float], float] = lambda milliwatts: 10 * math.log10(milliwatts),
        reading_s: float = 0.0,
        usb: bool = False,
        offsets_hz: Sequence[float] = (),
        usrps: int = 0,
        seconds: Collection[int] = (),
        frequency_hz: int = HZ,
    ) -> None:
        self.frequency_hz = frequency_hz
        self.began = time.monotonic()
        self.went_silent_at = [0.0] * len(channel)
        self.outputs = [(0j, 0.0, 0.0)] * len(channel)
        antennas = [Antenna(n + 1, GAIN_DB, partial(self._radiate, n)) for n in range(len(channel))]
        plutos = len(channel) - usrps
        self.seconds = seconds
        firsts = [antenna.et for antenna in antennas if antenna.et not in seconds]
        radios = {et: antennas[et - 1 : et + (et + 1 in seconds)] for et in firsts}
        self._firsts = firsts
        self.plutos = [
            EmulatedPluto(frequency_hz, *radios[et], offset_hz=offset_hz)
            for et, offset_hz in zip_longest([et for et in radios if et <= plutos], offsets_hz, fillvalue=0.0)
        ]
        of_usrps = [et for et in firsts if et > plutos]
        self.usrps = {et: EmulatedSoapyRadio(SoapySettings(), frequency_hz, *radios[et]) for et in of_usrps}
        self.amplitudes = [_FULL] * plutos + [1.0] * usrps
        self.servers = [IiodServer(pluto, usb=usb) for pluto in self.plutos]
        super().__init__(self, 1, channel, dark_mw, noise_db, to_raw, reading_s)
        self.ers: dict[int, FaultyMeter] = {1: self}
        for er, own in enumerate(further, 2):
            self.ers[er] = FaultyMeter(self, er, own, dark_mw, noise_db, to_raw, reading_s)

    def close(self) -> None:
        for server in (*self.servers, *self.usrps.values(), *(er.meter for er in self.ers.values())):
            server.close()

    def sections(self, **er: Any) -> dict[str, Any]:
        """The tables of a config for this bench. Every ER gets the keys `er`."""
        ers = [{"id": number} | own.table() | er for number, own in self.ers.items()]
        ets = [{"id": et, "uri": server.uri} for et, server in zip(self._firsts, self.servers, strict=False)]
        ets += [{"id": et, "radio": "soapy", "timeout_s": 15, **usrp.keys} for et, usrp in self.usrps.items()]
        ets += [{"id": et, "second_channel_of": et - 1} for et in self.seconds]
        return {
            "bench": {"mode": "hardware", "frequency_hz": self.frequency_hz},
            "et": [et | {"gain_db": GAIN_DB} for et in ets],
            "er": ers if len(ers) > 1 else self.table() | er,
        }

    def power(self, et: int) -> float:
        carrier, _, stray = self.outputs[et - 1]
        return abs(carrier) ** 2 + stray

    def is_silent(self, *ets: int) -> bool:
        return all(self.power(et) < SILENT for et in ets or range(1, len(self.channel) + 1))

    def change(self, et: int, key: Key, value: str) -> None:
        """As another program would."""
        is_second = et in self.seconds
        pluto = self.plutos[self._firsts.index(et - is_second)]
        if is_second and key in (at.TX_GAIN, at.SCALE_I, at.I_INTO_Q):
            key = at.of_channel(key, 1)
        with pluto.lock, contextlib.suppress(OSError):
            pluto.write(key, value)

    def true_channels(self) -> Channels:
        """With each radio's carrier as it is now. Its phase at a commanded 0 is its own, until it is opened anew."""
        carriers = [carrier / math.sqrt(1000) for carrier, _, _ in self.outputs]
        return {number: list(map(operator.mul, er.channel, carriers)) for number, er in self.ers.items()}

    def _radiate(self, index: int, carrier: complex, _full: float, offset_hz: float = 0, stray: float = 0) -> None:
        was_on = self.power(index + 1) >= SILENT
        self.outputs[index] = (carrier, offset_hz, stray)
        if was_on and self.power(index + 1) < SILENT:
            self.went_silent_at[index] = time.monotonic()


class _MeterConnection(socketserver.StreamRequestHandler):
    """It knows one query. An answer of None is never sent, and one of "" ends the connection."""

    disable_nagle_algorithm = True

    def __init__(self, meter: FaultyMeter, *arguments: Any) -> None:
        self._meter = meter
        super().__init__(*arguments)

    def handle(self) -> None:
        with contextlib.suppress(OSError):
            self.wfile.write(self._meter.greeting.encode())
            while line := self.rfile.readline(1024):
                answer = self._meter.answer() if line.strip() == b"READ?" else None
                if answer == "":
                    return
                if answer:
                    self.wfile.write(f"{answer}\n".encode())
