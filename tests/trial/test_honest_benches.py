"""Benches that are imperfect but do not lie. Their trials complete, and each number is right or doubted."""

import itertools
import math
from dataclasses import replace

import pytest

import testbed
from testbed.campaign.plan import Plan
from testbed.findings import CheckError
from tests.support.imperfections import ImperfectAir, Imperfections, read_curve, read_recording
from tests.support.model_bench import ModelBench
from tools.drills.honest import calibrated, true_efficiencies

pytestmark = pytest.mark.slow

REAL_AD8318 = Imperfections(meter="ad8318", slope_error=0.05, ripple_db=1)


def bench_of(kind, seed=1, **experiment):
    return ModelBench(ImperfectAir(kind, seed), {"protocol": "fringe"} | experiment)


def attempts(bench, count):
    """Each one's result, with its true efficiency and that of its hold. One that failed is left out."""
    plan = Plan(bench.config, bench.backend)
    completed = []
    for trial in range(1, count + 1):
        try:
            result = bench.run_trial(plan.spec(bench.config.points[0], trial), lambda _: None)
        except CheckError:
            continue
        completed.append((result, *true_efficiencies(bench, result)))
    return completed


def codes(result):
    return [doubt.code for doubt in result.doubts]


@pytest.mark.parametrize("top_dbm", [-25 - half / 2 for half in range(20)])
def test_a_detector_within_its_data_sheet_completes_and_claims_only_what_it_can(top_dbm):
    completed = attempts(bench_of(replace(REAL_AD8318, top_dbm=top_dbm), protocol="sequential"), 2)
    assert len(completed) == 2
    for result, true, _ in completed:
        if result.efficiency is None:
            assert codes(result) == ["nonlinear"]
        else:
            assert result.efficiency == pytest.approx(true, abs=0.06)


@pytest.mark.parametrize("top_dbm", [-25, -28, -31, -34])
def test_calibrate_reaches_the_beam_and_efficiency_is_then_exact(tmp_path, top_dbm):
    bench = calibrated(bench_of(replace(REAL_AD8318, top_dbm=top_dbm)), tmp_path, {"hold_slots": 10})
    completed = attempts(bench, 3)
    assert len(completed) == 3
    for result, true, true_in_hold in completed:
        assert result.doubts == []
        assert result.saturated_slots == 0
        assert result.efficiency == pytest.approx(true, abs=0.03)
        assert result.hold_efficiency == pytest.approx(true_in_hold, abs=0.03)


@pytest.mark.parametrize(
    "bursts",
    [
        {"burst_share": 0.03},
        {"burst_share": 0.03, "burst_db": 10},
        {"burst_share": 0.125},
        {"burst_share": 0.125, "bursts_are_periodic": True, "ets": 4},
    ],
)
def test_bursts_of_another_transmitter_are_named_and_fail_next_to_nothing(bursts):
    completed = attempts(bench_of(Imperfections(**bursts), protocol="sequential"), 40)
    doubted = [result for result, *_ in completed if "interference" in codes(result)]
    errors = [result.efficiency - true for result, true, _ in completed if result.efficiency is not None]
    assert len(completed) >= 39
    assert len(doubted) >= 15
    assert "another transmitter" in str(doubted[0].doubts[0])
    assert len(errors) >= 36
    assert max(map(abs, errors)) < 0.05


def test_rare_bursts_change_no_stored_figure():
    completed = attempts(bench_of(Imperfections(burst_share=0.01), hold_slots=40), 80)
    assert len(completed) == 80
    for result, true, true_in_hold in completed:
        assert result.efficiency == pytest.approx(true, abs=0.05)
        assert result.hold_efficiency == pytest.approx(true_in_hold, abs=0.05)


def test_frequent_bursts_do_not_raise_the_holds_efficiency_of_a_poor_beam():
    completed = attempts(bench_of(Imperfections(burst_share=0.125), protocol="none", hold_slots=200), 10)
    errors = [result.hold_efficiency - true for result, _, true in completed if result.hold_efficiency is not None]
    assert len(errors) >= 8
    assert max(map(abs, errors)) < 0.05


