"""A hardware trial earns its `ok`, through real daemons. test_checks.py has the many cases, without them."""

import math
import statistics

import pytest

import testbed
from testbed.sim.emulated import pluto_layout as at
from tests.hardware_mode import ONCE, TWO, campaign
from tests.helpers import failed, succeeded
from tests.support.lab import read_csv


def test_a_meter_that_greets_still_gives_the_beam(lab, hardware):
    bench = hardware(daemons=False)
    bench.greeting = "1\n"
    lab.start_daemons(3)
    _, (trial,) = campaign(lab)
    assert bench.truths[float(trial["raw"])].efficiency > 0.99


def test_a_meter_that_returns_the_previous_measurement_fails_and_the_doctor_says_so(lab, hardware):
    bench = hardware(channel=TWO, er={"unit": "V"}, to_raw=math.sqrt, bus=ONCE)
    bench.lag()
    _, (trial,) = campaign(lab, 1)
    assert "returns the previous measurement" in trial["status"]
    assert "returns the previous measurement" in failed(lab.run("doctor"), 1)


def test_the_estimate_allows_for_the_dark_level(lab, hardware):
    hardware(channel=[0.1, 0.1j, -0.1, -0.1j], dark_mw=0.01 * (32000 / 32768) ** 2 / 2.2)
    _, (trial,) = campaign(lab)
    assert float(trial["efficiency"]) == pytest.approx(1, abs=0.01)


def test_a_meter_that_answers_in_watts_fails_and_suggests_unit(lab, hardware):
    hardware(channel=TWO, to_raw=lambda milliwatts: milliwatts / 1000, bus=ONCE)
    _, (trial,) = campaign(lab, 1)
    assert 'set unit = "W"' in trial["status"]
    assert 'unit = "W"' in failed(lab.run("doctor"), 1)


def test_a_campaign_that_its_checks_stop_goes_on_under_keep_and_never_with_a_plain_ok(lab, hardware):
    bench = hardware({"trials": 4}, channel=TWO, bus=ONCE)
    bench.lag()
    output, trials = campaign(lab, 1)
    assert 'on_failed_check = "keep"' in output
    assert "ok" not in [trial["status"] for trial in trials]

    bench.config["er"]["on_failed_check"] = "keep"
    lab.write_config(**bench.config)
    output, trials = campaign(lab, 0, "--resume")
    kept = [trial for trial in trials if trial["status"] == "ok"]
    assert [(trial["doubts"], trial["efficiency"]) for trial in kept] == [("previous_reading", "")] * 4
    assert "Doubt in 4 trials (previous_reading)" in output


def test_hardware_mode_holds_carriers_that_differ_by_a_hertz_in_real_time(lab, hardware):
    held = {"protocol": "fringe", "clocks": "separate", "maintain": "track", "hold_slots": 600, "trials": 1}
    bench = hardware(held, er={"settle_s": 0.005}, offsets_hz=(0, 0.5, -0.5), noise_db=0.1)
    results = testbed.run_campaign(lab.config, out=lab.out)
    true = [bench.truths[slot["raw"]].efficiency for slot in results.slots() if slot["stage"] == "hold"]
    assert statistics.fmean(true) > 0.93
    assert "close enough" in succeeded(lab.run("doctor"))


def test_a_radio_that_someone_else_changed_fails_its_trial(lab, hardware):
    bench = hardware({"trials": 2, "hold_slots": 100}, channel=TWO)

    def turn_down_in_the_hold(answer):
        if bench.queries == start + 70:
            bench.change(2, at.TX_GAIN, "-26")
        return answer

    start, bench.fault = bench.queries, turn_down_in_the_hold
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    first, *others = read_csv(lab.out / "trials.csv")
    assert all(word in first["status"] for word in ("ET 2", "hardwaregain", "-26"))
    assert [float(row["hold_efficiency"]) for row in others] == pytest.approx([1, 1], abs=0.01)
