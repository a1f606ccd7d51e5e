"""When a receiver took the samples that reach us. Its queue may hold seconds of them, and does not say so.

A sample's lateness is the time of its arrival less its time in the stream. A queue only adds to that. So the least
lateness is that of a sample that did not wait, and it ties the stream's time to ours.

The lateness falls while a queue empties, and has a trough each time that it is empty. A stall makes a trough too, but
the next one is lower. So two level troughs measure the least lateness, also after samples were lost without a count.

A busy machine can stay level behind a queue, too. So the least lateness rises only as far as an empty queue has shown.
That needs a module that says when its queue is empty. SoapyBladeRF never does, as it waits whatever the timeout.
"""

import math
from typing import NamedTuple

_LOWER_S = 0.001
_LEVEL_S = 0.002
_APART_S = 0.05  # two troughs count only if they are this far apart
_MOVED_UP_S = 0.2  # with no trough as low for so long, samples were lost
_HOLDS_S = 5.0  # two crystals then differ by up to a millisecond


class _Arrival(NamedTuple):
    at: float
    lateness_s: float


class SampleClock:
    """Takes the time as an argument. `delay_s` is how long even a sample that does not wait takes to reach us."""

    def __init__(self) -> None:
        self.delay_s = 0.0
        self.least_lateness_s = math.inf  # since samples were last lost
        self.least_ever_s = math.inf
        self._measured_at = -math.inf
        self._has_been_empty = False
        self.begin_reading()

    def begin_reading(self) -> None:
        """The last reading may have ended with samples still queued, and that is no trough."""
        self._last = _Arrival(-math.inf, math.inf)
        self._trough = self._last
        self._shown_lateness_s = -math.inf  # by an empty queue

    def awaited(self, stream_s: float, now: float) -> None:
        """The queue is empty, and the next packet ends by this time of the stream."""
        self._has_been_empty = True
        self._shown_lateness_s = max(self._shown_lateness_s, now - stream_s)

    def arrived(self, stream_s: float, now: float) -> None:
        """The samples up to this time of the stream have arrived."""
        arrival = _Arrival(now, now - stream_s)
        if arrival.lateness_s >= self._last.lateness_s:
            self._compare(self._last)
        self.least_lateness_s = min(self.least_lateness_s, arrival.lateness_s)
        self.least_ever_s = min(self.least_ever_s, arrival.lateness_s)
        self._last = arrival

    def is_known(self) -> bool:
        return 0 <= self._last.at - self._measured_at <= _HOLDS_S

    def taken_at(self, stream_s: float) -> float:
        """By our clock, if that `is_known`."""
        return self.least_lateness_s + stream_s - self.delay_s

    def _compare(self, trough: _Arrival) -> None:
        earlier = self._trough
        rise_s = trough.lateness_s - earlier.lateness_s
        apart_s = trough.at - earlier.at
        if rise_s < -_LOWER_S or (rise_s > _LEVEL_S and apart_s > _MOVED_UP_S):
            self._trough = trough
        elif rise_s <= _LEVEL_S and apart_s >= _APART_S:
            most_s = max(self.least_lateness_s, self._shown_lateness_s) if self._has_been_empty else math.inf
            self.least_lateness_s = min(trough.lateness_s, earlier.lateness_s, most_s)
            self._measured_at = trough.at
            self._trough = trough
