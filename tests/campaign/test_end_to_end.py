import os
import signal
import sqlite3
import tomllib
from contextlib import closing

import pytest

from tests.helpers import CHECKOUT, failed, lab_toml, succeeded
from tests.support.lab import read_csv, wait_until

EVERY_PROTOCOL = ["sequential", "parallel", "rpp", "none", "optimal", "fringe"]


@pytest.mark.report
def test_the_shipped_config_starts_and_stops_its_own_daemons(lab, stray_processes):
    output = succeeded(lab.run("run-campaign", lab_toml(lab)))
    assert stray_processes() == []
    assert list(lab.folder.glob("*.air")) == []
    assert all(word in output for word in ("mock mode", "ETA", "dBm", "A2, windows: 5"))
    (folder,) = (lab.folder / "results").iterdir()
    assert {path.name for path in folder.iterdir()} == {
        "results.sqlite",
        "report.html",
        "differences.csv",
        "config-used.toml",
        "trials.csv",
        "phases.csv",
        "slots.csv",
    }
    trials = read_csv(folder / "trials.csv")
    assert {(row["status"], row["mode"], row["efficiency_source"]) for row in trials} == {("ok", "mock", "true")}
    assert len(read_csv(folder / "phases.csv")) == 5 * len(trials)
    assert len(read_csv(folder / "slots.csv")) == sum(int(row["slots"]) + int(row["hold_slots"] or 0) for row in trials)


def test_the_shipped_config_trains_through_the_real_drivers(lab, libiio, stray_processes):
    shorter = [("trials = 10", "trials = 2"), ("trials = 20", "trials = 2"), ("trials = 3", "trials = 1")]
    succeeded(lab.run("run-campaign", lab_toml(lab, *shorter), "--mode", "emulated", "--out", lab.out))
    assert not (lab.out / "report.html").exists()
    assert stray_processes() == []
    rows = [row for row in read_csv(lab.out / "trials.csv") if row["experiment"] == "memory" and row["point"] == "6"]
    assert {(row["algorithm"], row["windows"], row["mode"], row["raw_unit"]) for row in rows} == {
        ("a2", "5", "emulated", "V")
    }
    assert min(float(row["efficiency"]) for row in rows) > 0.99


@pytest.mark.parametrize(
    ("er", "carrier", "kind"),
    [
        ({"meter": "ads1115", "detector": "falling", "rate_sps": 860}, "offset-tone", "uncalibrated"),
        ({"meter": "iio", "load_ohm": 10_000}, "zero-if", "dc"),
        ({"meter": "pluto"}, "zero-if", "relative"),
        ({"meter": "profiler"}, "zero-if", "dc"),
    ],
    ids=lambda value: value["meter"] if isinstance(value, dict) else "",
)
@pytest.mark.report
def test_every_meter_trains_and_tracks_in_emulated_mode(lab, libiio, er, carrier, kind):
    lab.write_config(
        bench={"mode": "emulated"},
        et=[{"id": et, "carrier": carrier} for et in (5, 9)],
        er=er,
        experiment=[
            {"protocol": ["sequential", "fringe", "optimal"], "trials": 1, "hold_slots": 30, "maintain": "track"}
        ],
    )
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    for row in read_csv(lab.out / "trials.csv"):
        assert float(row["efficiency"]) > 0.99
        assert float(row["hold_efficiency"]) > 0.97
        assert (row["power_kind"], bool(row["power_w"]), bool(row["raw"])) == (kind, kind == "dc", True)


def test_hand_started_daemons_serve_campaign_after_campaign_with_the_simulators_phases(lab):
    lab.write_config(mock={"ets": 4})
    for et in range(1, 5):
        lab.start_node(f"et{et}")
        lab.wait_for_log(f"et{et}", "looking for the ER")
    lab.start_node("er")
    lab.wait_for_log("er", "listening")
    impairments = {
        "noise_db": 0.2,
        "noise_floor_dbm": -45,
        "drift_deg_per_slot": 2,
        "frequency_offset_hz": 0.5,
        "frequency_walk_hz": 0.1,
        "unknown_lo_phase": True,
        "meter_time_constant_s": 0.0003,
        "feedback_bit_error_rate": 0.02,
    }
    for number, mock in enumerate(({}, impairments)):
        lab.write_config(
            er={"averages": 1 + number},
            mock={"ets": 4} | mock,
            experiment=[
                {"protocol": EVERY_PROTOCOL, "maintain": ["retrain", "track"], "hold_slots": 120, "trials": 1},
                {"protocol": EVERY_PROTOCOL, "strongest": 2, "ets": 3, "algorithm": "a1", "bits": 3, "trials": 1},
                {"protocol": "fringe", "clocks": "separate", "maintain": "track", "hold_slots": 120, "trials": 1},
            ],
        )
        bus, simulated = lab.folder / f"bus{number}", lab.folder / f"simulated{number}"
        succeeded(lab.run("run-campaign", lab.config, "--out", bus))
        succeeded(lab.run("simulate", lab.config, "--out", simulated))
        assert (bus / "phases.csv").read_text() == (simulated / "phases.csv").read_text()
        powers = [[row["power_w"] for row in read_csv(folder / "slots.csv")] for folder in (bus, simulated)]
        assert powers[0] == powers[1]
    assert lab.log("er").count("joined") == 4


