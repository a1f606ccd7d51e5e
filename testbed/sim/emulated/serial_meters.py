"""The two serial meters, on pseudo-terminals."""

import contextlib
import os
import select
import struct
import threading
import time
import tty
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable

from testbed.devices.base import Emulator
from testbed.devices.meters.profiler import MAX_PICOWATTS
from testbed.devices.meters.serial_port import checksum

_BOARD_FULL_SCALE_V = 5.0
_BOARD_STEPS = 65_536
_PROFILER_PERIOD_S = 0.004
_FRAMES_IN_ADAPTER = 2
_ADAPTER_LATENCY_S = 0.016


class _Terminal(Emulator, ABC):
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
        with contextlib.suppress(OSError):  # as a UART does, it drops what nobody reads
            os.write(self._ours, data)

    @abstractmethod
    def _serve(self) -> None: ...


class EmulatedBoard(_Terminal):
    """Like an Uno that has just been reset, it misses the first request and begins with half a line."""

    def _serve(self) -> None:
        unread, booted = b"", False
        while not self._closed.is_set():
            if not select.select([self._ours], [], [], 0.05)[0]:
                continue
            *lines, unread = (unread + os.read(self._ours, 256)).split(b"\n")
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


class EmulatedProfiler(_Terminal):
    """Streams without being asked, through an adapter that holds the newest frames back."""

    def _serve(self) -> None:
        adapter: deque[tuple[float, bytes]] = deque()
        while not self._closed.wait(_PROFILER_PERIOD_S):
            adapter.append((time.monotonic(), profiler_frame(self._source())))
            if len(adapter) > _FRAMES_IN_ADAPTER:
                measured_at, frame = adapter.popleft()
                # An adapter's timer bounds its delay. Only this thread stalling could make a frame later.
                if time.monotonic() - measured_at <= _ADAPTER_LATENCY_S:
                    self.send(frame)
