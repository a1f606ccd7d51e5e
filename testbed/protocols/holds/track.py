"""Tracking: all ETs stay on and follow drift by dithering at once.

In a pair of slots each ET adds, then subtracts, a small dither with a pseudo-random sign. The ER feeds back the
difference of the two readings in three bits. Each ET steps along its own sign by that much, and nudges its rate.
How large dither and step are follows from the loss that the ER sees; docs/fringe.md derives it.
"""

import math
import random
import zlib
from collections.abc import Generator

from testbed import Step, Steps, Training, Transmitter, read, slot, tell
from testbed.protocols.holds.loss import BeamLostError, LossWatch
from testbed.protocols.phases import to_bits

_LOST_BELOW = 0.5  # the tracker recovers from less by itself, and a real meter dips by 1 dB for no reason

_SLOPE_BITS, _SIZE_BITS = 3, 6
_SLOPE_UNIT = 0.6  # of the root mean square of the differences
_STOP = "0"  # messages differ in length, so that a wrong bit cannot turn one into another
# Dither and step in radians, and the rate's nudge in radians a second: the greatest, and codes to an octave.
_SIZE_CODES = ((0.6, 8), (0.5, 4), (16.0, 2))
_PAIRS_IN_BLOCK = 8

_DITHER_SHARE = 0.42  # of the loss. A third is best for a settled filter; a little more catches up sooner.
_STEP_OVER_KALMAN = 1.15  # the loss is known late, and errors that grew meanwhile need more
# The rate loop's share of the bandwidth. It grows while the steps keep going one way: noise alone must leave no rate.
_RATE_SHARE, _RATE_SHARE_GAIN, _MOST_RATE_SHARE = 0.005, 0.2, 0.1
_TRAINING_SLOTS_PER_ET = 4
_REST_BELOW, _WORTH_CORRECTING, _DOUBT_ABOVE = 0.0015, 0.003, 0.02
_TEST_DITHER, _TEST_ROUNDS, _CLEAR_OF_NOISE = 0.4, 8, 4.0


def _sign(coin: random.Random) -> int:
    return 1 if coin.random() < 0.5 else -1


def _slope(code: int) -> float:
    return (code - ((1 << _SLOPE_BITS) - 1) / 2) * _SLOPE_UNIT


def _encode(*sizes: float) -> str:
    codes = (per * math.log2(top / max(size, 1e-12)) for size, (top, per) in zip(sizes, _SIZE_CODES, strict=True))
    bits = "".join(to_bits(min(max(round(code), 0), (1 << _SIZE_BITS) - 1), _SIZE_BITS) for code in codes)
    return bits + _check(bits)


def _check(bits: str) -> str:
    """One wrong size could throw an ET far off, so it ignores sizes that fail this."""
    crc = zlib.crc32(bits.encode()) >> 1  # the lowest six would miss one of the 18 bits
    return to_bits(crc % (1 << _SIZE_BITS), _SIZE_BITS)


def _decode(bits: str) -> list[float]:
    codes = (int(bits[first : first + _SIZE_BITS], 2) for first in range(0, len(bits) - _SIZE_BITS, _SIZE_BITS))
    return [top * 2 ** (-code / per) for code, (top, per) in zip(codes, _SIZE_CODES, strict=True)]


class TrackingEt(Transmitter):
    """Each tick moves on through the pairs. Feedback that also gives new sizes stops the dither until the next."""

    def on_start(self) -> None:
        self.listening = True
        self._centre = self.phase
        self._dither = self._step = self._nudge = 0.0
        self._side = self._sign = 0

    def on_tick(self, bits: str) -> None:
        if len(bits) == len(_STOP):
            self.phase, self.listening, self.turn_rad_s = self._centre, False, 0.0
            return
        if bits and self._side:
            slope = self._sign * _slope(int(bits[:_SLOPE_BITS], 2))
            self._centre += slope * self._step
            self.turn_rad_s += slope * self._nudge
        if sizes := bits[_SLOPE_BITS:]:
            self._side = 0
            if sizes[-_SIZE_BITS:] == _check(sizes[:-_SIZE_BITS]):
                self._dither, self._step, self._nudge = _decode(sizes)
        elif self._side == 1:
            self._side = -1
        else:
            self._side, self._sign = 1, _sign(self.coin)
        self.phase = self._centre + self._side * self._sign * self._dither


