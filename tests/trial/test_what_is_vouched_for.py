"""Numbers of a trial with no truth that must be withdrawn, or must leave something out."""

from collections import deque

import pytest

from testbed.campaign.plan import Plan
from tests.support.imperfections import ImperfectAir, Imperfections
from tests.support.model_bench import ModelBench, _Link


def bench_of(ers, experiment, **er):
    airs = [ImperfectAir(Imperfections(ets=6, floor_dbm=-100), seed) for seed in range(ers)]
    return ModelBench(airs, {"protocol": "sounding", "hold_slots": 10} | experiment, unit="dBm", **er)


def run(bench):
    spec = Plan(bench.config, bench.backend).spec(bench.config.points[0], 1)
    return bench.run_trial(spec, lambda _: None)


def lag_after_the_hold(bench, er):
    """So that every number has been found by the time that the fault shows."""
    air = bench.airs[er]
    fresh = air.answer
    latest = deque(maxlen=2)

    def answer(*at):
        latest.append(fresh(*at))
        held = sum(record.stage == "hold" for record, _ in bench.truths)
        return latest[0] if held == 10 else latest[-1]

    air.answer = answer


def estimates(result):
    served = result.ers[1]
    protected = result.ers[2]
    return [result.efficiency, result.hold_efficiency, served.turns_power_w, protected.null_db, protected.hold_null_db]


def test_a_protected_ers_kept_fault_withdraws_the_null_and_the_efficiencies():
    assert None not in estimates(run(bench_of(2, {"protect": 2}, on_failed_check="keep")))

    bench = bench_of(2, {"protect": 2}, on_failed_check="keep")
    lag_after_the_hold(bench, er=2)
    result = run(bench)
    assert [(doubt.code, doubt.values["ers"]) for doubt in result.doubts] == [("previous_reading", [2])]
    assert estimates(result) == [None] * 5
    assert result.training_factor is None
    assert result.ers[2].energy_j is None
    assert result.ers[1].energy_j > 0


def test_the_time_for_which_the_ets_are_muted_to_plan_adds_no_energy(monkeypatch):
    at_once = run(bench_of(2, {}))
    bench = bench_of(2, {})

    async def compute_for_a_minute(_link, work):
        bench.read_at_s += 60
        return work()

    monkeypatch.setattr(_Link, "compute", compute_for_a_minute)
    slowly = run(bench)
    assert slowly.training_s > at_once.training_s + 60
    for er in (1, 2):
        assert slowly.ers[er].train_energy_j == pytest.approx(at_once.ers[er].train_energy_j)
        assert slowly.ers[er].energy_j == pytest.approx(at_once.ers[er].energy_j)
