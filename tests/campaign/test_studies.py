"""Sweeps of the bench's own settings, fair order, and simulation on many workers."""

import signal
import sqlite3
import statistics
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

import testbed
from testbed.campaign.plan import Plan
from testbed.campaign.workers import ahead as simulation
from testbed.campaign.workers import costs, worker
from testbed.config import load_config
from tests.helpers import failed, succeeded
from tests.support.lab import read_csv, wait_until

BAND = {"band_hz": [400e6, 2000e6]}


@pytest.fixture
def simulate(tmp_path):
    return lambda config, name="out", **options: testbed.simulate(config, out=tmp_path / name, **options)


def column(results, name):
    return [trial[name] for trial in results.trials()]


def test_gain_and_frequency_change_the_simulated_power(simulate):
    sweep = {"protocol": "optimal", "trials": 1, "gain_db": [-20, -30], "frequency_hz": [915e6, 1830e6]}
    results = simulate({"bench": BAND, "experiment": [sweep]})
    powers = np.array(column(results, "power_w"))
    assert powers / powers[0] == pytest.approx([1, 1 / 4, 1 / 10, 1 / 40])
    assert (column(results, "gain_db"), column(results, "frequency_hz")[:2]) == ([-20, -20, -30, -30], [915e6, 1830e6])


def test_timing_numbers_of_mock_and_the_choice_of_ets_are_swept(simulate):
    held = {"protocol": "none", "trials": 1, "hold_slots": 400}
    experiments = [
        held | {"name": "noise", "noise_db": np.array([0.2, 0.4]), "averages": (1, 4)},
        {"name": "time", "trials": 1, "windows": 1, "ets": 2, "settle_s": [0, 0.1]},
        held | {"name": "who", "ets": [[2, 5], 3]},
    ]
    results = simulate({"experiment": experiments})
    decibels = [
        [10 * np.log10(s["power_w"]) for s in results.slots() if (s["experiment"], s["point"]) == ("noise", n)]
        for n in (1, 2, 3, 4)
    ]
    assert list(map(statistics.stdev, decibels)) == pytest.approx([0.2, 0.1, 0.4, 0.2], rel=0.12)
    assert column(results, "training_s")[4:6] == pytest.approx([0.002, 0.202])
    assert (column(results, "ets")[6:], column(results, "et_ids")[6:]) == ([2, 3], ["2 5", "1 2 3"])
    assert [row["et"] for row in results.phases() if row["experiment"] == "who"] == [2, 5, 1, 2, 3]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"gain_db": [-30, -19]}, "ET 1 would be asked for a gain of -19 dB, but its own config caps it at -20"),
        ({"gain_db": -95}, "its radio's least is -89.75"),
        ({"frequency_hz": [915e6, 868e6]}, r"868 MHz, but .* only 915 MHz \(band_hz\)"),
        ({"gain_db": [-20.1, -21]}, "multiple of 0.25"),
        ({"ets": [[1, 9]]}, "names some of the ids"),
        ({"ets": [[1, 1]]}, "each once"),
        ({"order": ["blocked", "interleaved"]}, "cannot be swept"),
        ({"noise_db": [0, 30]}, "noise_db = 30 is not valid"),
    ],
)
def test_a_plan_that_breaks_a_limit_is_refused(keys, message):
    with pytest.raises(testbed.InputError, match=message):
        Plan(load_config({"experiment": [keys]}))


def plan_of_sweep(frequencies_hz, band_hz):
    sections = {"bench": {"band_hz": band_hz}, "et": [{"id": 1, "radio": "pluto"}]}
    return Plan(load_config(sections | {"experiment": [{"frequency_hz": frequencies_hz}]}))


def test_a_plan_may_use_both_edges_of_the_band():
    plan = plan_of_sweep([902e6, 928e6], band_hz=[902e6, 928e6])
    assert [setup.frequency_hz for setup in plan.setups()] == [902e6, 928e6]


@pytest.mark.parametrize("frequency_hz", [902e6 - 1, 928e6 + 1], ids=["below", "above"])
def test_a_plan_one_hertz_outside_the_band_is_refused(frequency_hz):
    with pytest.raises(testbed.InputError, match=r"allow 902 to 928 MHz \(band_hz\)"):
        plan_of_sweep([915e6, frequency_hz], band_hz=[902e6, 928e6])


def test_a_band_ends_where_the_radios_own_range_does():
    with pytest.raises(testbed.InputError, match=r"allow 902 to 6000 MHz \(band_hz\)"):
        plan_of_sweep([915e6, 6000e6 + 1], band_hz=[902e6, 7000e6])


