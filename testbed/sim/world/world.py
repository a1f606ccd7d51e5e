"""Everything between the radios and the meter's input: channel, impairments and rectenna.

Time here is counted in slots and not read from a clock, so one seed gives one result at any speed.
"""

import cmath
import math
import random
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from testbed.config.schema import Velocity
from testbed.devices.meters.reading import to_watts
from testbed.protocols.events import Tick
from testbed.protocols.protocol import derive_seed
from testbed.protocols.receivers import HUB
from testbed.protocols.rectenna import Rectenna
from testbed.sim.world.air import FIELDS_IN_ROW, Air
from testbed.sim.world.drift import PhaseWalk
from testbed.sim.world.meter import SimulatedMeter
from testbed.sim.world.scene import Scene
from testbed.trial.places import Place

READING_S = 0.001  # how long the simulated meter integrates

Fields = NDArray[np.complex128]  # by ET id


def radios_of(seed: int, trial: int, roster: Sequence[int]) -> list[tuple[float, float]]:
    """By ET id: the phase of its oscillator, and its offset in standard deviations."""
    draw = random.Random(derive_seed("radios", seed, trial))
    return [(draw.uniform(-math.pi, math.pi), draw.gauss()) for _ in range(max(roster) + 1)]


def paths_of(
    scene: Scene, roster: Sequence[int], seed: int, trial: int, er: int, radios: Sequence[tuple[float, float]] | None
) -> list[complex]:
    """Each ET's field at the ER, at phase 0 and the config's gain. `radios` matter only with unknown_lo_phase."""
    mock = scene.mock
    channel = scene.paths(seed, trial, max(roster), er)
    paths = []
    for et in roster:
        gain_db, phase_deg = channel[et]
        amplitude = 0.0 if et in mock.dead_ets else math.sqrt(to_watts(mock.tx_power_dbm + gain_db))
        lo_phase = radios[et][0] if radios and mock.unknown_lo_phase else 0.0
        paths.append(cmath.rect(amplitude, math.radians(phase_deg) + lo_phase))
    return paths


