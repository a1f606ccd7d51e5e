import re
import sqlite3
from contextlib import closing
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

import testbed
from testbed.campaign.plan import Plan
from testbed.campaign.provenance import begin_run
from testbed.campaign.resume import open_store
from testbed.campaign.runner import retry_after_s
from testbed.config import load_config
from testbed.report.tables.brief import summary_table
from testbed.report.tables.caveats import all_notes
from testbed.report.tables.summary import summarise
from testbed.results import store as store_module
from testbed.results.quantities import ErSlot, SlotRecord
from testbed.results.reader import Reader
from testbed.results.scales import StoredScale
from testbed.results.upgrades import first_release_scale
from tests.helpers import released_results, simulate, succeeded
from tests.support.lab import read_csv, to_toml


def begun(folder, plan, scale=None):
    store = open_store(folder, plan, "bus")
    begin_run(store, plan, "bus", {1: scale or StoredScale("rf", "W")}, {})
    return store


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_results_are_never_overwritten(lab, monkeypatch):
    lab.write_config(experiment=[{"trials": 1, "protocol": "none"}])
    monkeypatch.chdir(lab.folder)
    first, second = testbed.simulate(lab.config).folder, testbed.simulate(lab.config).folder
    assert first != second
    before = contents(first)
    with pytest.raises(testbed.InputError, match="already holds results"):
        testbed.simulate(lab.config, out=first)
    assert contents(first) == before


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"experiment": [{"trials": 1}]}, "experiment"),
        ({"mock": {"noise_db": 1}}, "mock"),
        ({"er": {"averages": 2}}, "er"),
    ],
)
def test_resume_refuses_a_changed_plan(lab, change, named):
    plan = {"experiment": [{"trials": 2}]}
    testbed.simulate(lab.write_config(**plan), out=lab.out)
    before = contents(lab.out)
    with pytest.raises(testbed.InputError, match=rf"has changed in \[+{named}"):
        testbed.simulate(lab.write_config(**plan | change), out=lab.out, resume=True)
    assert contents(lab.out) == before
    results = testbed.simulate(lab.write_config(**plan, bus={"lease_s": 5}), out=lab.out, resume=True)
    assert len(list(results.trials())) == 2


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"et": [{"id": 1, "gain_db": -21}]}, "[[et]]"),
        ({"bench": {"frequency_hz": 868_000_000}}, "[bench]"),
        ({"table": "volts,rf_dbm\n0,-50\n1,1"}, "calibration_file"),
    ],
)
def test_resume_notices_gains_the_bench_and_the_calibration(tmp_path, change, named):
    def plan_with(table="volts,rf_dbm\n0,-50\n1,0", **sections):
        (tmp_path / "t.csv").write_text(table)
        plan = {"et": [{"id": 1}], "er": {"calibration_file": "t.csv"}, "experiment": [{}]} | sections
        (tmp_path / "c.toml").write_text(to_toml(plan))
        return Plan(load_config(tmp_path / "c.toml"))

    begun(tmp_path / "out", plan_with()).close()
    with pytest.raises(testbed.InputError, match=f"has changed in {re.escape(named)}\\."):
        open_store(tmp_path / "out", plan_with(**change), "bus")


@pytest.fixture
def store(tmp_path):
    (tmp_path / "c.toml").write_text("[mock]\nets = 1\n[[experiment]]\ntrials = 4")
    with closing(begun(tmp_path, Plan(load_config(tmp_path / "c.toml")))) as opened:
        yield opened


