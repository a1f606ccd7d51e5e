"""What a simulation says of a hold is true of the hold's own time."""

import math
from statistics import fmean

import numpy as np
import pytest

import testbed
from testbed.protocols import goals
from testbed.protocols.receivers import Receiver
from testbed.sim.world.world import World

ETS = [{"id": et, "position_m": [0.4 * et, 0, 0]} for et in range(1, 5)]
ERS = [{"id": 1, "position_m": [1, 3, 0]}, {"id": 2, "position_m": [3, 3, 0]}]


@pytest.mark.parametrize("goal", ["sum", "fair"])
def test_an_er_that_moves_towards_the_ets_is_judged_by_the_bound_of_that_time(tmp_path, monkeypatch, goal):
    moments = []
    advance = World.advance

    def noting(world, *times_s):
        advance(world, *times_s)
        if world.holding:
            moments.append({er: own.channel() for er, own in world.ers.items()})

    monkeypatch.setattr(World, "advance", noting)
    mock = {"channel": "free-space", "er_velocity_m_s": {"y": -20}}
    experiment = {"protocol": "sounding", "goal": goal, "hold_slots": 100, "trials": 1}
    results = testbed.simulate({"et": ETS, "er": ERS, "mock": mock, "experiment": [experiment]}, out=tmp_path, jobs=1)
    (trial,) = results.trials()
    served = [Receiver(1), Receiver(2)]
    reached = goals.value(goal, served, results.table("receivers").set_index("er").true_hold_power_w)
    assert trial["hold_efficiency"] == pytest.approx(reached / goals.bound(goal, served, *moments))
    assert trial["hold_efficiency"] < 0.95
    if goal == "sum":  # which no sharing of the time can raise
        each_moment = fmean(goals.bound(goal, served, moment) for moment in moments)
        assert trial["hold_efficiency"] == pytest.approx(reached / each_moment, rel=0.01)
        assert reached > 1.2 * goals.bound(goal, served, moments[0])


def test_the_bound_of_a_time_allows_for_serving_each_er_when_it_is_near():
    near, far = [1.0, 1.0], [0.1, -0.1]
    served = [Receiver(1), Receiver(2)]
    assert goals.bound("fair", served, {1: near, 2: far}, {1: far, 2: near}) == pytest.approx(2.0, rel=0.01)


def test_an_emulated_radios_leakage_lifts_no_efficiency_above_1(lab, libiio):
    experiment = {"protocol": "sounding", "goal": "sum", "hold_slots": 5, "trials": 6}
    mock = {"ets": 2, "ers": 2, "tx_power_dbm": 10}
    config = lab.write_config(bench={"mode": "emulated"}, mock=mock, experiment=[experiment])
    held = testbed.run_campaign(config, out=lab.out).table("trials").hold_efficiency
    assert 0.99 < held.max() <= 1


def test_the_null_of_a_hold_is_its_mean_and_not_that_of_the_training(tmp_path):
    mock = {"ets": 8, "ers": 3, "drift_deg_per_slot": 0.1}
    experiment = {"protocol": "sounding", "protect": [[1, 3]], "hold_slots": 600, "trials": 1}
    results = testbed.simulate({"mock": mock, "experiment": [experiment]}, out=tmp_path)
    ers = results.table("receivers").set_index("er")
    for er, slots in ((1, results.table("slots")), (3, results.table("further_slots").query("er == 3"))):
        held = slots.query("stage == 'hold'")
        risen_db = 10 * math.log10(held.true_power_w.mean() / ers.true_rf_w[er])
        assert ers.hold_null_db[er] == pytest.approx(ers.null_db[er] + risen_db)
        assert ers.hold_null_db[er] == pytest.approx(10 * np.log10((10 ** (held.null_db / 10)).mean()))
        assert risen_db > 5
    assert next(results.trials())["hold_null_db"] == ers.hold_null_db.max()


def test_the_least_and_the_total_power_are_over_the_served_ers(tmp_path):
    experiment = {"protocol": "sounding", "ers": [[2, 3]], "weight": [1, 4], "hold_slots": 40, "trials": 1}
    results = testbed.simulate({"mock": {"ets": 6, "ers": 3}, "experiment": [experiment]}, out=tmp_path)
    ers = results.table("receivers").groupby("point")
    trials = results.table("trials").set_index("point")
    for prefix in ("", "hold_"):
        assert list(trials[f"{prefix}least_power_w"]) == list(ers[f"{prefix}power_w"].min())
        assert list(trials[f"{prefix}total_power_w"]) == pytest.approx(list(ers[f"{prefix}power_w"].sum()))
    assert list(ers.power_w.first() / ers.power_w.last()) == pytest.approx([1, 4], rel=0.05)


def test_weights_can_be_given_for_every_er(tmp_path):
    experiment = {"protocol": "sounding", "weight": [[1, 3]], "trials": 1}
    results = testbed.simulate({"mock": {"ets": 6, "ers": 2}, "experiment": [experiment]}, out=tmp_path)
    first, second = results.table("receivers").power_w
    assert second / first == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"weight": [[1, 2, 3]]}, "one for each of the ERs"), ({"weight": 2, "protocol": "fringe"}, "serves several")],
)
def test_weights_that_cannot_apply_are_refused(tmp_path, keys, words):
    with pytest.raises(testbed.InputError, match=words):
        testbed.simulate({"mock": {"ers": 2}, "experiment": [{"protocol": "sounding"} | keys]}, out=tmp_path)
