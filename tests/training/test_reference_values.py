"""Mean efficiencies that were computed independently of this code, on the paper's channel."""

import cmath
import math

import numpy as np
import pytest

from testbed.sim import vectorised
from testbed.sim.scene import paper_channel
from testbed.training.protocol import Settings, Training, coin_of, derive_seed
from testbed.training.search import SearchSettings
from tests.helpers import mean, simulate

SEQUENTIAL = {
    (5, "a1"): [0.660, 0.901, 0.974, 0.9935, 0.9984],
    (5, "a2"): [0.660, 0.955, 0.9956, 0.9996, 1.0000],
    (10, "a1"): [0.568, 0.869, 0.966, 0.9913, 0.9978],
    (10, "a2"): [0.568, 0.940, 0.9941, 0.9995, 1.0000],
}
PARALLEL = {
    0.5: {1: 0.293, 5: 0.588, 10: 0.779, 20: 0.936, 40: 0.995},
    0.1: {1: 0.223, 5: 0.410, 10: 0.589, 20: 0.806, 40: 0.958},
    0.9: {1: 0.223, 5: 0.410, 10: 0.589, 20: 0.806, 40: 0.958},
}


def fields_of_seed_1(trials, ets):
    channels = (paper_channel(1, trial, ets).values() for trial in range(1, trials + 1))
    return np.array([[cmath.rect(10 ** (db / 20), math.radians(deg)) for db, deg in channel] for channel in channels])


@pytest.mark.parametrize(("ets", "algorithm"), SEQUENTIAL)
@pytest.mark.slow
def test_sequential_table(ets, algorithm):
    fields = fields_of_seed_1(20_000, ets)
    trained = [vectorised.sequential(fields, SearchSettings(algorithm, 1, windows))[0] for windows in range(1, 6)]
    assert [vectorised.efficiency(f).mean() for f in trained] == pytest.approx(SEQUENTIAL[ets, algorithm], abs=0.003)


@pytest.mark.parametrize("probability", PARALLEL)
@pytest.mark.slow
def test_parallel_table(probability):
    rng = np.random.default_rng(1)
    fields, means = vectorised.paper_fields(rng, 50_000, 7), {}
    for interval in range(1, 41):
        fields = vectorised.parallel_interval(fields, rng.random(fields.shape) < probability, SearchSettings())
        means[interval] = vectorised.efficiency(fields).mean()
    assert {n: means[n] for n in PARALLEL[probability]} == pytest.approx(PARALLEL[probability], abs=0.003)


@pytest.mark.parametrize(("ets", "steps", "trials", "expected"), [(5, 40, 1500, 0.944), (10, 90, 500, 0.897)])
@pytest.mark.slow
def test_rpp(ets, steps, trials, expected):
    # The reference counts perturbations, and we also count the reading before the first.
    results = simulate(ets, trials, protocol="rpp", own={"slots": steps + 1, "step_deg": math.degrees(0.63)})
    assert mean(results) == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("algorithm", ["a1", "a2"])
@pytest.mark.parametrize(("bits", "windows"), [(1, 1), (1, 6), (2, 4), (3, 3)])
def test_the_twin_equals_sequential_training(algorithm, bits, windows):
    records = []
    results = simulate(6, 40, own={"algorithm": algorithm, "bits": bits, "windows": windows}, record=records.append)
    fields = fields_of_seed_1(40, 6)
    trained, slot_powers = vectorised.sequential(fields, SearchSettings(algorithm, bits, windows))
    phases = np.radians([[output.phase_deg for output in result.outputs] for result in results])
    np.testing.assert_allclose(trained, fields * np.exp(1j * phases), rtol=1e-9)
    powers = np.reshape([record.power_w for record in records if record.stage == "train"], (40, -1))
    np.testing.assert_allclose(slot_powers, powers.mean(axis=0), rtol=1e-9)


def test_the_twin_equals_parallel_training():
    results = simulate(7, 40, protocol="parallel", own={"intervals": 8, "probability": 0.3})
    seeds = [Training("", Settings(), (), derive_seed("coins", 1, trial)).start().event.seed for trial in range(1, 41)]
    coins = [[coin_of(seed, et) for et in range(1, 8)] for seed in seeds]
    fields = fields_of_seed_1(40, 7)
    for _ in range(8):
        adapting = np.array([[coin.random() < 0.3 for coin in trial] for trial in coins])
        fields = vectorised.parallel_interval(fields, adapting, SearchSettings())
    np.testing.assert_allclose(vectorised.efficiency(fields), [result.efficiency for result in results], rtol=1e-9)
