"""Mean efficiencies that were computed independently of this code, on the paper's channel."""

import cmath
import math

import numpy as np
import pytest

from testbed.protocols.paper import batched
from testbed.protocols.paper.parallel import ParallelSettings
from testbed.protocols.paper.search import SearchSettings
from testbed.sim.batch.air import BatchAir, paper_fields
from testbed.sim.world.scene import paper_channel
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


def efficiency(air, phases):
    return (air.power_w(phases) / air.optimum_w).mean()


@pytest.mark.parametrize(("ets", "algorithm"), SEQUENTIAL)
@pytest.mark.slow
def test_sequential_matches_its_reference_efficiencies(ets, algorithm):
    air = BatchAir(fields_of_seed_1(20_000, ets))
    trained = [batched.sequential(air, SearchSettings(algorithm, 1, windows)) for windows in range(1, 6)]
    assert [efficiency(air, each.phases) for each in trained] == pytest.approx(SEQUENTIAL[ets, algorithm], abs=0.003)


@pytest.mark.parametrize("probability", PARALLEL)
@pytest.mark.slow
def test_parallel_matches_its_reference_efficiencies(probability):
    rng = np.random.default_rng(1)
    air = BatchAir(paper_fields(rng, 50_000, 7), toss=lambda: rng.random((50_000, 7)))
    phases = np.zeros(air.shape)
    means = {}
    for interval in range(1, 41):
        phases = batched.parallel_interval(air, phases, ParallelSettings(probability=probability))
        means[interval] = efficiency(air, phases)
    assert {n: means[n] for n in PARALLEL[probability]} == pytest.approx(PARALLEL[probability], abs=0.003)


@pytest.mark.parametrize(("ets", "steps", "trials", "expected"), [(5, 40, 1500, 0.944), (10, 90, 500, 0.897)])
@pytest.mark.slow
def test_rpp_matches_its_reference_efficiencies(ets, steps, trials, expected):
    # The reference counts perturbations, and we also count the reading before the first.
    results = simulate(ets, trials, protocol="rpp", own={"slots": steps + 1, "step_deg": math.degrees(0.63)})
    assert mean(results) == pytest.approx(expected, abs=0.005)
