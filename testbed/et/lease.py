"""The lease on RF, as the ET itself enforces it.

A lease counts from when the ET sent the ping that it answers, and each ping's nonce works once.
So a late, duplicated or replayed lease permits nothing.
"""

from collections import deque

from testbed.bus.identity import random_id
from testbed.bus.messages import Lease, Ping

_MARGIN = 0.15  # of lease_s, for noticing the end and writing to the radio
_RUNS_REMEMBERED = 64  # older runs are safe too: every lease for them has long expired


class LeaseTimer:
    """`run` is the run that may radiate now, or 0. Takes the time as an argument and does no I/O."""

    def __init__(self, lease_s: float) -> None:
        self.run = 0
        self.until = 0.0
        self._lease_s = lease_s
        self._pings: dict[int, float] = {}
        self._ended: deque[int] = deque(maxlen=_RUNS_REMEMBERED)

    def ping(self, now: float) -> Ping:
        self._pings = {nonce: sent for nonce, sent in self._pings.items() if now - sent < self._lease_s}
        nonce = random_id()
        self._pings[nonce] = now
        return Ping(nonce)

    def accept(self, lease: Lease, now: float) -> bool:
        """Renews the run, or begins another. False if the lease is stale, used, or for a run that has ended here."""
        sent = self._pings.pop(lease.nonce, None)
        if sent is None or not lease.run or lease.run in self._ended:
            return False
        until = sent + min(lease.seconds, self._lease_s) - _MARGIN * self._lease_s
        if until <= now:
            return False
        if lease.run != self.run:
            self.end()
        self.run, self.until = lease.run, max(until, self.until)
        return True

    def has_lapsed(self, now: float) -> bool:
        return self.run != 0 and now >= self.until

    def forget_pings(self) -> None:
        """Voids every lease that is still on its way."""
        self._pings.clear()

    def end(self) -> None:
        if self.run:
            self._ended.append(self.run)
        self.run, self.until = 0, 0.0
