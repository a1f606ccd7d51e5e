"""One watch follows every hold on hardware, whatever the meter, the ER's role and the protocol."""

import dataclasses
import math

import pytest

from testbed.findings import CheckError
from tests.support.imperfections import ImperfectAir, Imperfections
from tests.support.model_bench import ModelBench

CURVE = [(-60.0, -100.0), (-30.0, -42.0), (-10.0, -14.0), (10.0, 6.0)]
RF = Imperfections(ets=4, floor_dbm=-80)
RECTENNA = Imperfections(ets=4, top_dbm=-12, meter="rectenna", rectenna=CURVE, load_ohm=10_000)
METERS = pytest.mark.parametrize("kind", [RF, RECTENNA], ids=["RF", "rectenna"])


def bench_of(kind, ers=1, seed=1, **experiment):
    airs = [ImperfectAir(kind, 16 * seed + er) for er in range(ers)]
    return ModelBench(airs, {"protocol": "fringe"} | experiment)


def count(bench, stage):
    return sum(record.stage == stage for record, _ in bench.truths)


def scale_readings(bench, er, factor):
    """`factor()` multiplies the power that the ER's meter gets."""
    air = bench.airs[er]
    honest = air.answer

    def answer(carriers, time_s):
        times = factor()
        if times == 0:
            printed = air.printed(0.0)
            honest(carriers, time_s)
            return printed
        printed = honest(carriers, time_s)
        return printed * math.sqrt(times) if air.kind.meter == "rectenna" else printed + 10 * math.log10(times)

    air.answer = answer


def in_the_hold(bench, slots, factor):
    """The hold's slots count from 1, but its first is never touched: it is not known to be coming."""

    def now():
        is_holding = bench.truths and bench.truths[-1][0].stage == "hold"
        return factor if is_holding and count(bench, "hold") + 1 in slots else 1

    return now


def doubts(result):
    return {doubt.code: doubt.values.get("ers") for doubt in result.doubts}


@METERS
@pytest.mark.parametrize("maintain", ["none", "track", "retrain"])
@pytest.mark.parametrize(
    ("slots", "factor", "code"),
    [(range(90, 110), 0, "dropout"), ((90, 105), 30, "interference"), (range(90, 110), 0.1, "unsteady"), ((), 1, None)],
)
def test_a_hold_gets_the_same_doubt_on_every_meter(kind, maintain, slots, factor, code):
    bench = bench_of(kind, hold_slots=120, maintain=maintain)
    scale_readings(bench, 1, in_the_hold(bench, slots, factor))
    result = bench.run_one()
    assert list(doubts(result)) == ([code] if code else [])
    assert (result.hold_efficiency is None) is (kind is RECTENNA or code in ("dropout", "unsteady"))


@METERS
@pytest.mark.parametrize("protocol", ["none", "rpp", "sequential"])
def test_a_lead_that_falls_off_is_doubted_after_any_protocol(kind, protocol):
    bench = bench_of(kind, protocol=protocol, hold_slots=60, seed=3)
    scale_readings(bench, 1, in_the_hold(bench, range(20, 40), 0))
    assert "dropout" in doubts(bench.run_one())


@METERS
def test_dark_slots_that_come_singly_are_doubted(kind):
    bench = bench_of(kind, hold_slots=60)
    scale_readings(bench, 1, in_the_hold(bench, range(3, 60, 3), 0))
    assert list(doubts(bench.run_one())) == ["dropout"]


@METERS
@pytest.mark.parametrize("er", [1, 2])
def test_the_target_and_a_recorded_er_are_watched_alike_under_tracking(kind, er):
    bench = bench_of(kind, ers=2, target=2, hold_slots=150, maintain="track")
    scale_readings(bench, er, in_the_hold(bench, range(120, 140), 0))
    assert doubts(bench.run_one())["dropout"] == [er]


@pytest.mark.parametrize("hold_slots", [0, 20])
@pytest.mark.parametrize("length", [4, 9, 14])
@pytest.mark.parametrize("factor", [4, 1 / 4])
@pytest.mark.slow
def test_a_harvester_whose_volts_double_for_a_moment_gives_a_doubt_or_the_right_power(hold_slots, length, factor):
    clean = bench_of(RECTENNA, hold_slots=hold_slots)
    clean.run_one()
    trained_at = count(clean, "survey") + count(clean, "train")
    wrong = []
    for first in range(trained_at - length, trained_at + 14):
        bench = bench_of(RECTENNA, hold_slots=hold_slots)
        scale_readings(bench, 1, lambda b=bench, first=first: factor if first <= len(b.truths) < first + length else 1)
        try:
            result = bench.run_one()
        except CheckError:
            continue
        true_w = max(slot[1].power_mw for record, slot in bench.truths if record.stage == "check") / 1000
        wrong.append(not 0.8 < result.ers[1].power_w / true_w < 1.25)
        assert result.doubts or not wrong[-1], first
    assert any(wrong) or length < 9


def test_a_protected_ers_cable_that_is_off_for_a_while_is_a_dropout():
    kind = Imperfections(ets=8, top_dbm=-5, floor_dbm=-80, creep_deg=0.01)
    clean = bench_of(kind, ers=2, protocol="sounding", protect=2, hold_slots=500).run_one()
    assert clean.doubts == []
    bench = bench_of(kind, ers=2, protocol="sounding", protect=2, hold_slots=500)
    scale_readings(bench, 2, in_the_hold(bench, range(200, 340), 0))
    result = bench.run_one()
    assert doubts(result) == {"dropout": [2]}
    assert result.ers[2].hold_null_db is None
    assert result.hold_efficiency == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_protected_ers_cable_that_is_off_under_tracking_is_a_dropout(seed):
    kind = Imperfections(ets=5, top_dbm=-5, floor_dbm=-80, creep_deg=0.2, noise_db=0.05)
    bench = bench_of(kind, ers=2, seed=seed, protocol="sounding", protect=2, maintain="track", hold_slots=300)
    scale_readings(bench, 2, in_the_hold(bench, range(100, 250), 0))
    result = bench.run_one()
    assert doubts(result)["dropout"] == [2]
    assert result.ers[2].hold_null_db is None