def test_on_hardware_a_number_of_mock_is_no_column_and_cannot_be_swept():
    def plan(noise_db):
        return Plan(load_config({"et": [{"id": 1}], "experiment": [{"noise_db": noise_db}]}, "hardware"))

    assert "noise_db" not in plan(0.2).resolved_config()["experiment"][0]
    with pytest.raises(testbed.InputError, match="sweeps noise_db"):
        plan([0, 0.2])


def test_points_take_turns_in_an_order_that_the_seed_decides():
    def order(**keys):
        plan = Plan(load_config({"experiment": [{"windows": [1, 2, 3], "trials": 6} | keys, {"trials": 1}]}))
        return [(point_id, trial) for point_id, _, trial in plan.order()]

    assert [trial for _, trial in order()] == [*sorted([*range(1, 7)] * 3), 1]
    assert len({point for point, _ in order()[:18:3]}) > 1
    assert order() == order() != order(seed=2)
    assert order(order="blocked") == sorted(order())


def test_resume_may_add_trials_and_keeps_the_notes_and_each_text(simulate, tmp_path):
    def config(trials, antenna):
        (tmp_path / "c.toml").write_text(
            f"# mine\n[notes]\nAntenna = '{antenna}'\nday = 2026-01-02\n"
            f"[[experiment]]\ntrials = {trials}\nwindows = [1, 2]"
        )
        return tmp_path / "c.toml"

    simulate(config(2, "dipole"))
    grown = simulate(config(5, "patch"), resume=True)
    assert column(grown, "power_w") == column(simulate(config(5, "patch"), "whole"), "power_w")
    assert (grown.notes, repr(grown).endswith("mock mode, 10 of 10 trials>")) == (
        {"Antenna": "patch", "day": "2026-01-02"},
        True,
    )
    with closing(sqlite3.connect(grown.folder / "results.sqlite")) as database:
        (texts,) = database.execute("SELECT value FROM campaign WHERE key = 'config_texts'").fetchone()
    assert (texts.count("# mine"), "dipole" in texts) == (2, True)


STUDY = {
    "mock": {"ets": 3, "drift_deg_per_slot": 1},
    "experiment": [
        {"protocol": ["sequential", "fringe", "rpp"], "noise_db": [0, 0.5], "trials": 5, "hold_slots": [0, 400]}
    ],
}


def contents(results):
    return [[{**row, "ended": None} for row in rows] for rows in (results.trials(), results.phases(), results.slots())]


@pytest.mark.slow
def test_any_workers_give_the_same_results(simulate, monkeypatch):
    monkeypatch.setattr(simulation, "_LONGEST_SENT", 450)  # so that some trials run in the runner, between the others
    alone = contents(simulate(STUDY, "alone", jobs=1))
    assert contents(simulate(STUDY, "processes", jobs=3)) == alone
    with ThreadPoolExecutor(2) as threads:
        assert contents(simulate(STUDY, "threads", executor=threads)) == alone
    with pytest.raises(testbed.TestbedError, match="workers failed"):
        simulate(STUDY, "closed", executor=threads)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_results_of_one_core(simulate):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert contents(simulate(STUDY, "dask", executor=client.get_executor())) == contents(simulate(STUDY, jobs=1))
        with pytest.raises(testbed.InputError, match="get_executor"):
            simulate(STUDY, "client", executor=client)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_interrupted_workers_end_and_resume_loses_nothing(lab, simulate, number):
    lab.write_config(mock={"ets": 2}, experiment=[{"trials": 400, "hold_slots": 400}])
    runner = lab.start("runner", "simulate", lab.config, "--out", lab.out, "--no-slots", "--jobs", 2)
    wait_until(lab.completed, "some trials")
    runner.send_signal(number)
    runner.wait(60)
    assert (lab.completed() < 400, "Traceback" in lab.log("runner")) == (True, False)
    assert column(simulate(lab.config, resume=True), "power_w") == column(simulate(lab.config, "whole"), "power_w")


@pytest.mark.report
def test_the_bus_and_simulate_agree_on_a_sweep_of_noise_gain_frequency_and_ets(lab):
    noise = {"name": "noise", "protocol": ["sequential", "fringe", "rpp"], "noise_db": [0, 0.5], "trials": 2}
    others = {
        "gain_db": [-20, -26],
        "frequency_hz": [868e6, 915e6],
        "ets": [[1, 3], 3],
        "trials": 1,
        "random_start": True,
    }
    lab.write_config(bench=BAND, mock={"ets": 3, "noise_floor_dbm": -45}, experiment=[noise, others])
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    assert lab.differences_from_simulation() == []
    bus, twin = (
        [float(row["power_w"]) for row in read_csv(lab.folder / name / "trials.csv")] for name in ("out", "simulated")
    )
    assert bus == pytest.approx(twin)
    assert (lab.out / "config-used.toml").read_text() == lab.config.read_text()


