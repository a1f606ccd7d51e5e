"""The hub's part in one tracked slot: choose a nudge, hear which ETs got it, and learn from the readings."""

import math
from collections import deque
from statistics import median_low

import numpy as np

from testbed import Training
from testbed.protocols.harvest import TINY, Fields, Reals
from testbed.protocols.sounding.readings import ears_of
from testbed.protocols.sounding.sounded import Sounded
from testbed.protocols.sounding.tracking import nudges
from testbed.protocols.sounding.tracking.aim import Aim
from testbed.protocols.sounding.tracking.filter import PhaseFilter
from testbed.protocols.sounding.tracking.nudges import CORRECTIONS, DITHERS, Nudge

_LEAST_ERROR = 0.001
_MOST_ERROR = 0.1
_SLOTS_BETWEEN_CLIMBS = 4  # with no null
_COST_OF_A_LEAK = 1.0  # against the same share of the served power
_DITHER_SHARE = 0.7  # of the variance of the phases
_SLOTS_IN_MISSED = 50
_SLOTS_IN_USUAL_GAP = 31
_LONGEST_GAP = 100.0  # slots
_CORRECTION_SIZES = np.array(nudges.CORRECTION_SIZES)
_DITHER_SIZES = np.array(nudges.DITHER_SIZES)


class Tracker:
    def __init__(self, training: Training, schedule: Sounded) -> None:
        served = ears_of(training, "served", offsets_w=schedule.offsets_w)
        protected = ears_of(training, "protected", offsets_w=schedule.offsets_w)
        self._training = training
        self._ears = [*served, *protected]
        self._served = len(served)
        self._has_nulls = bool(protected) and not schedule.beyond_a_null
        self._may_climb = not schedule.beyond_a_null  # such a beam is a compromise, which is kept as it is
        channels = np.array([schedule.channels[ear.id] for ear in self._ears])
        self._scales_w = (np.abs(channels) ** 2).sum(axis=1) + TINY
        channels /= np.sqrt(self._scales_w)[:, None]
        self._path_weights = np.abs(channels) ** 2 / ((np.abs(channels) ** 2).sum(axis=0) + TINY)
        errors = np.minimum([schedule.errors[ear.id] for ear in self._ears], _MOST_ERROR) + _LEAST_ERROR
        self._filter = PhaseFilter(channels, errors, has_rates=training.timed)

        self._beams: Fields = np.array([list(weights.values()) for _, weights in schedule.beams])
        shares = np.array([share for share, _ in schedule.beams])
        self._aim = Aim(training.goal, [ear.receiver for ear in served], self._beams, shares, self._scales_w)
        self._coins = [training.coin(et) for et in training.roster]
        self._offsets = np.zeros(len(training.roster))  # as the ETs have them
        self._missed = 0.0  # the share of the ETs that a nudge does not reach
        self._slots = 0
        self._read_at_s = schedule.time_s
        self._gaps_s: deque[float] = deque(maxlen=_SLOTS_IN_USUAL_GAP)

    def choose(self, beam: int) -> Nudge:
        """For a slot of this beam."""
        self._take_aim()
        rows = np.frombuffer(b"".join(map(nudges.toss, self._coins)), np.uint8).reshape(len(self._coins), -1)
        signs = np.where(np.unpackbits(rows, axis=1, bitorder="little").T, 1.0, -1.0)
        correction, correction_size = self._best_correction(signs[:CORRECTIONS])
        self._correction = signs[correction] * _CORRECTION_SIZES[correction_size]
        self._beam = self._beams[beam]
        dither, dither_size = self._best_dither(signs[CORRECTIONS:])
        self._dither = signs[CORRECTIONS + dither] * _DITHER_SIZES[dither_size]
        return Nudge(correction, correction_size, dither_size, dither)

    def learn(self) -> None:
        """From the readings of that slot. An ET that heard a wrong bit has not moved, and says so by listening."""
        self._slots += 1
        self._filter.wait(self._slots_since_last_reading())
        listening = self._training.listening
        has_heard = np.array([et not in listening for et in self._training.roster])
        self._missed += (1 - has_heard.mean() - self._missed) / min(self._slots, _SLOTS_IN_MISSED)
        self._offsets += self._correction * has_heard
        forecast = self._filter.forecast(self._beam * np.exp(1j * (self._offsets + self._dither * has_heard)))
        samples = [ear.last_sample() for ear in self._ears]
        rf_w = [ear.rf_w(sample.power_w) for ear, sample in zip(self._ears, samples, strict=True)]
        saturated = np.array([sample.saturated for sample in samples])
        dark = np.array([sample.dark for sample in samples])
        self._filter.update(forecast, rf_w / self._scales_w, at_least=saturated, at_most=dark)

    def _slots_since_last_reading(self) -> float:
        """In usual ones: the carriers drift on through a slot that is held up."""
        gap_s = self._training.time_s - self._read_at_s
        self._read_at_s = self._training.time_s
        self._gaps_s.append(gap_s)
        return min(gap_s / (median_low(self._gaps_s) + TINY), _LONGEST_GAP)

    def _take_aim(self) -> None:
        paths = self._filter.paths()
        self._aim.follow((self._filter.phases * self._path_weights).sum(axis=0))
        if self._may_climb and (self._has_nulls or self._slots % _SLOTS_BETWEEN_CLIMBS == 0):
            self._aim.climb(paths, self._filter.gains)
        if self._has_nulls:
            self._aim.spare(paths[self._served :])
            self._protected = paths[self._served :] * self._beams[0] * np.exp(1j * self._offsets)

    def _best_correction(self, signs: Reals) -> tuple[int, int]:
        """The column and the size that leave the least costly error. A turn of all ETs alike costs nothing."""
        importances = self._aim.importances
        costs = np.diag(importances) - np.outer(importances, importances)
        if self._has_nulls:
            costs += _COST_OF_A_LEAK * (self._protected.conj().T @ self._protected).real
        weighted = signs @ costs
        along = weighted @ (self._aim.offsets - self._offsets)
        lengths = (weighted * signs).sum(axis=1)
        gains = 2 * np.outer(along, _CORRECTION_SIZES) - np.outer(lengths, _CORRECTION_SIZES**2)
        return divmod(int(gains.argmax()), len(_CORRECTION_SIZES))

    def _best_dither(self, signs: Reals) -> tuple[int, int]:
        """At the top of a beam, a small error hardly shows. A dither of about its size makes it show."""
        variances = self._filter.phase_variances[: self._served].mean(axis=0)
        wanted = _DITHER_SHARE * variances @ self._aim.importances
        if not self._has_nulls:
            return 0, _nearest_size(wanted)

        # Nor does a power show the angle of the field at a null. So the dither moves that around a small circle.
        forecast = self._filter.forecast(self._beam * np.exp(1j * (self._offsets + self._correction)))
        paths = forecast.paths[self._served :]
        doubts = forecast.variances[self._served :]
        most = doubts.min() / max(DITHERS ** (-1 / len(doubts)), self._missed)
        size = _nearest_size(min(wanted, most))
        circle = np.sqrt(doubts) * 1j ** (self._slots % 4)
        fields = np.exp(1j * _DITHER_SIZES[size] * signs) @ paths.T
        return int((np.abs(fields - circle) ** 2).sum(axis=1).argmin()), size


def _nearest_size(variance: float) -> int:
    return int(np.abs(_DITHER_SIZES - math.sqrt(variance)).argmin())
