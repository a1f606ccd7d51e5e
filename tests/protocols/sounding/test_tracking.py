"""Holding a schedule or a null while the carriers drift."""

import cmath
import itertools
import math
import operator
import random
import sqlite3
from contextlib import closing
from statistics import fmean

import pytest

import testbed
from testbed.campaign.plan import Plan
from testbed.config import load_config
from testbed.protocols.sounding.tracking import nudges
from testbed.sim.simulator import simulate_trial
from testbed.sim.world.world import World
from tests.hardware_mode import campaign
from tests.protocols.sounding.bench import CURVE
from tests.support.faulty_bench import FaultyMeter, random_channels
from tests.support.imperfections import ImperfectAir, Imperfections
from tests.support.model_bench import ModelBench

pytestmark = pytest.mark.slow

NULL = {"protect": 2, "ers": 2}


def held(maintain="track", er=None, trial=1, mock_ets=12, **keys):
    experiment = {"protocol": "sounding", "maintain": maintain, "hold_slots": 600, "seed": 5} | keys
    mock = {"ets": mock_ets, "ers": 3, "noise_db": 0.2}
    config = load_config({"mock": mock, "er": er or {}, "experiment": [experiment]})
    return simulate_trial(Plan(config).spec(config.points[0], trial))


@pytest.mark.parametrize("nudge", [nudges.Nudge(31, 7, 7, 63), nudges.Nudge(5, 0, 2)])
def test_a_nudge_is_short_and_any_three_wrong_bits_are_found(nudge):
    bits = nudges.encode(nudge)
    assert len(bits) < 24
    assert nudges.decode(bits) == nudge
    for count in (1, 2, 3):
        for places in itertools.combinations(range(len(bits)), count):
            wrong = "".join(str(int(bit) ^ (place in places)) for place, bit in enumerate(bits))
            assert nudges.decode(wrong) is None


@pytest.mark.parametrize("keys", [{"goal": "fair"}, {"goal": "fair", "weight": 2}, {"goal": "sum"}, {"goal": "turns"}])
def test_every_goal_is_held_as_it_was_trained(keys):
    still = held("none", hold_slots=1, **keys)
    tracked = held(drift_deg_per_slot=1, **keys)
    assert tracked.hold_efficiency > 0.93 * still.efficiency
    assert tracked.retrains == 0
    assert tracked.hold_feedback_bits <= 24 * 600
    assert held("none", drift_deg_per_slot=1, **keys).hold_efficiency < tracked.hold_efficiency - 0.01


def test_rectennas_are_held(tmp_path):
    file = tmp_path / "curve.csv"
    file.write_text("rf_dbm,dc_dbm\n" + "".join(f"{rf},{dc}\n" for rf, dc in CURVE))
    keys = {"rectenna_file": str(file), "er": {"rectenna_file": str(file)}}
    assert held(drift_deg_per_slot=0.5, **keys).hold_efficiency > 0.93 * held("none", **keys).efficiency


@pytest.mark.parametrize(
    ("keys", "depth_db"),
    [({}, -33), ({"burst_probability": 0.03, "burst_dbm": 0, "feedback_bit_error_rate": 0.01}, -28)],
)
def test_a_null_is_held_also_through_bursts_and_wrong_bits(keys, depth_db):
    result = held(drift_deg_per_slot=0.3, **NULL, **keys)
    assert result.ers[2].hold_null_db < depth_db
    assert result.hold_efficiency > 0.97


@pytest.mark.parametrize("drift_deg", [0.1, 0.3, 1])
def test_retraining_mends_a_null_and_leaves_it_no_worse_than_no_upkeep(drift_deg):
    keys = NULL | {"drift_deg_per_slot": drift_deg, "hold_slots": 1500}
    depths_db = [held(how, **keys).ers[2].hold_null_db for how in ("retrain", "none")]
    assert depths_db[0] <= depths_db[1] - 3 * (drift_deg == 0.3)


def test_separate_clocks_are_followed():
    keys = {"frequency_offset_hz": 3, "settle_s": 0.01}
    assert held(clocks="separate", **keys).hold_efficiency > 0.9
    assert held("none", **keys).hold_efficiency < 0.5


def test_the_ets_sound_again_when_one_has_died(monkeypatch):
    advance = World.advance

    def with_a_death(world, *times):
        if world.clock_s > 3:
            for er in world.ers.values():
                er.paths[2] = 0
        advance(world, *times)

    monkeypatch.setattr(World, "advance", with_a_death)
    assert held(ets=5, settle_s=0.01).retrains == 1


def test_a_drift_that_is_first_thought_far_too_slow_is_still_learnt():
    result = held(trial=11, seed=900, mock_ets=16, drift_deg_per_slot=1, hold_slots=1000, **NULL)
    assert result.hold_efficiency > 0.95


def test_bursts_that_come_in_pairs_are_not_taken_for_drift():
    keys = {"ers": 2, "drift_deg_per_slot": 0.3, "burst_probability": 0.1, "burst_dbm": 0}
    assert held(trial=4, **keys).hold_efficiency > 0.95


