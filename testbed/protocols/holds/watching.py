"""The ER's part after training. Each of these runs until the engine ends the hold."""

from collections import deque
from statistics import median

from testbed.protocols.protocol import READ, Steps

_READINGS_IN_MEDIAN = 3  # so that one spike neither sets nor crosses the threshold


def watch() -> Steps:
    while True:
        yield READ


def watch_until_below(share: float) -> Steps:
    """Returns when the level has fallen below `share` of what it was at first."""
    recent: deque[float] = deque(maxlen=_READINGS_IN_MEDIAN)
    for _ in range(_READINGS_IN_MEDIAN):
        recent.append((yield READ))
    threshold = share * median(recent)
    while median(recent) >= threshold:
        recent.append((yield READ))