def test_the_papers_protocols_give_the_phases_of_the_first_release(lab):
    """That release wrote released-phases.csv. Never regenerate it."""
    lab.write_config(**tomllib.loads((CHECKOUT / "tests/data/released-phases.toml").read_text()))
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    ours, released = (read_csv(path) for path in (lab.out / "phases.csv", CHECKOUT / "tests/data/released-phases.csv"))
    assert [float(row["phase_deg"]) for row in ours] == pytest.approx([float(row["phase_deg"]) for row in released])


def test_mock_power_follows_the_runners_config_and_not_the_daemons(lab):
    lab.write_config(et=[{"id": 1, "gain_db": -3}, {"id": 2, "gain_db": -10}])
    lab.start_daemons(2)
    lab.write_config(mock={"ets": 2}, experiment=[{"trials": 1}])
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    succeeded(lab.run("simulate", lab.config, "--out", "twin"))
    (bus,), (twin,) = (read_csv(folder / "trials.csv") for folder in (lab.out, lab.folder / "twin"))
    assert float(bus["power_w"]) == pytest.approx(float(twin["power_w"]))


def test_a_campaign_runs_with_42_daemons_on_measured_channels(lab, shared_data):
    lab.write_config(
        bus={"lease_s": 10},
        mock={"ets": 42, "channel_file": str(shared_data / "channels-techtile.csv")},
        experiment=[{"trials": 5}],
    )
    # On one core, or their start would starve the tests that run beside this one for seconds.
    one_core = ["taskset", "--cpu-list", str(max(os.sched_getaffinity(0)))]
    assert lab.start_node("runner", prefix=one_core).wait(170) == 0, lab.log("runner")
    trials = read_csv(lab.out / "trials.csv")
    assert {(row["ets"], row["slots"], row["algorithm"]) for row in trials} == {("42", "410", "a2")}
    assert min(float(row["efficiency"]) for row in trials) > 0.999


def test_a_missing_daemon_is_named_with_its_command(lab):
    lab.write_config(mock={"ets": 3}, experiment=[{}])
    lab.start_daemons(2)
    assert "ET 3 is not connected; start it with: testbed et --id 3" in failed(lab.run("run-campaign", lab.config), 1)
    assert not (lab.folder / "results").exists()


def test_a_dry_run_counts_the_slots_and_starts_nothing(lab):
    lab.write_config(er={"settle_s": 1}, experiment=[{"windows": [3, 5], "trials": 20, "hold_slots": 100}])
    output = succeeded(lab.run("run-campaign", lab.config, "--dry-run"))
    assert "2 points, 40 trials and 5,280 slots in an estimated 1:3" in output
    assert [path.name for path in lab.folder.iterdir()] == ["bench.toml"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_runner_takes_its_daemons_along_and_resumes(lab, stray_processes, number):
    lab.write_config(er={"settle_s": 0.003}, mock={"ets": 2}, experiment=[{"trials": 40}])
    runner = lab.start("runner", "run-campaign", lab.config)
    wait_until(lambda: list(lab.folder.glob("results/*")), "the result folder")
    (lab.out,) = lab.folder.glob("results/*")
    wait_until(lambda: lab.completed() >= 3, "some trials")
    wait_until(lambda: runner.send_signal(number) or runner.poll() is not None, "the runner to stop")
    wait_until(lambda: not stray_processes(), "its daemons to follow")
    if number == signal.SIGINT:
        assert (runner.returncode, "--resume" in lab.log("runner")) == (1, True)
    said = " ".join(succeeded(lab.run("report", lab.out)).split())
    assert ("Unfinished" in said, "What stopped it: Ctrl-C" in said) == (True, number == signal.SIGINT)
    succeeded(lab.run("run-campaign", lab.config, "--resume"))
    assert lab.differences_from_simulation() == []
    with closing(sqlite3.connect(lab.out / "results.sqlite")) as database:
        assert database.execute("SELECT count(*) FROM runs").fetchone() == (2,)


@pytest.mark.report
def test_a_full_disk_loses_nothing(lab):
    lab.write_config(mock={"ets": 2}, experiment=[{"trials": 150}])
    lab.start_daemons(2)
    assert lab.start_node("runner", prefix=["prlimit", "--fsize=400000"]).wait(60) == 1
    assert "Completed trials are safe" in lab.log("runner")
    assert "Traceback" not in lab.log("runner")
    assert 0 < lab.completed() < 150
    assert lab.start_node("runner").wait(60) == 0
    assert lab.differences_from_simulation() == []


def test_a_reading_of_many_quick_samples_may_outlast_the_lease(lab, libiio):
    lab.write_config(
        bench={"mode": "emulated"},
        bus={"lease_s": 1.0, "retries": 0},
        er={"meter": "ads1115", "rate_sps": 860, "averages": 2000},
        mock={"ets": 1},
        experiment=[{"protocol": "none", "trials": 1}],
    )
    assert "1/1" in succeeded(lab.run("run-campaign", lab.config))
