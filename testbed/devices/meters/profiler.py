"""The DRAMCO energy profiler, which streams the harvested DC power whether or not anyone asks."""

import itertools
import struct
import time
from typing import Annotated

from msgspec import Meta

from testbed.devices.base import Sample
from testbed.devices.meters.serial_port import SerialMeter, SerialSettings, checksum
from testbed.errors import DeviceError

_START = 0x02
_LENGTHS = (0x0D, 0x11)  # firmware 1.2, and 1.3 on; both begin with millivolts, ohms, picowatts
MAX_PICOWATTS = 2**32 - 1
_BAUDS = (115_200, 460_800)  # firmware 1.4 ships at the second
_LISTEN_S = 0.45  # two of its frames, at 5 a second


class FrameParser:
    """Finds frames in a stream that also carries echoed commands and may begin anywhere."""

    def __init__(self) -> None:
        self._unread = bytearray()
        self.skipped_bytes = 0

    def feed(self, data: bytes) -> list[int]:
        """The picowatts of each frame that `data` completes."""
        unread, powers = self._unread, []
        unread += data
        while len(unread) >= 2:
            if unread[0] == _START and unread[1] in _LENGTHS:
                size = 2 + unread[1]
                if len(unread) < size:
                    break
                if checksum(unread[:size]) == 0:
                    powers.append(struct.unpack_from(">I", unread, 10)[0])
                    del unread[:size]
                    continue
            del unread[0]
            self.skipped_bytes += 1
        return powers


class ProfilerSettings(SerialSettings, frozen=True):
    latency_s: Annotated[float, Meta(ge=0, le=10)] = 0.02
    """How long a frame can sit in the USB adapter, out of reach of a flush. FTDI's timer is 16 ms."""


class Profiler(SerialMeter):
    Settings = ProfilerSettings
    emulator = "testbed.sim.emulated.serial_meters:EmulatedProfiler"
    settings: ProfilerSettings
    kind = "energy profiler"
    unit = "W"
    measures = "dc"

    def open(self) -> str:
        super().open()
        self._find_baud()
        self.sample()
        return self.name

    def _find_baud(self) -> None:
        """Tries the firmwares' rates while `baud` gives only garbage. It sends nothing, and checksums tell."""
        bauds = list(dict.fromkeys((self.settings.baud, *_BAUDS)))
        deadline = time.monotonic() + self.settings.timeout_s
        with self.port() as port:
            for tried, baud in enumerate(itertools.cycle(bauds)):
                if tried >= len(bauds) and time.monotonic() > deadline:
                    rates = " and ".join(map(str, bauds))
                    raise DeviceError(f"{self.name}: only garbled frames at {rates} baud; check port and baud")
                port.baudrate = baud
                port.reset_input_buffer()
                parser, move_on_at = FrameParser(), time.monotonic() + _LISTEN_S
                while time.monotonic() < move_on_at or not (parser.skipped_bytes or tried):
                    if parser.feed(port.read(port.in_waiting or 1)):
                        return
                    if not (parser.skipped_bytes or tried) and time.monotonic() > deadline:
                        raise DeviceError(f"{self.name}: in {self.settings.timeout_s:g} s, no frames")

    def sample(self) -> Sample:
        parser = FrameParser()
        fresh_from = time.monotonic() + self.settings.latency_s
        deadline = fresh_from + self.settings.timeout_s
        fresh: list[int] = []
        with self.port() as port:
            port.reset_input_buffer()
            # The first frame to arrive after the adapter's delay may have been measured before we were asked.
            while len(fresh) < 2:
                now = time.monotonic()
                if now > deadline:
                    cause = "only garbled frames; check the baud rate" if parser.skipped_bytes else "no frames"
                    if fresh:
                        cause = "one frame of the two that a sample needs; at 5 a second, timeout_s must be 0.5 or more"
                    raise DeviceError(f"{self.name}: in {self.settings.timeout_s:g} s, {cause}")
                powers = parser.feed(port.read(port.in_waiting or 1))
                if now >= fresh_from:
                    fresh += powers
        return Sample(fresh[-1] * 1e-12, saturated=fresh[-1] == MAX_PICOWATTS)