def test_a_quiet_meter_that_repeats_itself_as_a_carrier_creeps_is_not_stuck():
    kind = Imperfections(ets=2, noise_db=0.002, step_db=0.01, creep_deg=0.1)
    assert len(attempts(bench_of(kind, hold_slots=1300), 8)) == 8
    assert len(attempts(bench_of(kind, protocol="none", hold_slots=1300), 8)) == 8


def test_where_someone_walks_by_an_efficiency_is_near_the_truth_or_doubted():
    completed = attempts(bench_of(Imperfections(wander_db=3, wander_deg=30)), 40)
    assert len(completed) == 40
    for result, true, _ in completed:
        if result.efficiency is None:
            assert "unsteady" in codes(result)
        else:
            assert result.efficiency == pytest.approx(true, abs=0.1)


def test_an_et_that_radiates_nothing_is_named():
    ((result, true, _),) = attempts(bench_of(Imperfections(dead_ets=(4,))), 1)
    (doubt,) = result.doubts
    assert "from ET 4 alone" in doubt.cause
    assert result.efficiency == pytest.approx(true, abs=0.02)


@pytest.mark.parametrize(
    "kind",
    [
        Imperfections(leakage_dbc=-40),
        Imperfections(warm_up_db=1),
        Imperfections(meter="thermal", zero_error=0.2),
        Imperfections(step_db=0.1),
        Imperfections(step_db=1),
    ],
    ids=["leakage", "warm-up", "below zero", "0.1 dB", "1 dB"],
)
def test_a_small_imperfection_raises_no_doubt(kind):
    completed = attempts(bench_of(kind), 10)
    assert len(completed) == 10
    for result, true, _ in completed:
        assert result.doubts == []
        assert result.efficiency == pytest.approx(true, abs=0.05)


def test_a_real_meters_recorded_noise_passes(shared_data):
    completed = attempts(bench_of(Imperfections(recorded_noise=read_recording(shared_data / "meter-hold.csv"))), 60)
    errors = [result.efficiency - true for result, true, _ in completed if result.efficiency is not None]
    assert len(completed) == 60
    assert len(errors) >= 54
    assert max(map(abs, errors)) < 0.1


@pytest.mark.parametrize("name", ["p2110b", "sms7630"])
def test_a_rectenna_through_ten_bits_passes(shared_data, name):
    kind = Imperfections(meter="rectenna", rectenna=read_curve(shared_data / f"rectenna-{name}.csv"), top_dbm=-15)
    completed = attempts(bench_of(kind), 10)
    assert [codes(result) for result, *_ in completed] == [[]] * 10


def test_a_burst_on_an_et_alone_leaves_the_trainings_slots_right(tmp_path):
    bench = bench_of(Imperfections(), trials=1)
    answer = bench.air.answer
    readings = []

    def with_a_burst_at_first(carriers, time_s):
        readings.append(answer(carriers, time_s))
        return -14.0 if len(readings) == 1 else readings[-1]

    bench.air.answer = with_a_burst_at_first
    bench.run_campaign(tmp_path)
    stored = [slot["efficiency"] for slot in testbed.load_results(tmp_path).slots()]
    assert stored == pytest.approx(
        [true[1].efficiency for record, true in bench.truths if record.stage == "train"], abs=0.02
    )


def test_no_slot_keeps_an_efficiency_that_its_trial_cannot_vouch_for(tmp_path):
    bench_of(Imperfections(meter="ad8318", slope_error=0.2), trials=1, hold_slots=5).run_campaign(tmp_path)
    assert {slot["efficiency"] for slot in testbed.load_results(tmp_path).slots()} == {None}


def test_in_heavy_noise_a_middling_beam_gets_no_efficiency_and_says_why():
    completed = attempts(bench_of(Imperfections(ets=2, noise_db=2), protocol="none"), 20)
    assert any(codes(result) == ["noisy"] and result.efficiency is None for result, *_ in completed)


def test_carriers_that_beat_are_called_unsteady_and_seldom_blamed_on_the_meter():
    completed = attempts(bench_of(Imperfections(ets=2, creep_deg=5), protocol="none"), 60)
    errors = [result.efficiency - true for result, true, _ in completed if result.efficiency is not None]
    doubts = [code for result, *_ in completed for code in codes(result)]
    assert doubts.count("unsteady") >= 0.85 * len(doubts) > 0
    assert max(map(abs, errors)) < 0.15