def test_a_nodes_own_band_refuses_the_plan_before_it_starts(lab):
    lab.write_config(mock={"ets": 1})
    lab.start_daemons(1)
    lab.write_config(bench=BAND, mock={"ets": 1}, experiment=[{"frequency_hz": [915e6, 868e6]}])
    assert "nothing was run, as ET 1 on" in failed(lab.run("run-campaign", lab.config, "--out", lab.out), 1)
    assert not lab.out.exists()


def test_a_frequency_that_the_calibration_lacks_is_refused_and_never_stops_the_er(lab, libiio):
    (lab.folder / "t.csv").write_text("frequency_mhz,volts,rf_dbm\n915,0,-60\n915,1,10\n2400,0,-61\n2400,1,9\n")
    bench = {"bench": {"mode": "emulated"} | BAND, "mock": {"ets": 1}, "bus": {"retries": 1, "rejoin_s": 0}}
    lab.write_config(**bench, er={"meter": "serial", "calibration_file": "t.csv"})
    lab.start_daemons(1)
    for table, status in (("t.csv", 2), ("only-on-the-er.csv", 1)):
        sweep = [{"frequency_hz": [915e6, 1500e6], "trials": 1, "order": "blocked"}]
        other = lab.write_config(
            "other.toml", **bench, er={"meter": "serial", "calibration_file": table}, experiment=sweep
        )
        assert "2400" in failed(lab.run("run-campaign", other), status)
    succeeded(lab.run("status"))


def test_emulated_radios_and_meter_follow_gain_frequency_and_latency(lab, libiio):
    sweep = {"trials": 1, "protocol": "fringe", "gain_db": [-20, -26], "frequency_hz": [915e6, 1830e6]}
    slow = {"name": "slow", "trials": 1, "windows": 1, "write_latency_s": 0.02}
    lab.write_config(
        bench={"mode": "emulated"} | BAND,
        er={"meter": "pluto", "full_scale_dbm": 0},
        mock={"ets": 2},
        experiment=[sweep, slow],
    )
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    *swept, slowed = read_csv(lab.out / "trials.csv")
    powers = np.array([float(row["power_w"]) for row in swept])
    assert powers / powers[0] == pytest.approx([1, 1 / 4, 1 / 3.98, 1 / 15.92], rel=0.03)
    assert float(slowed["training_s"]) > 4 * 0.02


@pytest.mark.parametrize("protocol", ["sequential", "fringe"])
@pytest.mark.parametrize("jobs", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_record_keeps_the_readings_of_each_points_first_trials_and_every_result(tmp_path, protocol, jobs):
    config = {"mock": {"ets": 3}, "experiment": [{"protocol": protocol, "noise_db": [0, 0.3], "trials": 6}]}
    whole = testbed.simulate(config, out=tmp_path / "whole", jobs=1)
    few = testbed.simulate(config, out=tmp_path / "few", jobs=jobs, record=2)
    assert list(few.slots()) == [row for row in whole.slots() if row["trial"] <= 2]
    assert list(few.phases()) == list(whole.phases())
    assert [row["has_readings"] for row in few.trials()] == [1, 1, 0, 0, 0, 0] * 2
    assert [row["energy_j"] for row in few.trials()] == [row["energy_j"] for row in whole.trials()]


@pytest.mark.report
def test_a_study_with_no_readings_reports_resumes_and_says_so(lab):
    lab.write_config(experiment=[{"trials": 5}])
    assert "5 completed trials kept no readings" in succeeded(
        lab.run("simulate", lab.config, "--record", 0, "--out", lab.out)
    )
    assert "kept no readings" in (lab.out / "report.html").read_text()
    results = testbed.simulate(lab.write_config(experiment=[{"trials": 10}]), out=lab.out, resume=True)
    assert [row["has_readings"] for row in results.trials()] == [0] * 5 + [1] * 5


def test_simulate_batches_by_itself_and_gives_the_phases_of_one_by_one(tmp_path, monkeypatch):
    config = {"mock": {"noise_db": 0.2}, "experiment": [{"protocol": ["sequential", "rpp"], "slots": 9, "trials": 5}]}
    with monkeypatch.context() as patch:
        patch.setattr(costs, "can_batch", lambda _: False)
        alone = list(testbed.simulate(config, out=tmp_path / "alone").phases())
    monkeypatch.setattr(worker, "simulate_trial", None)
    assert list(testbed.simulate(config, out=tmp_path / "batched").phases()) == alone