class World:
    """One trial's world. Make it after the radios have their gains."""

    def __init__(self, air: Air, scene: Scene, roster: Sequence[int], seed: int, trial: int) -> None:
        mock = self.mock = scene.mock
        self.clock_s = 0.0
        self.roster = roster
        self._extra_gains_db = scene.extra_gains_db
        size = max(roster) + 1
        rows = np.frombuffer(air.memory, np.float64, size * FIELDS_IN_ROW).reshape(size, FIELDS_IN_ROW)
        self.carriers = rows.view(np.complex128)[:, 0]
        self.full = rows[:, 2].copy()  # each carrier's amplitude when on
        self._strays = rows[:, 4]
        self._has_strays = bool(self._strays.any())

        radios = radios_of(seed, trial, roster)
        offsets_hz = np.zeros(size)
        self._clock_of = np.arange(size)  # by ET: the first ET here that has its LO
        for et in roster:
            first = scene.second_channels.get(et, et)
            self._clock_of[et] = first if first in roster else et
        for et in roster:
            given = mock.frequency_offset_hz
            clock = self._clock_of[et]
            own_hz = given[scene.ets.index(clock)] if isinstance(given, tuple) else given * radios[clock][1]
            offsets_hz[et] = rows[et, 3] + own_hz
        self._offsets_hz = offsets_hz - offsets_hz[roster[0]] if len({offsets_hz[et] for et in roster}) > 1 else None
        # Carriers far apart beat, and a reading averages the beat away.
        self.beat = None if self._offsets_hz is None else BeatingCarriers(offsets_hz)
        self._walk = np.random.default_rng(derive_seed("walk", seed, trial)) if mock.frequency_walk_hz else None
        if self._walk and self._offsets_hz is None:
            self._offsets_hz = np.zeros(size)

        self.ers: dict[int, ErWorld] = {}
        for er in sorted(scene.channels):
            paths = np.zeros(size, np.complex128)
            paths[list(roster)] = paths_of(scene, roster, seed, trial, er, radios)
            self.ers[er] = ErWorld(self, paths, SimulatedMeter(mock, seed, trial, er))

        self.curve = scene.rectenna
        self._rectenna = Rectenna(scene.rectenna) if scene.rectenna else None
        self.garbles = mock.feedback_bit_error_rate > 0
        if self.garbles:  # seeding costs as much as a slot
            self._bit_errors = random.Random(derive_seed("bits", seed, trial)).random
        degrees = mock.drift_deg_per_slot
        self._drift = PhaseWalk(degrees, derive_seed("drift", seed, trial)) if degrees else None
        self.bursts = 0
        self._burst_draw = random.Random(derive_seed("bursts", seed, trial)).random if mock.burst_probability else None
        self.holding = False
        self.moves = bool(scene.room and scene.place) and mock.er_velocity_m_s != Velocity()
        self._turned = np.ones(size, np.complex128)  # by drift and the carriers' offsets, so far
        self._place = scene.place
        self._channel_at = scene.room.channels() if scene.room else None
        self._fields = self._fields_at(scene.place) if scene.room and scene.place else None

    def go_on_from(self, earlier: "World") -> None:
        """Takes over the time, the drift and the chance of a world with the same [mock], whose ETs had other gains."""
        shared = slice(min(len(self.full), len(earlier.full)))
        turns = np.ones_like(self._turned)
        turns[shared] = earlier._turned[shared]
        self._turn(turns)
        self.clock_s = earlier.clock_s
        self._drift = earlier._drift
        self._burst_draw = earlier._burst_draw
        self._walk = earlier._walk
        if self._walk and self._offsets_hz is not None and earlier._offsets_hz is not None:
            self._offsets_hz[shared] = earlier._offsets_hz[shared]
        if earlier._place:
            self.move_to(earlier._place)
        for er in self.ers.keys() & earlier.ers.keys():
            self.ers[er].meter = earlier.ers[er].meter

    def move_to(self, place: Place) -> None:
        """Moves the hub's antenna. What drift and the radios have added to each path stays."""
        if self._fields is not None:
            fields = self._fields_at(place)
            self.ers[HUB].move(fields / self._fields)
            self._fields = fields
            self._place = place

    def _fields_at(self, place: Place) -> Fields:
        assert self._channel_at
        channel = self._channel_at(place)
        fields = np.ones(len(self.full), np.complex128)
        for et in self.roster:
            fields[et] = cmath.rect(10 ** (channel[et][0] / 20), math.radians(channel[et][1]))
        return fields

    def assume_the_operators_gains(self) -> None:
        """Gives every ET tx_power_dbm at the operator's gain_db, even one whose own config names another."""
        for er in self.ers.values():
            er.paths /= np.where(self.full > 0, self.full, 1.0)
            for et, extra_db in self._extra_gains_db.items():
                er.paths[et] *= 10 ** (extra_db / 20)
            er.find_optimum()

    def advance(self, settle_s: float, queued_s: float = 0.0) -> None:
        """One slot passes: phases move, and each meter's input settles towards its new power.

        `queued_s` is how long the new phases took to come on the air, before the settle time began.
        """
        mock = self.mock
        elapsed_s = queued_s + settle_s + READING_S
        self.clock_s += elapsed_s
        if self.moves and self.holding and self._place:
            x, y, z = self._place
            speed = mock.er_velocity_m_s
            self.move_to((x + speed.x * elapsed_s, y + speed.y * elapsed_s, z + speed.z * elapsed_s))
        if self._drift is not None:
            self._turn(self._drift.turns(len(self.full)))
        if self._offsets_hz is not None:
            if self._walk:
                steps_hz = self._walk.normal(0, mock.frequency_walk_hz * elapsed_s**0.5, len(self.full))
                self._offsets_hz += steps_hz[self._clock_of]
            self._turn(np.exp(1j * math.tau * elapsed_s * self._offsets_hz))
        burst_w = 0.0
        if self._burst_draw and self._burst_draw() < mock.burst_probability:
            burst_w = to_watts(mock.burst_dbm)
            self.bursts += 1
        for er in self.ers.values():
            rf_w = er.carrier_power_w()
            er.slot_efficiency = er.share_of_optimum(rf_w)
            if self._has_strays:
                rf_w += float(self._strays @ er.path_gains)
            er.slot_rf_w = rf_w
            er.slot_power_w = self._harvested_w(rf_w)
            input_w = self._harvested_w(rf_w + burst_w) if burst_w else er.slot_power_w
            if time_constant_s := mock.meter_time_constant_s:
                input_w += (er.meter.input_w - input_w) * math.exp(-(settle_s + READING_S) / time_constant_s)
            er.meter.input_w = input_w

    def garble(self, tick: Tick) -> Tick:
        rate = self.mock.feedback_bit_error_rate
        return Tick("".join("10"[int(bit)] if self._bit_errors() < rate else bit for bit in tick.bits))

    def _turn(self, turns: Fields) -> None:
        """An ET's own phase moves alike at every ER."""
        self._turned *= turns
        for er in self.ers.values():
            er.paths *= turns

    def _harvested_w(self, rf_w: float) -> float:
        return self._rectenna.dc_w(rf_w) if self._rectenna else rf_w


class ErWorld:
    """The paths to one ER, and what arrived there in the last slot."""

    def __init__(self, world: World, paths: Fields, meter: SimulatedMeter) -> None:
        self.paths = paths
        self.path_gains = np.abs(paths) ** 2
        self.meter = meter
        self.slot_efficiency = 0.0
        self.slot_rf_w = 0.0
        self.slot_power_w = 0.0
        self._roster = world.roster
        self._carriers = world.carriers
        self._full = world.full
        self._beat = world.beat
        self.find_optimum()

    def find_optimum(self) -> None:
        amplitudes = np.abs(self.paths)
        self._optimum_w = float(amplitudes @ self._full) ** 2
        self.incoherent_w = float(amplitudes**2 @ self._full**2)

    def move(self, change: Fields) -> None:
        self.paths *= change
        self.path_gains *= np.abs(change) ** 2
        self.find_optimum()

    def carrier_power_w(self) -> float:
        if self._beat is None:
            return abs(complex(self.paths.dot(self._carriers))) ** 2
        return self._beat.mean_power(self.paths * self._carriers)

    def share_of_optimum(self, power_w: float) -> float:
        # An emulated radio's LO leakage can lift the ratio a hair above 1.
        return min(1.0, power_w / self._optimum_w) if self._optimum_w else 0.0

    def efficiency(self) -> float:
        return self.share_of_optimum(self.carrier_power_w())

    def is_lost_in_floor(self, averages: int) -> bool:
        return self.meter.input_w < self.meter.lost_below_w(averages)

    def arrivals(self) -> dict[int, complex]:
        fields = (self.paths * self._carriers).tolist()
        return {et: fields[et] for et in self._roster}

    def channel(self) -> list[complex]:
        fields = (self.paths * self._full).tolist()
        return [fields[et] for et in self._roster]


class BeatingCarriers:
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
