"""The bench tools on honest, imperfect benches, with no daemons."""

import logging

import pytest

import testbed
from testbed.bench.calibrate import calibration_rows
from testbed.bench.channels import measure_channels
from testbed.bench.doctor import check_ers
from tests.support.imperfections import ImperfectAir, Imperfections, read_curve
from tests.support.model_bench import ModelBench


def bench_of(seed=1, protocol="fringe", **kind):
    return ModelBench(ImperfectAir(Imperfections(**kind), seed), {"protocol": protocol, "trials": 3})


def troubles(bench):
    return {(line.verdict, line.about.code) for line in check_ers(bench) if line.verdict != "ok"}


def test_the_doctor_has_nothing_to_say_of_a_sound_bench():
    assert troubles(bench_of()) == set()


@pytest.mark.parametrize("top_dbm", [-25, -27, -29, -31, -33])
def test_the_doctor_finds_one_clock_through_a_detectors_ripple(top_dbm):
    lines = list(check_ers(bench_of(meter="ad8318", slope_error=0.05, ripple_db=1, top_dbm=top_dbm)))
    assert [line.text[:9] for line in lines if line.topic == "clocks"] == ["one clock"]
    assert "FAIL" not in [line.verdict for line in lines]


@pytest.mark.parametrize("protocol", ["fringe", "sequential"])
@pytest.mark.parametrize(("top_dbm", "works"), [(-15, True), (-40, False)])
def test_the_doctor_and_a_campaign_agree_on_a_rectenna(shared_data, tmp_path, protocol, top_dbm, works):
    kind = {"meter": "rectenna", "rectenna": read_curve(shared_data / "rectenna-p2110b.csv"), "top_dbm": top_dbm}
    verdicts = {verdict for verdict, _ in troubles(bench_of(protocol=protocol, **kind))}
    assert ("FAIL" not in verdicts) == works
    if works:
        bench_of(protocol=protocol, **kind).run_campaign(tmp_path)
    else:
        with pytest.raises(testbed.TestbedError, match="no beam was ever heard"):
            bench_of(protocol=protocol, **kind).run_campaign(tmp_path)


def test_the_doctor_tells_a_dead_et_from_those_that_a_rectenna_cannot_hear_alone(shared_data):
    curve = read_curve(shared_data / "rectenna-p2110b.csv")
    lines = check_ers(bench_of(meter="rectenna", rectenna=curve, top_dbm=-15, dead_ets=(2,)))
    assert [line.topic for line in lines if line.verdict == "FAIL"] == ["ET 2 level"]


def test_sound_is_not_misled_by_bursts():
    clean = measure_channels(bench_of())[1]
    found = measure_channels(bench_of(burst_share=0.05))[1]
    assert found.power_dbm == pytest.approx(clean.power_dbm, abs=0.1)
    assert found.phase_deg == pytest.approx(clean.phase_deg, abs=1)
    assert found.noise_db == pytest.approx(0.03, rel=0.3)
    assert [doubt.code for doubt in found.doubts] == ["interference"]


def test_calibrate_is_not_misled_by_bursts():
    rows = calibration_rows(bench_of(burst_share=0.05), span_db=20, step_db=1)
    top_raw, top_db = rows[-1]
    assert top_raw == pytest.approx(-13.8, abs=0.2)
    assert [raw - db for raw, db in rows] == pytest.approx([top_raw - top_db] * len(rows), abs=0.15)


def test_calibrate_keeps_to_one_et_where_the_beam_does_not_stand_still(caplog):
    with caplog.at_level(logging.WARNING):
        rows = calibration_rows(bench_of(ets=2, creep_deg=11), span_db=20, step_db=1)
    assert max(db for _, db in rows) == 0
    assert "the table ends at the level of ET 1" in caplog.text


def test_calibrate_refuses_a_room_in_which_someone_walks():
    with pytest.raises(testbed.TestbedError, match="when they are taken again"):
        calibration_rows(bench_of(wander_db=3, wander_deg=30), span_db=40, step_db=1)


def lagging(bench, left_over):
    """Its meter keeps this share of each reading in the next, however long the wait."""
    answer = bench.air.answer
    earlier = [0.0, 0.0]

    def other_answer(*at):
        earlier.append(answer(*at))
        return (1 - left_over) * earlier[-1] + left_over * earlier[-2]

    bench.air.answer = other_answer
    return bench


def test_calibrate_refuses_a_stale_meter():
    with pytest.raises(testbed.TestbedError, match="returns the previous measurement"):
        calibration_rows(lagging(bench_of(meter="thermal", floor_dbm=-90), 1), span_db=20, step_db=1)


def test_the_doctor_says_so_where_no_settle_time_can_help():
    assert troubles(lagging(bench_of(meter="thermal"), 0.2)) == {("FAIL", "never_settles")}
