"""Everything between the radios and the meter's input: channel, impairments and rectenna.

Time here is counted in slots and not read from a clock, so one seed gives one result at any speed.
"""

import cmath
import math
import random
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from testbed.devices.meters.reading import Reading, to_watts
from testbed.sim.air import FIELDS_IN_ROW, Air
from testbed.sim.meter_law import MeterLaw
from testbed.sim.scene import Scene
from testbed.training.events import Tick
from testbed.training.protocol import derive_seed
from testbed.training.rectenna import Rectenna
from testbed.trial.places import Place

READING_S = 0.001  # how long the simulated meter integrates
_CLEAR_OF_FLOOR = 3  # deviations


class World:
    """One trial's world. Make it after the radios have their gains."""

    def __init__(self, air: Air, scene: Scene, roster: Sequence[int], seed: int, trial: int) -> None:
        mock = self.mock = scene.mock
        self.clock_s = 0.0
        self._roster, self._extra_gains_db = roster, scene.extra_gains_db
        size = max(roster) + 1
        rows = np.frombuffer(air.memory, np.float64, size * FIELDS_IN_ROW).reshape(size, FIELDS_IN_ROW)
        self._carriers = rows.view(np.complex128)[:, 0]
        self._strays = rows[:, 4]

        channel = scene.paths(seed, trial, size - 1)
        draw = random.Random(derive_seed("radios", seed, trial))
        radios = [(draw.uniform(-math.pi, math.pi), draw.gauss()) for _ in range(size)]
        self._paths = np.zeros(size, np.complex128)
        offsets_hz = np.zeros(size)
        for et in roster:
            gain_db, phase_deg = channel[et]
            lo_phase, offset_draw = radios[et]
            amplitude = 0.0 if et in mock.dead_ets else math.sqrt(to_watts(mock.tx_power_dbm + gain_db))
            self._paths[et] = cmath.rect(amplitude, math.radians(phase_deg) + lo_phase * mock.unknown_lo_phase)
            given = mock.frequency_offset_hz
            offsets_hz[et] = rows[et, 3] + (
                given[scene.ets.index(et)] if isinstance(given, tuple) else given * offset_draw
            )
        self._path_gains = np.abs(self._paths) ** 2
        self._full = rows[:, 2].copy()
        self._optimum_w = float(np.abs(self._paths) @ self._full) ** 2
        self._has_strays = bool(self._strays @ self._path_gains)
        self._offsets_hz = offsets_hz - offsets_hz[roster[0]] if len({offsets_hz[et] for et in roster}) > 1 else None
        # Carriers far apart beat, and a reading averages the beat away.
        self._beat = None if self._offsets_hz is None else Beat(offsets_hz)
        self._walk = np.random.default_rng(derive_seed("walk", seed, trial)) if mock.frequency_walk_hz else None
        if self._walk and self._offsets_hz is None:
            self._offsets_hz = np.zeros(size)

        self.rectify = Rectenna(scene.rectenna) if scene.rectenna else None
        self._floor_w = 0.0 if mock.noise_floor_dbm is None else to_watts(mock.noise_floor_dbm)
        self.garbles = mock.feedback_bit_error_rate > 0
        if mock.noise_db or self._floor_w:  # seeding costs as much as a slot
            self._noise = random.Random(derive_seed("noise", seed, trial)).gauss
        if self.garbles:
            self._bit_errors = random.Random(derive_seed("bits", seed, trial)).random
        self._drift = np.random.default_rng(derive_seed("drift", seed, trial)) if mock.drift_deg_per_slot else None
        self._law = MeterLaw.of(mock)
        self.bursts = 0
        if mock.burst_probability:
            self._burst_draw = random.Random(derive_seed("bursts", seed, trial)).random
        self._input_w = 0.0
        self.slot_efficiency = 0.0
        self.slot_rf_w = 0.0
        self.slot_power_w = 0.0
        self.holding, self._place = False, scene.place
        self._channel_at = scene.room.channels() if scene.room else None
        self._fields = self._fields_at(scene.place) if scene.room and scene.place else None

    def move_to(self, place: Place) -> None:
        """What drift and the radios have added to each path stays."""
        if self._fields is not None:
            fields = self._fields_at(place)
            change, self._fields, self._place = fields / self._fields, fields, place
            self._paths *= change
            self._path_gains *= np.abs(change) ** 2
            self._optimum_w = float(np.abs(self._paths) @ self._full) ** 2

    def _fields_at(self, place: Place) -> NDArray[np.complex128]:
        assert self._channel_at
        fields, channel = np.ones(len(self._paths), np.complex128), self._channel_at(place)
        for et in self._roster:
            fields[et] = cmath.rect(10 ** (channel[et][0] / 20), math.radians(channel[et][1]))
        return fields

    def assume_the_operators_gains(self) -> None:
        """Gives every ET tx_power_dbm at the operator's gain_db, even one whose own config names another."""
        self._paths /= np.where(self._full > 0, self._full, 1.0)
        for et, extra_db in self._extra_gains_db.items():
            self._paths[et] *= 10 ** (extra_db / 20)
        self._optimum_w = float(np.abs(self._paths) @ self._full) ** 2

    def advance(self, settle_s: float, queued_s: float = 0.0) -> None:
        """One slot passes: phases move, and the meter's input settles towards the new power.

        `queued_s` is how long the new phases took to come on the air, before the settle time began.
        """
        elapsed_s = queued_s + settle_s + READING_S
        self.clock_s += elapsed_s
        if self._fields is not None and self.holding and self._place:
            (x, y, z), speed = self._place, self.mock.er_velocity_m_s
            self.move_to((x + speed.x * elapsed_s, y + speed.y * elapsed_s, z + speed.z * elapsed_s))
        if self._drift is not None:
            self._paths *= np.exp(
                1j * math.radians(self.mock.drift_deg_per_slot) * self._drift.normal(size=len(self._paths))
            )
        if self._offsets_hz is not None:
            if self._walk:
                self._offsets_hz += self._walk.normal(0, self.mock.frequency_walk_hz * elapsed_s**0.5, len(self._paths))
            self._paths *= np.exp(1j * math.tau * elapsed_s * self._offsets_hz)
        power_w = self._carrier_power_w()
        self.slot_efficiency = 1.0 if power_w > self._optimum_w > 0 else power_w / (self._optimum_w or 1.0)
        if self._has_strays:
            power_w += float(self._strays @ self._path_gains)
        self.slot_rf_w = power_w
        self.slot_power_w = power_w = self._harvested_w(power_w)
        if self.mock.burst_probability and self._burst_draw() < self.mock.burst_probability:
            power_w = self._harvested_w(self.slot_rf_w + to_watts(self.mock.burst_dbm))
            self.bursts += 1
        if time_constant_s := self.mock.meter_time_constant_s:
            power_w += (self._input_w - power_w) * math.exp(-(settle_s + READING_S) / time_constant_s)
        self._input_w = power_w

    def _harvested_w(self, rf_w: float) -> float:
        return self.rectify.dc_w(rf_w) if self.rectify else rf_w

    def sample_w(self) -> float:
        """The power at the meter, with fresh noise."""
        power_w = self._input_w
        if self.mock.noise_db:
            power_w *= 10 ** (self._noise(0, self.mock.noise_db) / 10)
        if self._floor_w:
            power_w = max(0.0, power_w + self._noise(0, self._floor_w))
        return self._law.reads_w(power_w) if self._law else power_w

    def is_lost_in_floor(self, averages: int) -> bool:
        return self._input_w < _CLEAR_OF_FLOOR * self._floor_w / math.sqrt(averages)

    def read(self, settle_s: float, averages: int) -> Reading:
        """A slot passes, and the mock meter reads."""
        self.advance(settle_s)
        power_w = self.sample_w() if averages == 1 else sum(self.sample_w() for _ in range(averages)) / averages
        return Reading(power_w, power_w, power_w)

    def efficiency(self) -> float:
        # An emulated radio's LO leakage can lift the ratio a hair above 1.
        return min(1.0, self._carrier_power_w() / self._optimum_w) if self._optimum_w else 0.0

    def arrivals(self) -> dict[int, complex]:
        fields = (self._paths * self._carriers).tolist()
        return {et: fields[et] for et in self._roster}

    def garble(self, tick: Tick) -> Tick:
        rate = self.mock.feedback_bit_error_rate
        return Tick("".join("10"[int(bit)] if self._bit_errors() < rate else bit for bit in tick.bits))

    def _carrier_power_w(self) -> float:
        if self._beat is None:
            return abs(complex(self._paths.dot(self._carriers))) ** 2
        return self._beat.mean_power(self._paths * self._carriers)


class Beat:
    """The power of carriers at different frequencies, averaged over one reading."""

    def __init__(self, offsets_hz: NDArray[np.float64]) -> None:
        turns = (offsets_hz - offsets_hz.mean()) * READING_S
        moments = 8 + math.ceil(2 * np.ptp(turns))  # enough for Gauss's quadrature to be exact
        self._by_moments = 2 * moments < len(turns)  # then they cost less than every pair of carriers
        if self._by_moments:
            times, weights = np.polynomial.legendre.leggauss(moments)
            self._at_moments = np.sqrt(weights / 2)[:, None] * np.exp(1j * np.pi * np.outer(times, turns))
        else:
            self._coherence = np.sinc(np.subtract.outer(turns, turns))

    def mean_power(self, fields: NDArray[np.complex128]) -> float:
        if self._by_moments:
            return float(np.linalg.norm(self._at_moments @ fields)) ** 2
        return max(0.0, sum(float(part @ self._coherence @ part) for part in (fields.real.copy(), fields.imag.copy())))
