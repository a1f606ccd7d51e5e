"""When a receiver took the samples that reach us. Its queue may hold seconds of them, and does not say so.

A sample's lateness is the time of its arrival less its time in the stream. A queue only adds to that. So the least
lateness is that of a sample that did not wait, and it ties the stream's time to ours.
"""

import math

_CLOCK_ERROR = 2e-4  # the most by which two crystals differ
_FALL_S = 0.001
_JITTER_S = 0.002
_STEADY_S = 0.003


class SampleClock:
    """Takes the time as an argument. `delay_s` is how long even a sample that does not wait takes to reach us."""

    def __init__(self) -> None:
        self.delay_s = 0.0
        self.least_lateness_s = math.inf
        self._seen_at = 0.0
        self.begin_look()

    def begin_look(self) -> None:
        self.has_caught_up = False
        self._low_s = math.inf  # the lateness at its last fall, in this look
        self._fell_at = math.inf

    def lost_count(self) -> None:
        """Samples were dropped, and it is not known how many."""
        self.least_lateness_s = math.inf
        self.begin_look()

    def arrived(self, stream_s: float, now: float) -> None:
        """The samples up to this time of the stream have arrived."""
        lateness_s = now - stream_s
        drift_s = _CLOCK_ERROR * (now - self._seen_at)
        self.least_lateness_s = min(self.least_lateness_s + drift_s, lateness_s)
        self._seen_at = now
        # While a queue empties, samples come faster than they were taken, and the lateness falls.
        if lateness_s < self._low_s - _FALL_S:
            self._low_s = lateness_s
            self._fell_at = now
        self.has_caught_up = now - self._fell_at >= _STEADY_S and lateness_s < self._low_s + _JITTER_S

    def taken_at(self, stream_s: float) -> float:
        """By our clock. It holds once the look has caught up."""
        return self.least_lateness_s + stream_s - self.delay_s
