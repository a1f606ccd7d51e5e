"""When the samples that were written will be on the air. Nothing acknowledges one in mid-stream."""

import math
import time
from collections.abc import Callable

from testbed.errors import DeviceError

_FIRST_WRITES = 10  # to fill a queue whose depth is not known yet; a B2xx takes 16, however short
_SHORT_WRITE_S = 0.003  # each costs a wake-up, so they are shorter only in a shallow queue
# A queue's depth is believed once it has grown by no more than this, for so long and so many writes.
_STEADY_WITHIN_S, _STEADY_S, _STEADY_WRITES = 0.0005, 0.1, 30
_START_S, _LATEST_START_S = 0.002, 0.016  # for a burst's first packet to reach the device
_FILL = 0.85  # of a short queue
_CLOCK_JUMP_S = 0.02
_DEEPEST_S = 1.0


class Queue:
    """A queue that is kept full, for a device whose clock cannot be read. Times are those of `now`.

    Counting samples by our own clock would drift. It serves only to measure the depth: from then on, a sample is
    on the air that long after the device has made room for it.
    """

    latency_s = 0.005  # from the queue to the antenna; it also allows for a stream that is slow to start

    def __init__(self, rate_hz: float, limit_s: float, most_samples: int) -> None:
        self.start = self.end = 0.0  # of the samples written in this burst
        self.depth_s = 0.0
        self._rate_hz, self._limit_s, self._most_samples = rate_hz, limit_s, most_samples
        self._is_measured = False
        self._steady_depth_s, self._steady_since, self._steady_writes = -math.inf, 0.0, 0
        self._start_s = _START_S
        self._set_write(limit_s / _FIRST_WRITES)

    def now(self) -> float:
        return time.monotonic()

    def read_clock(self) -> float:
        """As `now`, but asks the device if it can."""
        return self.now()

    def begin(self) -> None:
        """At the start, and after a gap."""
        self.start = self.end = max(self.end, self.now() + (self.depth_s if self._is_measured else self._start_s))

    def started_late(self) -> None:
        self._start_s = min(2 * self._start_s, _LATEST_START_S)

    def wrote(self, samples: int, now: float) -> None:
        if self._is_measured:
            self.end = now + self.depth_s
            return
        self.end += samples / self._rate_hz
        self._measure(now)
        if self.depth_s > _DEEPEST_S:
            raise DeviceError(f"it queues more than {_DEEPEST_S:g} s of samples, or does not transmit them")

    @property
    def write_at(self) -> float:
        return -math.inf

    @property
    def fed_until(self) -> float:
        """The device makes room in lumps, so it may hold less than its depth."""
        return self.end - self.depth_s / 4

    def _measure(self, now: float) -> None:
        self.depth_s = max(self.depth_s, self.end - now)
        if self.depth_s > self._steady_depth_s + _STEADY_WITHIN_S:
            self._steady_depth_s, self._steady_since, self._steady_writes = self.depth_s, now, 0
        self._steady_writes += 1
        self._is_measured = self._steady_writes >= _STEADY_WRITES and now - self._steady_since >= _STEADY_S

    def _set_write(self, seconds: float) -> None:
        self.write_samples = max(1, min(round(seconds * self._rate_hz), self._most_samples))
        self._write_s = self.write_samples / self._rate_hz


class TimedQueue(Queue):
    """A burst starts at a stated hardware time, so each sample's time follows by counting.

    It is filled to `limit_s`, or not quite to its depth if that is less: a write that waits would hold the old phase back.
    """

    latency_s = 0.0005  # for the interpolation filters

    def __init__(self, rate_hz: float, limit_s: float, most_samples: int, hardware_s: Callable[[], float]) -> None:
        super().__init__(rate_hz, limit_s / _FILL, most_samples)  # until it is measured
        self._hardware_s = hardware_s
        self._offset_s, self._offset_within = -math.inf, (-math.inf, math.inf)

    def now(self) -> float:
        return time.monotonic() + self._offset_s

    def read_clock(self) -> float:
        """A slow answer says little about the offset, so that moves only as far as the answer demands."""
        asked, reading, answered = time.monotonic(), self._hardware_s(), time.monotonic()
        least, greatest = reading - answered, reading - asked
        if least > self._offset_within[1] + _CLOCK_JUMP_S or greatest < self._offset_within[0] - _CLOCK_JUMP_S:
            raise DeviceError("its hardware time has jumped or stopped")
        self._offset_s, self._offset_within = min(max(self._offset_s, least), greatest), (least, greatest)
        return reading

    def begin(self) -> None:
        self.start = self.end = max(self.end, self.now() + self._start_s)

    def wrote(self, samples: int, now: float) -> None:
        self.end += samples / self._rate_hz
        if now > self.start and not self._is_measured:
            self._measure(now)
            if self._is_measured:
                self._limit_s = _FILL * min(self._limit_s, self.depth_s)
                self._set_write(max(self._limit_s / 4, min(self._limit_s / 2, _SHORT_WRITE_S)))

    @property
    def write_at(self) -> float:
        return self.end + self._write_s - self._limit_s

    @property
    def fed_until(self) -> float:
        return self.end
