"""One ER's simulated meter. It needs nothing of the world but the power at its input."""

import math
import random

from testbed.config.schema import MockSection
from testbed.devices.meters.reading import Reading, to_watts
from testbed.protocols.protocol import derive_seed
from testbed.protocols.receivers import HUB
from testbed.sim.world.meter_law import MeterLaw

_CLEAR_OF_FLOOR = 3  # deviations


def seed_of(purpose: str, seed: int, trial: int, er: int) -> int:
    """The hub's does not depend on whether there are others."""
    return derive_seed(purpose, seed, trial) if er == HUB else derive_seed(purpose, seed, trial, er)


class SimulatedMeter:
    def __init__(self, mock: MockSection, seed: int, trial: int, er: int) -> None:
        self.input_w = 0.0
        self._noise_db = mock.noise_db
        self._floor_w = 0.0 if mock.noise_floor_dbm is None else to_watts(mock.noise_floor_dbm)
        self._law = MeterLaw.of(mock)
        if self._noise_db or self._floor_w:  # seeding costs as much as a slot
            self._noise = random.Random(seed_of("noise", seed, trial, er)).gauss

    def sample_w(self) -> float:
        """With fresh noise."""
        power_w = self.input_w
        if self._noise_db:
            power_w *= 10 ** (self._noise(0, self._noise_db) / 10)
        if self._floor_w:
            power_w = max(0.0, power_w + self._noise(0, self._floor_w))
        return self._law.reads_w(power_w) if self._law else power_w

    def read(self, averages: int) -> Reading:
        power_w = self.sample_w() if averages == 1 else sum(self.sample_w() for _ in range(averages)) / averages
        return Reading(power_w, power_w, power_w)

    def lost_below_w(self, averages: int) -> float:
        """Below this input, a reading is more noise than power."""
        return _CLEAR_OF_FLOOR * self._floor_w / math.sqrt(averages)