class _TrackingEr:
    def __init__(self, training: Training, is_well_trained: bool) -> None:
        self._training = training
        self._ets = len(training.roster)
        self._is_well_trained = is_well_trained
        self._coins = [training.coin(et) for et in training.roster]
        self._watch = LossWatch(self._ets, training.retrain_below or _LOST_BELOW)
        self._feedback = ""  # on the last pair, until a tick has carried it

    def run(self) -> Steps:
        watch = self._watch
        while not watch.knows_enough() or self._ets == 1:
            watch.note((yield read()), (yield read()))
        doubtful = yield from self._test_meter()
        watch.allow_for_training(_TRAINING_SLOTS_PER_ET * self._ets)
        while True:
            hidden = self._hidden_loss()
            if max(watch.loss(), hidden) < _REST_BELOW:
                if doubtful:  # a test sees only part of an error, and a fade that ends hides one
                    doubtful = yield from self._test_meter()
                yield from self._rest()
                continue
            loss = max(min(watch.loss(), watch.most_loss()), hidden, _REST_BELOW)
            doubtful |= loss > _DOUBT_ABOVE
            dither, error = math.sqrt(_DITHER_SHARE * loss), (1 - _DITHER_SHARE) * loss
            step = min(
                _STEP_OVER_KALMAN * 2 * dither * error / self._ets / watch.spread(), math.sqrt(error / self._ets)
            )
            # The share of an error that one pair removes. A pair measures one of M directions, however quiet the meter.
            bandwidth = min(2 * dither * step / watch.spread(), 1.0) / self._ets
            share = min(max(_RATE_SHARE + _RATE_SHARE_GAIN * watch.persistence, 0.0), _MOST_RATE_SHARE)
            if hidden > _DOUBT_ABOVE:
                share = 0.0  # steps that mend the training also go one way
            yield self._announce(dither, step, share * bandwidth * step / self._training.slot_s)
            for _ in range(_PAIRS_IN_BLOCK):
                signs, ahead, behind = yield from self._pair()
                half = 1 << _SLOPE_BITS - 1
                code = min(max(math.floor(watch.note(ahead, behind) / _SLOPE_UNIT), -half), half - 1) + half
                self._feedback = to_bits(code, _SLOPE_BITS)
                watch.note_steps(signs, _slope(code), bandwidth)

    def _hidden_loss(self) -> float:
        """After a training that does not cope with noise, the first level may be far from a perfect beam's."""
        return 0.0 if self._is_well_trained else self._watch.unresolved_loss()

    def _rest(self) -> Steps:
        if self._feedback:
            yield self._announce(0, 0, 0)
        self._watch.note((yield read()), (yield read()))

    def _test_meter(self) -> Generator[Step, float, bool]:
        """A large dither costs a known share of the power, so what the level loses by it gives the meter's exponent.

        It also makes plain any error that training has left: True if it found some.
        """
        expected = seen = squares = 0.0
        level = abs(self._watch.level) or 1.0
        for rounds in range(1, _TEST_ROUNDS + 1):
            yield self._announce(_TEST_DITHER, 0, 0)
            before = yield read()
            signs, ahead, behind = yield from self._pair()
            yield self._announce(0, 0, 0)
            seen += (before + (yield read()) - ahead - behind) / 2 / level
            squares += ((ahead - behind) / 2 / level) ** 2
            expected += math.sin(_TEST_DITHER) ** 2 * (1 - (sum(signs) / self._ets) ** 2)
            error = self._watch.spread() * math.sqrt(2 * rounds)
            if expected > 0.2 and seen > 5 * error:
                break
        if expected and not 0.5 * expected - 2 * error < seen < 1.4 * expected + 2 * error:
            self._watch.exponent = max(seen, error, 1e-6) / expected
        beyond_noise = squares / rounds / self._watch.exponent**2 - _CLEAR_OF_NOISE * self._watch.spread() ** 2
        error = self._ets * beyond_noise / math.sin(2 * _TEST_DITHER) ** 2
        self._watch.believe_in(error)
        return error > _WORTH_CORRECTING

    def _pair(self) -> Generator[Step, float, tuple[list[int], float, float]]:
        signs = [_sign(coin) for coin in self._coins]
        feedback = self._feedback
        self._feedback = ""
        ahead = yield slot(feedback)
        behind = yield slot()
        return signs, ahead, behind

    def _announce(self, dither: float, step: float, nudge: float) -> Step:
        feedback, self._feedback = self._feedback or "0" * _SLOPE_BITS, ""
        return tell(feedback + _encode(dither, step, nudge))


def track(training: Training, is_well_trained: bool = False) -> Steps:
    """Returns when the beam is lost: when the level stays below a share of the best that it has held."""
    training.timed = True
    yield training.start(TrackingEt)
    try:
        yield from _TrackingEr(training, is_well_trained).run()
    except BeamLostError:
        yield tell(_STOP)
