"""The two serial meters, on pseudo-terminals."""

import contextlib
import os
import select
import struct
import termios
import threading
import time
import tty
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable

from testbed.devices.base import Emulator
from testbed.devices.meters.profiler import MAX_PICOWATTS
from testbed.devices.meters.serial_port import SerialSettings, checksum

_BOARD_FULL_SCALE_V = 5.0
_BOARD_STEPS = 65_536
_PROFILER_PERIOD_S = 0.004
_FRAMES_IN_ADAPTER = 2
_ADAPTER_LATENCY_S = 0.016
_OTHER_BAUD = 0o10000  # Linux's code for any rate that has no code of its own


class Terminal(Emulator, ABC):
    def __init__(self, settings: object, frequency_hz: int, source: Callable[[], float]) -> None:
        self._source = source
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        os.set_blocking(self._ours, False)
        self.keys = {"port": os.ttyname(self._theirs)}
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self) -> None:
        if not self._closed.is_set():
            self._closed.set()
            self._thread.join(1)
            os.close(self._ours)
            os.close(self._theirs)

    def send(self, data: bytes) -> None:
        if not self._closed.is_set():  # by now the descriptor may be another file's
            with contextlib.suppress(OSError):  # as a UART does, it drops what nobody reads
                os.write(self._ours, data)

    def _receive(self) -> bytes:
        """Some input, or none once it is closed."""
        while not self._closed.is_set():
            if select.select([self._ours], [], [], 0.05)[0]:
                return os.read(self._ours, 256)
        return b""

    def _is_at(self, baud: int) -> bool:
        """Whether the driver has set its end to this rate."""
        code = getattr(termios, f"B{baud}", _OTHER_BAUD)
        return not self._closed.is_set() and bool(termios.tcgetattr(self._theirs)[4] == code)

    @abstractmethod
    def _serve(self) -> None: ...


class EmulatedBoard(Terminal):
    """Like an Uno that has just been reset, it misses the first request and begins with half a line."""

    def _serve(self) -> None:
        unread, booted = b"", False
        while data := self._receive():
            *lines, unread = (unread + data).split(b"\n")
            for line in lines:
                if not booted:
                    booted = True
                    self.send(b"17 0*3F\r\n")
                elif line.startswith(b"R "):
                    self._reply(line[2:].strip())

    def _reply(self, sequence: bytes) -> None:
        step = min(max(round(self._source() / _BOARD_FULL_SCALE_V * _BOARD_STEPS), 0), _BOARD_STEPS - 1)
        microvolts = step * _BOARD_FULL_SCALE_V * 1e6 / _BOARD_STEPS
        body = b"V %s %d %d" % (sequence, microvolts, step == _BOARD_STEPS - 1)
        self.send(b"%s*%02X\r\n" % (body, checksum(body)))


def profiler_frame(watts: float, old_firmware: bool = False) -> bytes:
    fields = struct.pack(">III", 1000, 10_000, min(round(watts * 1e12), MAX_PICOWATTS))
    frame = b"\x02\x0d" + fields if old_firmware else b"\x02\x11" + fields + bytes(4)
    return frame + bytes([checksum(frame)])


def _misheard(frame: bytes) -> bytes:
    """At the wrong rate a UART gives other bytes, and another number of them."""
    return bytes(byte | 0x80 for byte in frame[::4])


class EmulatedProfiler(Terminal):
    """Streams without being asked, through an adapter that holds the newest frames back.

    It runs at the configured rate and 250 frames a second. Firmware 1.4 is `baud=460_800, period_s=0.2`.
    """

    def __init__(
        self,
        settings: SerialSettings,
        frequency_hz: int,
        source: Callable[[], float],
        baud: int | None = None,
        period_s: float = _PROFILER_PERIOD_S,
    ) -> None:
        self._baud, self._period_s = baud or settings.baud, period_s
        super().__init__(settings, frequency_hz, source)

    def _serve(self) -> None:
        adapter: deque[tuple[float, bytes]] = deque()
        held = _FRAMES_IN_ADAPTER if _FRAMES_IN_ADAPTER * self._period_s < _ADAPTER_LATENCY_S else 0
        while not self._closed.wait(self._period_s):
            adapter.append((time.monotonic(), profiler_frame(self._source())))
            if len(adapter) > held:
                measured_at, frame = adapter.popleft()
                # An adapter's timer bounds its delay. Only this thread stalling could make a frame later.
                if time.monotonic() - measured_at <= _ADAPTER_LATENCY_S:
                    self.send(frame if self._is_at(self._baud) else _misheard(frame))