def test_only_ok_attempts_count_and_their_statistics_are_right(store, tmp_path):
    (result,) = simulate(1)
    for trial, attempt, efficiency in ((1, 1, None), (1, 2, 0.5), (2, 1, 0.7), (3, 1, 0.9), (4, 1, None)):
        store.begin_attempt(1, trial, attempt)
        store.add_slots([SlotRecord("train", 1, 0.0, {1: ErSlot(1.0, 1.0)})])
        store.end_attempt(replace(result, efficiency=efficiency) if efficiency else "a test")
    assert (store.completed(1), store.history(1, 1), store.history(1, 4)) == (3, (True, 2), (False, 1))
    (point,) = summarise(Reader(tmp_path))
    assert (point.completed, str(point.means["efficiency"])) == (3, "0.7000 ± 0.4968")
    assert list(all_notes(Reader(tmp_path), [point])) == [
        "Unfinished: 1 trials are not complete.",
        "2 attempts failed: a test",
    ]
    results = testbed.load_results(tmp_path)
    assert [[row["trial"] for row in results.slots(unfinished=flag)] for flag in (False, True)] == [[1, 2, 3], [1, 4]]


def test_readings_are_on_the_disk_within_half_a_second_even_if_no_more_come(store, tmp_path, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 100.0)
    monkeypatch.setattr(store_module, "time", clock)
    store.begin_attempt(1, 1, 1)
    store.add_slots([SlotRecord("hold", 1, 0.0, {1: ErSlot(1.0, 1.0)})])
    clock.monotonic = lambda: 100.5
    store.add_slots([])
    assert [row["status"] for row in testbed.load_results(tmp_path).slots(unfinished=True)] == ["unfinished"]
    assert store.completed(1) == 0


def test_a_mean_of_fewer_trials_than_were_completed_says_so(store, tmp_path):
    (result,) = simulate(1)
    for trial, efficiency in enumerate((0.5, None, 0.7), 1):
        store.begin_attempt(1, trial, 1)
        for slot in (1, 2):
            store.add_slots([SlotRecord("train", slot, 0.0, {1: ErSlot(1.0, 1.0)})])
        store.end_attempt(replace(result, efficiency=efficiency))
    (row,) = summary_table(Reader(tmp_path), summarise(Reader(tmp_path)))[1]
    assert (row[2], row[-1]) == ("3/4", "0.6000 ± 1.2706 (n = 2)")


def test_resume_knows_the_scale_and_the_engine(tmp_path):
    (tmp_path / "c.toml").write_text("[[experiment]]")
    plan, scale = Plan(load_config(tmp_path / "c.toml")), StoredScale("dc", "V", {"load_ohm": "50"})
    begun(tmp_path, plan, scale).close()
    with closing(open_store(tmp_path, plan, "bus")) as second:
        assert second.facts.scales == {1: scale}
    with pytest.raises(testbed.InputError, match="simulate or run-campaign"):
        open_store(tmp_path, plan, "simulate")


def plan_with_default(random_start):
    plan = Plan(load_config({"experiment": [{"trials": 2}]}))
    plan.random_start = random_start
    return plan


@pytest.mark.parametrize("began_with", [True, False])
def test_resume_keeps_the_random_start_with_which_the_campaign_began(tmp_path, began_with):
    begun(tmp_path, plan_with_default(random_start=began_with)).close()
    resumed = plan_with_default(random_start=not began_with)
    open_store(tmp_path, resumed, "bus").close()
    assert resumed.spec(resumed.config.points[0], 2).random_start is began_with


def test_a_campaign_that_stored_no_random_start_resumes_without_one(released):
    resumed = Plan(load_config({"mock": {"ets": 2}, "experiment": [{"windows": 2, "trials": 2, "hold_slots": 2}]}))
    resumed.random_start = True
    open_store(released, resumed, "bus").close()
    assert resumed.spec(resumed.config.points[0], 2).random_start is False


def test_a_second_runner_is_kept_out_of_the_folder(store, tmp_path):
    with pytest.raises(testbed.TestbedError, match="another runner"):
        open_store(tmp_path, Plan(load_config(tmp_path / "c.toml")), "bus")


def test_retries_spread_over_rejoin_s():
    assert [retry_after_s(retry, 3, 20) for retry in range(4)] == pytest.approx([0, 0.2, 2, 20])


