"""When the samples that were written will be on the air. Nothing acknowledges one in mid-stream."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable

from testbed.errors import DeviceError

_FIRST_WRITES = 10  # to fill a queue whose depth is not known yet; a B2xx takes 16, however short
_SHORT_WRITE_S = 0.003  # each costs a wake-up, so they are shorter only in a shallow queue
_START_S, _LATEST_START_S = 0.002, 0.016  # for a burst's first packet to reach the device
_CLOCK_ERROR = 2e-4  # the most by which two crystals differ
_DEEPEST_S = 1.0
_FILL = 0.85  # of a short queue
_CLOCK_JUMP_S = 0.02
# A queue's depth is believed once it has grown by no more than this, for so long and so many writes.
_STEADY_WITHIN_S, _STEADY_S, _STEADY_WRITES = 0.0005, 0.1, 30


class Queue(ABC):
    """All times are those of `now`."""

    latency_s: float  # from the queue to the antenna

    def __init__(self, rate_hz: float, limit_s: float, most_samples: int) -> None:
        self.start = 0.0  # of this burst
        self.end = self.fed_until = 0.0  # the latest and the earliest that the samples written so far can run out
        self.write_at = -math.inf
        self.depth_s = 0.0
        self._rate_hz, self._most_samples, self._start_s = rate_hz, most_samples, _START_S
        self._set_write(limit_s / _FIRST_WRITES)

    def now(self) -> float:
        return time.monotonic()

    def read_clock(self) -> float:
        """As `now`, but asks the device if it can."""
        return self.now()

    @abstractmethod
    def begin(self) -> None:
        """At the start, and after a gap."""

    @abstractmethod
    def wrote(self, samples: int, now: float) -> None: ...

    def started_late(self) -> None:
        self._start_s = min(2 * self._start_s, _LATEST_START_S)

    def _set_write(self, seconds: float) -> None:
        self.write_samples = max(1, min(round(seconds * self._rate_hz), self._most_samples))


class FullQueue(Queue):
    """For a device whose clock cannot be read. Counting samples by ours would drift, so the queue is kept full.

    A sample is then on the air at most the queue's depth after the device took it. The count only measures that depth,
    and is made to run slow, so that drift cannot add to it.
    """

    latency_s = 0.005  # which also allows for a stream that is slow to start
    _counted_end = -math.inf

    def begin(self) -> None:
        self.start = self.fed_until = self.now() + self._start_s
        self._counted_end, self.end = max(self._counted_end, self.start), max(self.end, self.start)

    def wrote(self, samples: int, now: float) -> None:
        seconds = samples / self._rate_hz
        self._counted_end = max(self._counted_end, now) + seconds * (1 - _CLOCK_ERROR)
        self.depth_s = max(self.depth_s, self._counted_end - now)
        if self.depth_s > _DEEPEST_S:
            raise DeviceError(f"it queues more than {_DEEPEST_S:g} s of samples, or does not transmit them")
        self.end = now + self.depth_s
        # The device makes room in lumps, so it may hold less than its depth.
        self.fed_until = min(self.fed_until + seconds * (1 + _CLOCK_ERROR), now + 0.75 * self.depth_s)


class TimedQueue(Queue):
    """A burst starts at a stated hardware time, so each sample's time follows by counting.

    It is filled to `limit_s`, or if that is too much, not quite to its depth: a write that waits holds a new phase up.
    """

    latency_s = 0.0005  # for the interpolation filters

    def __init__(self, rate_hz: float, limit_s: float, most_samples: int, hardware_s: Callable[[], float]) -> None:
        self._fill_s, self._is_measured = limit_s / _FILL, False
        super().__init__(rate_hz, self._fill_s, most_samples)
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
        self.start = self.end = self.fed_until = max(self.end, self.now() + self._start_s)
        self._steady_depth_s, self._steady_since, self._steady_writes = -math.inf, 0.0, 0

    def wrote(self, samples: int, now: float) -> None:
        self.end = self.fed_until = self.end + samples / self._rate_hz
        if now > self.start and not self._is_measured:
            self._measure(now)
        self.write_at = self.end + self.write_samples / self._rate_hz - self._fill_s

    def _measure(self, now: float) -> None:
        self.depth_s = max(self.depth_s, self.end - now)
        if self.depth_s > self._steady_depth_s + _STEADY_WITHIN_S:
            self._steady_depth_s, self._steady_since, self._steady_writes = self.depth_s, now, 0
        self._steady_writes += 1
        if self._steady_writes >= _STEADY_WRITES and now - self._steady_since >= _STEADY_S:
            self._fill_s, self._is_measured = _FILL * min(self._fill_s, self.depth_s), True
            self._set_write(max(self._fill_s / 4, min(self._fill_s / 2, _SHORT_WRITE_S)))