def test_a_null_survives_slots_that_are_held_up(monkeypatch):
    advance = World.advance
    draw = random.Random(1).random

    def unevenly(world, *times):
        for _ in range(30 if world.holding and draw() < 0.01 else 1):
            advance(world, *times)

    monkeypatch.setattr(World, "advance", unevenly)
    result = held(drift_deg_per_slot=0.3, **NULL)
    assert result.ers[2].hold_null_db < -30
    assert result.retrains == 0


def test_emulated_mode_holds_a_null(lab, libiio):
    lab.write_config(
        bench={"mode": "emulated"},
        mock={"ets": 6, "ers": 2, "noise_db": 0.1, "drift_deg_per_slot": 0.3, "write_latency_s": 0},
        experiment=[{"protocol": "sounding", "protect": 2, "maintain": "track", "hold_slots": 500, "trials": 1}],
    )
    _, (trial,) = campaign(lab)
    assert float(trial["hold_null_db"]) < -28


def test_a_scan_after_a_tracked_hold_finds_the_null_at_its_er(tmp_path):
    ets = [{"id": et, "position_m": [0.4 * et, 0.1 * (et % 3), 0]} for et in range(1, 9)]
    ers = [{"id": 1, "position_m": [1.0, 2.0, 0]}, {"id": 2, "position_m": [2.0, 2.0, 0]}]
    scan = {"x_m": [1.0, 2.0], "y_m": [2.0, 2.0], "step_m": 1.0}
    experiment = {"protocol": "sounding", "protect": 2, "maintain": "track", "hold_slots": 300, "trials": 1}
    config = {"et": ets, "er": ers, "mock": {"channel": "free-space", "noise_db": 0.1, "drift_deg_per_slot": 0.3}}
    results = testbed.simulate(config | {"experiment": [experiment | {"scan": scan}]}, out=tmp_path / "out", jobs=1)
    at_served_w, at_protected_w = results.table("scan").power_w
    assert at_protected_w < at_served_w / 1000


def test_too_many_paths_are_refused_before_anything_transmits():
    study = {"mock": {"ets": 300, "ers": 4}, "experiment": [{"protocol": "sounding", "maintain": "track"}]}
    with pytest.raises(testbed.InputError, match="at most 1024 paths"):
        Plan(load_config(study))


def test_under_the_checks_of_hardware_a_tracked_null_is_stored_as_it_was():
    kind = Imperfections(ets=8, top_dbm=-5, floor_dbm=-80, creep_deg=0.2, noise_db=0.1)
    experiment = {"protocol": "sounding", "protect": 2, "maintain": "track", "hold_slots": 600}
    bench = ModelBench([ImperfectAir(kind, er) for er in (1, 2)], experiment)
    result = bench.run_one()
    slots = [slot[2] for record, slot in bench.truths if record.stage == "hold"]
    true = sum(each.rf_mw / sum(abs(path) ** 2 for path in each.paths) for each in slots) / len(slots)
    assert result.doubts == []
    assert result.ers[2].hold_null_db == pytest.approx(10 * math.log10(true), abs=1)
    assert result.ers[2].hold_null_db < -30


@pytest.mark.parametrize(("keys", "key"), [({"clocks": "separate"}, "clocks"), ({"protect": 2}, "protect")])
def test_a_key_that_a_swept_protocol_cannot_do_without_is_not_ignored_silently(tmp_path, caplog, keys, key):
    experiment = {"protocol": ["sounding", "sequential"], "trials": 1} | keys
    results = testbed.simulate({"mock": {"ers": 2}, "experiment": [experiment]}, out=tmp_path / "out", jobs=1)
    assert f"'sequential' ignores {key}" in caplog.text
    assert b"ignored_keys" in (results.folder / "results.sqlite").read_bytes()


def test_hardware_mode_holds_a_null_on_a_rig_that_drifts(lab, hardware, monkeypatch):
    answer = FaultyMeter.answer
    draw = random.Random(1).gauss
    leaks = []

    def drifting(meter):
        bench = meter._bench
        if meter is bench.ers[2]:
            turns = [cmath.rect(1, math.radians(draw(0, 0.3))) for _ in meter.channel]
            for er in bench.ers.values():
                er.channel = list(map(operator.mul, er.channel, turns))
            fields = bench.true_channels()[2]
            leaks.append(abs(sum(fields)) ** 2 / (sum(abs(field) ** 2 for field in fields) or 1))
        return answer(meter)

    monkeypatch.setattr(FaultyMeter, "answer", drifting)
    served, protected = random_channels(8, 2, seed=1)
    experiment = {"protocol": "sounding", "protect": 2, "maintain": "track", "hold_slots": 600, "trials": 1}
    hardware(experiment, channel=served, further=[protected], noise_db=0.2)
    _, (trial,) = campaign(lab)
    with closing(sqlite3.connect(lab.out / "results.sqlite")) as database:
        stages = [stage for (stage,) in database.execute("SELECT stage FROM slots ORDER BY reading")]
    true = fmean(leak for leak, stage in zip(leaks[-len(stages) :], stages, strict=True) if stage == "hold")
    assert float(trial["hold_null_db"]) < -32
    assert float(trial["hold_null_db"]) == pytest.approx(10 * math.log10(true), abs=1)
    assert float(trial["hold_efficiency"]) > 0.9