def test_after_a_fault_the_next_trials_look_longer_and_later_ones_do_not():
    bench = bench_of(Imperfections())
    answer = bench.air.answer
    bench.air.answer = lambda *_: -40.0
    assert attempts(bench, 1) == []
    bench.air.answer = answer
    attempts(bench, 20)
    assert len(bench.truths) > 128
    attempts(bench, 1)
    assert len(bench.truths) < 64


def disturbed(bench, change, first, last):
    """`change` turns the milliwatts that the meter would print into others, in those slots of the hold."""
    answer = bench.air.answer

    def other_answer(carriers, time_s):
        milliwatts = 10 ** (answer(carriers, time_s) / 10)
        held = sum(record.stage == "hold" for record, _ in bench.truths)
        return 10 * math.log10(change(milliwatts) if first <= held < last else milliwatts)

    bench.air.answer = other_answer
    return bench


@pytest.mark.parametrize("maintain", ["none", "retrain", "track"])
@pytest.mark.parametrize(
    ("change", "code"),
    [
        (lambda milliwatts: 10**-6.5 + milliwatts * 1e-7, "dropout"),
        (lambda milliwatts: milliwatts + 0.012, "interference"),
    ],
    ids=["unplugged", "another transmitter"],
)
def test_a_fault_within_the_hold_withdraws_its_efficiency(maintain, change, code):
    ((result, *_),) = attempts(
        disturbed(bench_of(Imperfections(), hold_slots=150, maintain=maintain), change, 40, 90), 1
    )
    assert code in codes(result)
    assert result.hold_efficiency is None
    assert result.efficiency == pytest.approx(1, abs=0.01)


def test_a_transmitter_that_comes_on_and_stays_is_named():
    bench = bench_of(Imperfections())
    assert attempts(bench, 1)[0][0].doubts == []
    for result, *_ in attempts(disturbed(bench, lambda milliwatts: milliwatts + 0.002, 0, 1), 3):
        assert "interference" in codes(result)


def test_a_burst_that_the_ets_then_on_cannot_explain_is_noticed_in_training():
    bench = bench_of(Imperfections(), protocol="sequential")
    answer = bench.air.answer
    bench.air.answer = lambda *at: -14.0 if len(bench.truths) == 5 + 6 + 2 else answer(*at)
    ((result, *_),) = attempts(bench, 1)
    assert codes(result) == ["interference"]
    assert bench.truths[5 + 6 + 2][0].efficiency is None


def test_a_log_detectors_filter_does_not_raise_the_holds_efficiency():
    bench = bench_of(Imperfections(), hold_slots=40)
    answer = bench.air.answer
    earlier = [-65.0]

    def filtered(*at):
        earlier.append(0.985 * answer(*at) + 0.015 * earlier[-1])
        return earlier[-1]

    bench.air.answer = filtered
    errors = [result.hold_efficiency - true for result, _, true in attempts(bench, 10)]
    assert len(errors) == 10
    assert max(map(abs, errors)) < 0.03


def test_energy_on_hardware_is_each_reading_times_the_time_since_the_one_before():
    bench = bench_of(Imperfections(), hold_slots=20)
    ((result, _, _),) = attempts(bench, 1)
    records = [record for record, _ in bench.truths]
    joules = {"train": 0.0, "hold": 0.0}
    for before, record in itertools.pairwise(records):
        if record.stage in joules:
            joules[record.stage] += record.ers[1].power_w * (record.time_s - before.time_s)
    assert (result.ers[1].train_energy_j, result.ers[1].hold_energy_j) == pytest.approx(
        (joules["train"], joules["hold"])
    )
    assert result.ers[1].true_power_w is None


@pytest.mark.parametrize(
    ("kind", "er"),
    [(REAL_AD8318, {"unit": "V", "detector": "falling"}), (replace(REAL_AD8318, top_dbm=0), {})],
    ids=["uncalibrated", "saturated"],
)
def test_readings_that_are_not_the_power_give_no_energy(kind, er):
    bench = ModelBench(ImperfectAir(kind, 1), {"protocol": "none", "hold_slots": 5}, **er)
    ((result, _, _),) = attempts(bench, 1)
    assert (result.ers[1].train_energy_j, result.ers[1].hold_energy_j, result.ers[1].energy_j) == (None, None, None)