def test_the_null_of_a_hold_is_its_mean_power_over_that_of_random_phases():
    kind = Imperfections(ets=8, top_dbm=-5, floor_dbm=-80, creep_deg=0.05)
    bench = bench_of(kind, ers=2, protocol="sounding", protect=2, hold_slots=200)
    result = bench.run_one()
    held = [slot[2] for record, slot in bench.truths if record.stage == "hold"]
    true = sum(each.rf_mw / sum(abs(path) ** 2 for path in each.paths) for each in held) / len(held)
    assert result.ers[2].hold_null_db == pytest.approx(10 * math.log10(true), abs=0.5)
    assert result.ers[2].hold_null_db > result.ers[2].null_db + 6


def test_a_null_below_the_floor_is_unseen_and_not_shallow():
    kind = Imperfections(ets=8, added_floor_db=-22)
    result = bench_of(kind, ers=2, protocol="sounding", protect=2, hold_slots=50).run_one()
    assert doubts(result) == {"null_unseen": [2]}
    assert result.ers[2].hold_null_db > -20


def test_a_hold_loses_its_efficiency_if_the_channels_have_grown_weaker():
    bench = bench_of(Imperfections(ets=8), ers=2, protocol="sounding", goal="sum", hold_slots=200)
    scale_readings(bench, 2, lambda: 1 - 0.4 * count(bench, "hold") / 200)
    result = bench.run_one()
    assert doubts(result) == {"unsteady": [2]}
    assert result.hold_efficiency is None
    assert result.efficiency > 0.9


def test_a_cable_that_is_pulled_after_strong_readings_is_not_said_to_have_never_heard_a_beam():
    bench = bench_of(RF)
    scale_readings(bench, 1, lambda: 0 if count(bench, "train") > 8 else 1)
    with pytest.raises(CheckError, match="heard the ETs earlier"):
        bench.run_one()
    scale_readings(bench, 1, lambda: 0)
    with pytest.raises(CheckError, match="heard the ETs earlier"):  # as the next attempt finds it
        bench.run_one()


def test_a_power_that_is_mostly_the_meters_dark_level_is_doubted():
    assert "near_floor" in doubts(bench_of(Imperfections(ets=2, added_floor_db=-5)).run_one())
    assert "near_floor" not in doubts(bench_of(Imperfections(ets=2, added_floor_db=-12)).run_one())


def test_a_hold_that_ends_in_a_retraining_is_checked_on_a_complete_beam():
    for hold_slots in range(20, 60, 5):
        bench = bench_of(RECTENNA, hold_slots=hold_slots, maintain="retrain")
        scale_readings(bench, 1, in_the_hold(bench, range(12, 18), 0.6))
        result = bench.run_one()
        assert result.retrains == 1
        assert max(slot[1].efficiency for _, slot in bench.truths[-8:]) > 0.95


@pytest.mark.parametrize(("top_dbm", "is_doubted"), [(-40, True), (-20, False)])
def test_a_power_of_a_few_counts_of_a_rectennas_adc_is_doubted(top_dbm, is_doubted):
    result = bench_of(dataclasses.replace(RECTENNA, top_dbm=top_dbm, load_ohm=3000), hold_slots=20).run_one()
    assert ("near_floor" in doubts(result)) is is_doubted


def test_a_fit_that_random_phases_contradict_gives_no_efficiency():
    bench = bench_of(Imperfections(ets=8), ers=2, protocol="sounding", protect=2)
    scale_readings(bench, 2, lambda: 1.6 if count(bench, "check") else 1)
    result = bench.run_one()
    assert doubts(result)["unsteady"] == [2]
    assert result.efficiency is None
    assert result.ers[2].null_db is None


DRIFTING_NULL = Imperfections(ets=8, top_dbm=-5, floor_dbm=-80, creep_deg=0.05, noise_db=0.1)


@pytest.mark.parametrize("first", [2, 10])
def test_a_protected_ers_cable_that_comes_off_early_in_the_hold_is_a_dropout(first):
    bench = bench_of(DRIFTING_NULL, ers=2, protocol="sounding", protect=2, hold_slots=200)
    scale_readings(bench, 2, in_the_hold(bench, range(first, 200), 0))
    result = bench.run_one()
    assert doubts(result) == {"dropout": [2]}
    assert result.ers[2].hold_null_db is None


@pytest.mark.parametrize("every", [2, 3])
def test_frequent_bursts_at_a_protected_er_are_doubted(every):
    still = dataclasses.replace(DRIFTING_NULL, creep_deg=0)
    bench = bench_of(still, ers=2, protocol="sounding", protect=2, hold_slots=200)
    scale_readings(bench, 2, in_the_hold(bench, range(2, 200, every), 30))
    assert doubts(bench.run_one()) == {"interference": [2]}


@METERS
@pytest.mark.parametrize("er", [1, 2])
def test_a_step_up_in_the_hold_is_doubted_at_any_er(kind, er):
    bench = bench_of(kind, ers=2, hold_slots=100)
    scale_readings(bench, er, in_the_hold(bench, range(20, 90), 1.9))
    assert doubts(bench.run_one())["unsteady"] == [er]
