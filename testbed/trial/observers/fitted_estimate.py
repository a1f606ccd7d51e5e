"""A schedule's efficiency with no truth: what was read of it, over the bound of the channels that sounding fitted.

The probes were far weaker than the beams are. So a beam that reads as predicted vouches for the fit and for the scale.
"""

import math
from collections.abc import Mapping, Sequence

from testbed.devices.meters.reading import Reading
from testbed.devices.meters.scale import PowerKind
from testbed.findings import Finding, finding
from testbed.measure.level import Noise
from testbed.protocols.receivers import Schedule
from testbed.protocols.rectenna import Rectenna
from testbed.trial.link import Readings
from testbed.trial.observers.observer import doubts_of
from testbed.trial.observers.score import Score, incoherent_w, predicted_w
from testbed.trial.records import TrialSpec

ROUNDS = 5  # readings of each beam; the middle one counts

_PREDICTED_WITHIN = 0.1
_MOST_NOISE = 0.25  # as a share of a level
_MOST_ABOVE_ONE = 0.06
_ABOVE_THE_DARK = 1.3  # a log detector's floor is not sharp
_UNHEARD = 0.004  # of the mean power of an ET


class ScheduleEstimate:
    """`beams` has the readings of each beam of the schedule, and `noises` what the checks saw of each meter.

    `least_seen` is the least level that each protected ER's meter has shown that it can tell from darkness.
    """

    def __init__(
        self,
        spec: TrialSpec,
        schedule: Schedule,
        score: Score,
        beams: Sequence[Readings],
        noises: Mapping[int, Noise],
        least_seen: Mapping[int, float],
        power_kinds: Mapping[int, PowerKind],
    ) -> None:
        self._schedule = schedule
        self._score = score
        self._beams = beams
        self._noises = noises
        self._least_seen = least_seen
        self._served = [receiver.id for receiver in spec.having("served")]
        self._rectennas = {
            each.id: Rectenna(each.curve) for each in spec.receivers if each.curve and power_kinds[each.id] == "dc"
        }
        self._doubts = doubts_of(schedule)
        self._doubts += [(er, doubt) for er in self._served if (doubt := self._doubt_of(er))]
        self.value: float | None = None
        self.turns_power_w: dict[int, float] = {}
        if not any(er in self._served for er, _ in self._doubts):
            shares = [beam.share for beam in schedule.beams]
            value = score.efficiency(list(zip(shares, map(self._rf_of, beams), strict=True)))
            if value > 1 + _MOST_ABOVE_ONE:
                self._doubts += [(er, finding("unpredicted", ratio=value)) for er in self._served]
            else:
                self.value = value
                self.turns_power_w = score.turns_power_w(power_kinds)
        self.null_db = {each.id: self._null_db(each.id) for each in spec.having("protected")}
        self._holds = self.value is not None

    def note_held(self, readings: Readings) -> None:
        self._score.add_held_slot(self._rf_of(readings))

    def after_hold(self) -> None:
        if self._holds and (self._score.hold_efficiency() or 0.0) > 1 + _PREDICTED_WITHIN:
            self._doubts.append((self._served[0], finding("unsteady")))
            self._holds = False

    def hold_efficiency(self) -> float | None:
        return self._score.hold_efficiency() if self._holds else None

    def doubts(self) -> list[tuple[int, Finding]]:
        return [*self._doubts, *self._score.shallow_nulls(self.null_db)]

    def unheard_ets(self) -> list[int]:
        """Those whose field is lost in the error of the fit, at every ER."""
        channels = list(self._schedule.channels.values())
        if self._schedule.poorly_fitted:
            return []
        least_w = [_UNHEARD * incoherent_w(channel) / len(channel) for channel in channels]
        return [
            et
            for place, et in enumerate(sorted(self._schedule.beams[0].phases))
            if all(abs(channel[place]) ** 2 < least for channel, least in zip(channels, least_w, strict=True))
        ]

    def _doubt_of(self, er: int) -> Finding | None:
        """By the beam that should bring it most."""
        expected_w = predicted_w(self._schedule, er)
        best = expected_w.index(max(expected_w))
        reading = self._beams[best][er]
        if any(readings[er].saturated for readings in self._beams):
            return finding("saturated")
        if self._is_in_floor(er, reading) or not expected_w[best]:
            return finding("no_beam")
        noise = self._noises[er].deviation(reading.level) / reading.level
        if noise > _MOST_NOISE:
            return finding("noisy")
        ratio = self._rf_w(er, reading.level) / expected_w[best]
        if abs(ratio - 1) > _PREDICTED_WITHIN + 2 * noise / math.sqrt(ROUNDS):
            return finding("unpredicted", ratio=ratio)
        return None

    def _null_db(self, er: int) -> float | None:
        """Where the meter cannot see the null, that of the least that it could see."""
        reading = self._beams[0][er]
        if er in self._schedule.poorly_fitted or reading.saturated:
            return None
        level = reading.level
        if self._is_in_floor(er, reading) or level < self._least_seen[er]:
            self._doubts.append((er, finding("null_unseen")))
            level = max(level, self._floor(er), self._least_seen[er])
        return self._score.null_db(er, self._rf_w(er, level)) if level > 0 else None

    def _floor(self, er: int) -> float:
        noise = self._noises[er]
        return _ABOVE_THE_DARK * abs(noise.dark) + 3 * noise.floor

    def _is_in_floor(self, er: int, reading: Reading) -> bool:
        return reading.below_floor or reading.level <= self._floor(er)

    def _rf_of(self, readings: Readings) -> dict[int, float]:
        return {er: self._rf_w(er, readings[er].power_w or 0.0) for er in self._schedule.channels}

    def _rf_w(self, er: int, read_w: float) -> float:
        return self._rectennas[er].rf_w(read_w) if er in self._rectennas else read_w