def test_the_scale_of_a_first_release_campaign_is_compared_as_far_as_it_was_stored():
    def changes(stored, **now):
        facts = {"power_kind": "rf", "raw_unit": "V", "plan": {"calibration_file": None}}
        before = first_release_scale(facts, {"meter": "serial", "port": "a"} | stored)
        return "; ".join(before.changes(StoredScale("rf", "V", {"meter": "serial", "a_later_key": "1"} | now)))

    assert changes({"calibration_file": "t.csv"}, calibration_file="a digest") == ""
    assert changes({}, load_ohm="50") == "load_ohm was not set and is now 50"
    assert "was 16.0 and is now 15.0" in changes({"detector": "ad8317"}, detector="ad8317", intercept_dbm="15.0")


def test_trials_cycle_through_the_channel_file_and_a_changed_one_is_noticed(lab):
    table = "trial,et,gain_db,phase_deg\n1,1,-50,0\n2,1,-40,0\n"
    (lab.folder / "c.csv").write_text(table)
    lab.write_config(mock={"channel_file": "c.csv"}, experiment=[{"trials": 3}])
    assert [t["power_w"] for t in testbed.simulate(lab.config, out=lab.out).trials()] == pytest.approx(
        [1e-5, 1e-4, 1e-5]
    )
    (lab.folder / "c.csv").write_text(table.replace("-40", "-41"))
    with pytest.raises(testbed.InputError, match="channel_file"):
        testbed.simulate(lab.config, out=lab.out, resume=True)


def test_the_exports_have_the_published_columns(lab):
    lab.write_config(experiment=[{"protocol": ["rpp", "sequential"], "slots": 7, "trials": 1, "hold_slots": 3}])
    results = testbed.simulate(lab.config, out=lab.out)
    published = {
        "trials": "status protocol ets slots feedback_bits training_s power_w efficiency hold_efficiency windows seed",
        "phases": "et on phase_deg",
        "slots": "slot time_s power_w",
    }
    for name, columns in published.items():
        assert read_csv(lab.out / f"{name}.csv")[0].keys() >= {"experiment", "point", "trial", *columns.split()}
    assert [trial["slots"] for trial in results.trials()] == [7, 40]
    assert [row["slot"] for row in results.slots() if row["point"] == 1] == list(range(1, 11))
    assert (results.mode, results.config["bus"]["lease_s"]) == ("mock", 2.0)


@pytest.fixture
def released(lab):
    return released_results("v1", lab.out)


def test_format_version_1_opens_whole(lab, released):
    results = testbed.load_results(released)
    assert [(trial["trial"], trial["status"]) for trial in results.trials()] == [(1, "ok"), (2, "ok")]
    assert (len(list(results.phases())), len(list(results.slots()))) == (4, 12)
    assert "2/2" in succeeded(lab.run("report", released))
    assert len(read_csv(released / "slots.csv")) == 12


@pytest.mark.report
def test_format_version_1_resumes(lab, released):
    with closing(sqlite3.connect(released / "results.sqlite")) as database, database:
        for table, trial in (("slots", "trial_id"), ("phases", "trial_id"), ("trials", "id")):
            database.execute(f"DELETE FROM {table} WHERE {trial} = 2")
    lab.write_config(mock={"ets": 2}, experiment=[{"windows": 2, "trials": 2, "hold_slots": 2}])
    assert "2/2" in succeeded(lab.run("run-campaign", lab.config, "--out", released, "--resume"))
    assert len(read_csv(released / "slots.csv")) == 12


def test_a_newer_format_and_a_strangers_file_are_refused(released):
    with closing(sqlite3.connect(released / "results.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(testbed.InputError, match="version 99 is newer"):
        testbed.load_results(released)
    (released / "results.sqlite").write_text("not a database, but long enough to be taken for one" * 9)
    with pytest.raises(testbed.InputError, match="cannot be read"):
        testbed.load_results(released)
