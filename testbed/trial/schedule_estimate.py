"""A schedule's efficiency with no truth: what was read of it, over the bound of the channels that sounding fitted.

The probes were far weaker than the beams are. So a beam that reads as predicted vouches for the fit and for the scale.
"""

import cmath
import math
from collections.abc import Mapping, Sequence

from testbed.devices.meters.reading import Reading
from testbed.devices.meters.scale import Quantity
from testbed.findings import Finding, finding
from testbed.measure.level import Noise
from testbed.training.receivers import Schedule
from testbed.training.rectenna import Rectenna
from testbed.trial.link import Readings
from testbed.trial.observer import doubts_of
from testbed.trial.records import TrialSpec
from testbed.trial.schedule import Score

ROUNDS = 5  # readings of each beam; the middle one counts

_PREDICTED_WITHIN = 0.1
_MOST_NOISE = 0.25  # as a share of a level
_MOST_ABOVE_ONE = 0.06
_ABOVE_THE_DARK = 1.3  # a log detector's floor is not sharp
_DARK = 0.001  # of an ER's strongest beam
_DARK_ROUNDS_TO_BELIEVE = 2


class ScheduleEstimate:
    """`beams` has the readings of each beam of the schedule, and `noises` what the checks saw of each meter."""

    def __init__(
        self,
        spec: TrialSpec,
        schedule: Schedule,
        score: Score,
        beams: Sequence[Readings],
        noises: Mapping[int, Noise],
        quantities: Mapping[int, Quantity],
    ) -> None:
        self._schedule = schedule
        self._score = score
        self._beams = beams
        self._noises = noises
        self._served = [receiver.id for receiver in spec.having("served")]
        self._rectennas = {
            each.id: Rectenna(each.curve) for each in spec.receivers if each.curve and quantities[each.id] == "dc"
        }
        self.doubts = doubts_of(schedule)
        self.doubts += [(er, doubt) for er in self._served if (doubt := self._doubt_of(er))]
        self.value: float | None = None
        self.turns_power_w: dict[int, float] = {}
        if not any(er in self._served for er, _ in self.doubts):
            shares = [beam.share for beam in schedule.beams]
            value = score.efficiency(list(zip(shares, map(self._served_rf_w, beams), strict=True)))
            if value > 1 + _MOST_ABOVE_ONE:
                self.doubts += [(er, finding("unpredicted", ratio=value)) for er in self._served]
            else:
                self.value = value
                self.turns_power_w = score.turns_power_w(quantities)
        self.null_db = {each.id: self._null_db(each.id) for each in spec.having("protected")}
        self.holds = self.value is not None
        self._dark_slots = dict.fromkeys(self._served, 0)
        self._strongest = {er: max(readings[er].level for readings in beams) for er in self._served}

    def note_held(self, readings: Readings) -> None:
        self._score.add_held_slot(self._served_rf_w(readings))
        longest_wait = 1 / self._schedule.beams[-1].share
        for er in self._served:
            is_dark = readings[er].level < _DARK * self._strongest[er] or self._is_in_floor(er, readings[er])
            self._dark_slots[er] = self._dark_slots[er] + 1 if is_dark else 0
            if readings[er].saturated:
                self._doubt_hold(er, finding("saturated"))
            elif self._dark_slots[er] >= _DARK_ROUNDS_TO_BELIEVE * longest_wait and er not in self._rectennas:
                self._doubt_hold(er, finding("dropout"))  # a rectenna may rightly be dark while the beam decays

    def after_hold(self) -> None:
        if (self._score.hold_efficiency() or 0.0) > 1 + _PREDICTED_WITHIN:
            self._doubt_hold(self._served[0], finding("unsteady"))

    def hold_efficiency(self) -> float | None:
        return self._score.hold_efficiency() if self.holds else None

    def _doubt_hold(self, er: int, doubt: Finding) -> None:
        if self.holds:
            self.doubts.append((er, doubt))
        self.holds = False

    def _doubt_of(self, er: int) -> Finding | None:
        """By the beam that should bring it most."""
        channel = self._schedule.channels[er]
        predicted_w = [_power_w(channel, beam.phases) for beam in self._schedule.beams]
        best = predicted_w.index(max(predicted_w))
        reading = self._beams[best][er]
        if any(readings[er].saturated for readings in self._beams):
            return finding("saturated")
        if self._is_in_floor(er, reading) or not predicted_w[best]:
            return finding("no_beam")
        noise = self._noises[er].deviation(reading.level) / reading.level
        if noise > _MOST_NOISE:
            return finding("noisy")
        ratio = self._rf_w(er, reading.level) / predicted_w[best]
        if abs(ratio - 1) > _PREDICTED_WITHIN + 2 * noise / math.sqrt(ROUNDS):
            return finding("unpredicted", ratio=ratio)
        return None

    def _null_db(self, er: int) -> float | None:
        """Where the meter cannot see the null, that of the least that it could see."""
        reading = self._beams[0][er]
        if er in self._schedule.poorly_fitted or reading.saturated:
            return None
        level = reading.level
        if self._is_in_floor(er, reading):
            self.doubts.append((er, finding("null_unseen")))
            level = max(level, self._floor(er))
        return self._score.null_db(er, self._rf_w(er, level)) if level > 0 else None

    def _floor(self, er: int) -> float:
        noise = self._noises[er]
        return _ABOVE_THE_DARK * abs(noise.dark) + 3 * noise.floor

    def _is_in_floor(self, er: int, reading: Reading) -> bool:
        return reading.below_floor or reading.level <= self._floor(er)

    def _served_rf_w(self, readings: Readings) -> dict[int, float]:
        return {er: self._rf_w(er, readings[er].power_w or 0.0) for er in self._served}

    def _rf_w(self, er: int, read_w: float) -> float:
        return self._rectennas[er].rf_w(read_w) if er in self._rectennas else read_w


def _power_w(channel: Sequence[complex], phases: Mapping[int, float]) -> float:
    fields = (field * cmath.rect(1, phases[et]) for field, et in zip(channel, sorted(phases), strict=True))
    return abs(sum(fields)) ** 2
