"""The doctor's measurements on an honest bench that shares its band, with no daemons."""

import pytest

from testbed.bench.doctor.clocks import Clocks
from testbed.bench.doctor.rf import Examination
from tests.support.imperfections import ImperfectAir, Imperfections
from tests.support.model_bench import ModelBench


def troubles(seed, **kind):
    bench = ModelBench(ImperfectAir(Imperfections(**kind), seed), {"protocol": "fringe"})
    examination = Examination(bench)
    lines = list(examination.run(Clocks(bench)))
    assert examination.has_trained
    assert examination.heard == set(bench.roster)
    return {(line.verdict, line.about.code) for line in lines if line.verdict != "ok"}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("share", "db"), [(0.01, 0), (0.03, 0), (0.03, 10), (0.125, 0)])
@pytest.mark.slow
def test_the_doctor_names_interference_and_nothing_else(share, db, seed):
    """Rare bursts at random may all miss the 128 readings in which it listens. Periodic ones cannot."""
    at_random = troubles(seed, burst_share=share, burst_db=db)
    periodic = troubles(seed, burst_share=share, burst_db=db, bursts_are_periodic=True)
    assert at_random | periodic <= {("warn", "bursts"), ("warn", "interference")}
    assert ("warn", "bursts") in periodic
    if share > 0.01:
        assert at_random
