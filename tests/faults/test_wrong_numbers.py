"""A hardware trial earns its `ok`, through real daemons. tests/trial has the many cases, without them."""

import math
import shutil

import pytest

from tests.helpers import CHECKOUT, failed, install, succeeded
from tools.faulty_bench import CHANNEL
from tools.lab import read_csv, wait_until

ONCE = {"retries": 0, "rejoin_s": 0}
TWO = CHANNEL[:2]


def campaign(lab, status=0, *options):
    process = lab.run("run-campaign", lab.config, "--out", lab.out, *options)
    output = failed(process, status)
    return output, read_csv(lab.out / "trials.csv")


def test_b1_a_meter_that_greets_still_gives_the_beam(lab, hardware):
    bench = hardware(daemons=False)
    bench.greeting = "1\n"
    lab.start_daemons(3)
    _, (trial,) = campaign(lab)
    assert bench.truths[float(trial["raw"])].efficiency > 0.99


def test_b2_a_meter_that_returns_the_previous_measurement_fails_and_the_doctor_says_so(lab, hardware):
    bench = hardware(channel=TWO, er={"unit": "V"}, to_raw=math.sqrt, bus=ONCE)
    bench.lag()
    _, (trial,) = campaign(lab, 1)
    assert "returns the previous measurement" in trial["status"]
    assert "returns the previous measurement" in failed(lab.run("doctor"), 1)


def test_b3_the_estimate_allows_for_the_dark_level(lab, hardware):
    hardware(channel=[0.1, 0.1j, -0.1, -0.1j], dark_mw=0.01 * (32000 / 32768) ** 2 / 2.2)
    _, (trial,) = campaign(lab)
    assert float(trial["efficiency"]) == pytest.approx(1, abs=0.01)


def test_b6_a_meter_that_answers_in_watts_fails_and_suggests_unit(lab, hardware):
    hardware(channel=TWO, to_raw=lambda milliwatts: milliwatts / 1000, bus=ONCE)
    _, (trial,) = campaign(lab, 1)
    assert 'set unit = "W"' in trial["status"]
    assert 'unit = "W"' in failed(lab.run("doctor"), 1)


def test_b7_another_calibration_is_refused_in_a_campaign_and_at_resume(lab, hardware):
    def restart_er(offset_db):
        if er := lab.processes.get("er"):
            er.terminate()
            er.wait(20)
        (lab.folder / "own" / "table.csv").write_text(f"raw,rf_dbm\n-100,{offset_db - 100}\n10,{offset_db + 10}\n")
        lab.start("er", "er", "--config", shutil.copy(lab.config, lab.folder / "own"))

    (lab.folder / "own").mkdir()
    hardware({"trials": 30}, channel=TWO, er={"calibration_file": "table.csv"}, daemons=False)
    restart_er(0)
    for name in ("et1", "et2", "runner"):
        lab.start_node(name)
    wait_until(lambda: lab.completed() >= 2, "some trials")
    restart_er(30)
    assert lab.processes["runner"].wait(60) == 1
    assert "calibration_file has other rows" in lab.log("runner")
    assert "calibration_file has other rows" in campaign(lab, 2, "--resume")[0]
    restart_er(0)
    powers = [float(row["power_w"]) for row in campaign(lab, 0, "--resume")[1] if row["status"] == "ok"]
    assert (len(powers), max(powers) / min(powers)) == (30, pytest.approx(1, abs=0.02))


def test_a_table_that_was_changed_after_the_er_read_it_is_pointed_out(lab, hardware):
    table = lab.folder / "table.csv"
    rows = "frequency_mhz,raw,rf_dbm\n915,-100,-100\n915,10,10\n2400,-100,-100\n2400,10,10\n"
    table.write_text(rows)
    none = {"trials": 1, "protocol": "none"}
    bench = hardware(none, channel=CHANNEL[:1], er={"calibration_file": table.name}, daemons=False)
    bench.config["bench"]["band_hz"] = [9e8, 2.5e9]
    lab.write_config(**bench.config)
    lab.start_daemons(1)
    assert "calibration" not in succeeded(lab.run("run-campaign", lab.config, "--out", "before"))
    table.write_text(rows.replace("2400,10,10", "2400,10,15"))
    said = " ".join(campaign(lab)[0].split())
    assert (f"differs from {table}" in said, "The powers rest on the ER's calibration" in said) == (True, True)


@pytest.mark.report
def test_b8_a_mean_shows_how_many_trials_it_rests_on(lab, hardware):
    bench = hardware({"trials": 5}, channel=TWO)

    def raise_the_floor_after_two_trials(answer):
        bench.dark_mw = 0.004 if lab.completed() >= 2 else bench.dark_mw
        return answer

    bench.fault = raise_the_floor_after_two_trials
    output, trials = campaign(lab)
    assert [bool(trial["efficiency"]) for trial in trials if trial["status"] == "ok"] == [True] * 2 + [False] * 3
    assert all("(n = 2)" in text for text in (output, (lab.out / "report.html").read_text()))


def test_b9_each_simulated_trial_starts_afresh(lab):
    install(lab, protocols={"buggy": "mine:BUGGY"})
    rpp = {"name": "rpp", "protocol": "rpp", "trials": 1, "ets": 3}
    lab.write_config(experiment=[{"protocol": "buggy", "trials": 1}, rpp])
    failed(lab.run("simulate", lab.config, "--out", "after"), 1)
    succeeded(lab.run("simulate", lab.write_config(experiment=[rpp]), "--out", "alone"))
    after, alone = (read_csv(lab.folder / name / "trials.csv")[-1]["efficiency"] for name in ("after", "alone"))
    assert after == alone


def test_b4_b5_the_cases_through_the_command_line(lab, hardware):
    for name in ("three-bands", "unrelated"):
        shutil.copy(CHECKOUT / "tests" / "data" / f"calibration-{name}.csv", lab.folder)
    table = {"unit": "V", "calibration_file": "calibration-three-bands.csv"}
    hardware(channel=TWO, er=table, to_raw=lambda _: 0.96, daemons=False)
    lab.start_daemons(0)
    assert "-40.00 dBm" in succeeded(lab.run("monitor", "--seconds", 0))
    lab.config.write_text(lab.config.read_text().replace("three-bands", "unrelated"))
    assert "one curve" in failed(lab.run("run-campaign", lab.config, "--dry-run"), 2)


def test_d8_the_doctor_works_with_a_long_settle_time_and_gives_advice_that_one_would_follow(lab):
    """21 s pass once, to show that nothing slower follows."""
    lab.write_config(er={"settle_s": 21}, mock={"ets": 2, "noise_db": 1})
    output = succeeded(lab.run("doctor", limit_s=90))
    assert "would do" in output
    assert 'protocol = "fringe"' in output
    assert "Set averages" not in output


def test_g_settle_s_is_waited_for(lab):
    lab.write_config(er={"settle_s": 0.05}, mock={"ets": 2}, experiment=[{"trials": 1, "windows": 2}])
    _, (trial,) = campaign(lab)
    assert float(trial["training_s"]) >= 4 * 0.05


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
