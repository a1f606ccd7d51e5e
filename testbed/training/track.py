"""Tracking: all ETs stay on and follow drift by dithering at once.

In a pair of slots each ET adds, then subtracts, a small dither with a pseudo-random sign. The ER feeds
back the difference of the two readings in three bits, and each ET steps along its own sign by that
much. The size of dither and step is the gear. The signs are public, so the ER can tell whether the
steps keep going one way, and the beam is running ahead, or cancel, and it is only chasing noise.
"""

import math
import random
from collections import deque
from statistics import median

from testbed.training.events import Start, to_bits
from testbed.training.protocol import READ, Protocol, Settings, Steps, Training, Transmitter, coin_of, slot, tell

# Drift grows as the root of time, which makes the best step go as the square of the best dither.
DITHERS = (0.035, 0.05, 0.07, 0.095, 0.125, 0.165, 0.22, 0.3)
_STEP_PER_DITHER_SQUARED = 1.6
_FIRST_GEAR = 3
_GEAR_BITS = _SLOPE_BITS = 3
_STOP = "0"  # messages differ in length, so that a wrong bit cannot turn one into another
_SLOPE_UNIT = 0.6  # of the running root mean square of the differences
_RMS_MEMORY = 24
_SPIKE_ABOVE = 3.5  # times that root mean square

_SHIFT_UP_ABOVE, _SHIFT_DOWN_BELOW = 1.45, 1.0
_REST_SLOTS = 200  # in the lowest gear, with no dither and no feedback between blocks
_WAKE_BELOW = 0.96  # a rest ends early when the level falls to this share
_LOST_READINGS = 15
LOST_BELOW = 0.5  # the tracker recovers from less by itself, and a real meter dips by 1 dB for no reason


def _sign(coin: random.Random) -> int:
    return 1 if coin.random() < 0.5 else -1


def _slope(code: int) -> float:
    return (code - ((1 << _SLOPE_BITS) - 1) / 2) * _SLOPE_UNIT


class _TrackingEt(Transmitter):
    """Each tick moves on through the pairs. Feedback that also names a gear stops the dither until the next."""

    def on_start(self) -> None:
        self.listening = True
        self._centre = self.phase
        self._gear = _FIRST_GEAR
        self._side = self._sign = 0

    def on_tick(self, bits: str) -> None:
        if len(bits) == len(_STOP):
            self.phase, self.listening = self._centre, False
            return
        if bits:
            self._centre += self._sign * _slope(int(bits[:_SLOPE_BITS], 2)) * _step(self._gear)
        if gear := bits[_SLOPE_BITS:]:
            self._gear, self._side = int(gear, 2), 0
        elif self._side == 1:
            self._side = -1
        else:
            self._side, self._sign = 1, _sign(self.coin)
        self.phase = self._centre + self._side * self._sign * DITHERS[self._gear]


def _step(gear: int) -> float:
    return _STEP_PER_DITHER_SQUARED * DITHERS[gear] ** 2


def track(training: Training, lost_below: float = LOST_BELOW) -> Steps:
    """Returns when the beam is lost: when the level stays below this share of the best that it has held."""
    start = training.start_other("track", Settings(), training.roster)
    assert isinstance(start.event, Start)
    yield start
    yield from _follow([coin_of(start.event.seed, et) for et in training.roster], _Alarm(lost_below))
    yield tell(_STOP)


def _follow(coins: list[random.Random], alarm: "_Alarm") -> Steps:
    gearbox = _Gearbox(len(coins))
    mean_square, pairs, feedback = 0.0, 0, ""
    while True:
        ahead = yield slot(feedback)
        behind = yield slot()
        if alarm.beam_is_lost(ahead, behind):
            return
        difference = ahead - behind
        limit = _SPIKE_ABOVE * math.sqrt(mean_square) if pairs > 3 and mean_square else math.inf
        pairs += 1
        mean_square += (min(abs(difference), limit) ** 2 - mean_square) / min(pairs, _RMS_MEMORY)
        scaled = difference / math.sqrt(mean_square) if mean_square and abs(difference) <= limit else 0.0
        half = 1 << _SLOPE_BITS - 1
        code = min(max(math.floor(scaled / _SLOPE_UNIT), -half), half - 1) + half
        feedback = to_bits(code, _SLOPE_BITS)
        if gearbox.note([_sign(coin) for coin in coins], _slope(code)):
            yield tell(feedback + to_bits(gearbox.gear, _GEAR_BITS))
            feedback, before = "", alarm.level
            for _ in range(_REST_SLOTS if gearbox.gear == 0 else 0):
                if alarm.beam_is_lost((yield READ)):
                    return
                if alarm.level < _WAKE_BELOW * before:
                    break


class _Gearbox:
    """Compares how far the steps have carried the ETs with how far a random walk would have."""

    def __init__(self, ets: int) -> None:
        self.gear = _FIRST_GEAR
        self._pairs_in_block = 16 + 3 * ets
        self._walks = [0.0] * ets
        self._energy, self._pairs = 0.0, 0

    def note(self, signs: list[int], slope: float) -> bool:
        """True at the end of a block, when the gear is announced."""
        self._walks = [walk + sign * slope for walk, sign in zip(self._walks, signs, strict=True)]
        self._energy += slope**2
        self._pairs += 1
        if self._pairs < self._pairs_in_block:
            return False
        persistence = sum(walk**2 for walk in self._walks) / (len(signs) * self._energy)
        shift = (
            (persistence > _SHIFT_UP_ABOVE) + (persistence > 2 * _SHIFT_UP_ABOVE) - (persistence < _SHIFT_DOWN_BELOW)
        )
        self.gear = min(max(self.gear + shift, 0), len(DITHERS) - 1)
        self._walks = [0.0] * len(signs)
        self._energy, self._pairs = 0.0, 0
        return True


class _Alarm:
    """Works on a running median, which a spike does not move."""

    def __init__(self, lost_below: float) -> None:
        self._lost_below = lost_below
        self._recent: deque[float] = deque(maxlen=_LOST_READINGS)
        self.level = self._best = 0.0

    def beam_is_lost(self, *levels: float) -> bool:
        self._recent.extend(levels)
        if len(self._recent) < _LOST_READINGS:
            return False
        self.level = median(self._recent)
        self._best = max(self._best, self.level)
        return self.level < self._lost_below * self._best


TRACK = Protocol(track, _TrackingEt, lambda _settings, _ets: 0)
