"""The rectenna and the meter of many trials. Each trial's noise is the very draws that SimulatedMeter makes."""

import random
from collections.abc import Sequence

import numpy as np

from testbed.devices.meters.reading import to_watts
from testbed.protocols.paper.batched import Reals
from testbed.protocols.receivers import HUB
from testbed.protocols.rectenna import Rectenna
from testbed.sim.world.meter import SimulatedMeter, seed_of
from testbed.sim.world.scene import Scene
from testbed.trial.records import TrialSpec


class BatchMeter:
    """It takes `readings` readings, and keeps each: `rf_w`, `true_w` and `read_w` are by trial and reading."""

    def __init__(self, specs: Sequence[TrialSpec], scene: Scene, readings: int) -> None:
        first = specs[0]
        self.taken = 0
        self.rf_w = np.empty((len(specs), readings))
        self.true_w = np.empty_like(self.rf_w)
        self.read_w = np.empty_like(self.rf_w)
        self.lost_below_w = SimulatedMeter(scene.mock, 0, 0, HUB).lost_below_w(first.setup.averages[HUB])
        self._rectenna = Rectenna(scene.rectenna) if scene.rectenna else None
        self._noise_db = scene.mock.noise_db
        self._floor_w = 0.0 if scene.mock.noise_floor_dbm is None else to_watts(scene.mock.noise_floor_dbm)
        draws_in_a_sample = sum(1 for size in (self._noise_db, self._floor_w) if size)
        shape = (readings, first.setup.averages[HUB], draws_in_a_sample)
        self._draws = np.array([_normal_draws(spec, shape) for spec in specs]) if draws_in_a_sample else None

    def __call__(self, rf_w: Reals) -> Reals:
        true_w = _harvested_w(self._rectenna, rf_w) if self._rectenna else rf_w
        read_w = true_w if self._draws is None else self._with_noise(true_w, self._draws[:, self.taken])
        self.rf_w[:, self.taken] = rf_w
        self.true_w[:, self.taken] = true_w
        self.read_w[:, self.taken] = read_w
        self.taken += 1
        return read_w

    def _with_noise(self, true_w: Reals, draws: Reals) -> Reals:
        samples_w = true_w[:, None]
        if self._noise_db:
            samples_w = samples_w * 10 ** (draws[..., 0] * self._noise_db / 10)
        if self._floor_w:
            samples_w = np.maximum(0.0, samples_w + draws[..., -1] * self._floor_w)
        mean_w: Reals = samples_w.mean(axis=1)
        return mean_w


def _normal_draws(spec: TrialSpec, shape: tuple[int, int, int]) -> Reals:
    gauss = random.Random(seed_of("noise", spec.settings.seed, spec.trial, HUB)).gauss
    return np.reshape([gauss() for _ in range(shape[0] * shape[1] * shape[2])], shape)


def _harvested_w(rectenna: Rectenna, rf_w: Reals) -> Reals:
    """As Rectenna.dc_w, whose end segments go on beyond its points."""
    rows_rf = np.array(rectenna.rf_dbm)
    rows_dc = np.array(rectenna.dc_dbm)
    is_lit = rf_w > 0
    rf_dbm = 10 * np.log10(np.where(is_lit, rf_w, 1.0)) + 30
    right = np.searchsorted(rows_rf, rf_dbm, side="right").clip(1, len(rows_rf) - 1)
    left = right - 1
    rise_db = rows_dc[right] - rows_dc[left]
    run_db = rows_rf[right] - rows_rf[left]
    dc_dbm = rows_dc[left] + (rf_dbm - rows_rf[left]) * rise_db / run_db
    return np.where(is_lit, 10 ** (dc_dbm / 10 - 3), 0.0)
