"""What /status.json says of a folder that a store writes meanwhile."""

import math
import os
import shutil
import sqlite3
import threading
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pytest

from testbed import errors
from testbed.bus import messages as m
from testbed.campaign import heartbeat
from testbed.campaign import progress as progress_module
from testbed.campaign.folder import latest
from testbed.campaign.plan import Plan
from testbed.config import load_config
from testbed.results import store as store_module
from testbed.results.quantities import ErRecord, ErSlot, SlotRecord, TrialResult
from testbed.results.reader import Reader
from testbed.trial.places import Grid
from testbed.watch import status as status_module
from testbed.watch.bench import daemons, rf
from testbed.watch.status import LiveCampaign, Watch
from tests.helpers import CHECKOUT
from tests.support.lab import wait_until

ET = {"id": 1, "position_m": [0, 0, 2]}
RESULT = TrialResult({1: ErRecord("served", "rf", 1e-3, 1e-3)}, 4, 4, 1.0, 0.9)


@pytest.fixture(autouse=True)
def _flush_at_once(monkeypatch):
    monkeypatch.setattr(store_module, "_FLUSH_EVERY_S", 0)


def read(store, stage, powers_w, places=None, began_s=0):
    pairs = enumerate(zip(powers_w, places or [None] * len(powers_w), strict=True))
    store.add_slots(
        [SlotRecord(stage, n + 1, began_s + n, {1: ErSlot(w, w or 0.25)}, place=place) for n, (w, place) in pairs]
    )
    store.add_slots([])


def look(live):
    live.look()
    return live.status()


def test_a_hold_is_thinned_as_it_grows_and_keeps_its_one_dropout(store, tmp_path):
    writer = store({"hold_slots": 9999, "trials": 1}, {"name": "short", "trials": 1})
    live = LiveCampaign(tmp_path / "out", None)
    assert (live.status()["power_w"], live.status()["curves"]) == (None, {})
    writer.begin_attempt(1, 1, 1)
    read(writer, "train", [1e-9] * 3)
    read(writer, "check", [0.0])
    hold = [1e-3] * 5001
    hold[777] = 1e-6
    for first in range(0, len(hold), 701):
        read(writer, "hold", hold[first : first + 701], began_s=first)
        status = look(live)
    curve = status["curves"]["hold"]
    assert (status["power_w"], curve["readings"], curve["readings_in_point"]) == (1e-3, 5001, 16)
    assert [n for n, dbm in enumerate(curve["least"]) if dbm] == [777 // 16]
    assert (min(curve["least"]), set(curve["most"]), curve["time_s"][:2]) == (-30, {0}, [7.5, 23.5])
    assert curve["mean"][777 // 16] == round(10 * math.log10(15.001 / 16), 3)
    assert status["curves"]["train"]["mean"] == [-60] * 3
    read(writer, "check", [0.0])
    writer.end_attempt(RESULT)
    writer.begin_attempt(2, 1, 1)
    read(writer, "train", [1e-4])
    for later in (look(live), LiveCampaign(tmp_path / "out", None).status()):
        assert later["curves"]["hold"] == curve
        assert (later["curves"]["train"]["mean"], later["trials_done"]) == ([-10], 1)


def test_a_scan_fills_and_a_fine_one_stays_small(store, tmp_path):
    scan = {"x_m": [-0.1, 0.01], "y_m": [0, 1.5], "step_m": 0.05}
    fine = {"x_m": [-1, 1], "y_m": [-1, 1], "step_m": 0.0101}
    writer = store({"scan": scan}, {"name": "fine", "scan": fine}, mock={"channel": "free-space"}, et=[ET])
    writer.begin_attempt(1, 1, 1)
    read(writer, "scan", [1e-3, 1e-4, 1e-5], [(0.01, 0, 0), (0.0, 0, 0), (-0.1, 0.05, 0)])
    live = LiveCampaign(tmp_path / "out", None)
    found = live.status()["curves"]["scan"]
    assert (found["x_m"], found["readings"], found["places"]) == ([-0.1, -0.05, 0, 0.01], 3, 124)
    assert found["levels"][:3] == [[None, None, -10, 0], [-20, None, None, None], [None] * 4]
    writer.end_attempt("broken")
    writer.begin_attempt(2, 1, 1)
    path = Grid(**fine).path((0, 0, 0))
    read(writer, "scan", [1.234567e-7] * len(path), path)
    status = look(live)
    assert {level for row in status["curves"]["scan"]["levels"] for level in row} == {-39.085}
    assert len(msgspec.json.encode(status)) < 100_000


def test_failures_are_counted_once_and_the_latest_are_shown_with_their_causes(store, tmp_path):
    writer = store({"name": "a", "trials": 2}, power_kind="uncalibrated")
    live = LiveCampaign(tmp_path / "out", None)
    for attempt in range(1, 26):
        writer.begin_attempt(1, 1, attempt)
        read(writer, "train", [None])
        live.look()
        writer.end_attempt(f"cause {attempt} " + "x" * 9000)
    status = look(live)
    assert (status["failed_attempts"], len(status["failures"]), status["trials_done"]) == (25, 20, 0)
    assert status["failures"][0]["of"] == "a, sequential, trial 1, attempt 25"
    assert status["failures"][0]["cause"].startswith("cause 25 x")
    assert (status["power_w"], status["reading"]["level"], status["unit"]) == (None, 0.25, "V")
    assert len(msgspec.json.encode(status)) < 20_000
    assert writer.last_failure().startswith("cause 25 x")


def test_the_state_follows_the_runner_and_the_folder(store, tmp_path, monkeypatch):
    def state():
        status = look(live)
        return status["state"], status["stale"], status["eta_s"]

    writer = store({"trials": 2})
    live = LiveCampaign(tmp_path / "out", None)
    assert state() == ("dead", True, None)
    writer.until_closed.enter_context(
        heartbeat.heartbeat(tmp_path / "out", lambda: m.CampaignState("", 0, 2, 0.25, 60.0, ""))
    )
    writer.begin_attempt(1, 1, 1)
    read(writer, "train", [1e-3])
    assert state() == ("running", False, 60)
    with monkeypatch.context() as patch:
        patch.setattr(status_module, "_OLD_AFTER_S", 0)
        assert state() == ("running", True, None)
    writer.end_attempt(RESULT)
    writer.stopped_by = "the meter is gone"
    writer.close()
    assert (*state(), look(live)["stopped_by"]) == ("stopped", True, None, "the meter is gone")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["results.sqlite"]

    writer = store({"trials": 3})
    assert Reader(tmp_path / "out").stopped_by() == ""
    for trial in (2, 3):
        writer.begin_attempt(1, trial, 1)
        writer.end_attempt(RESULT)
    writer.close()
    assert state() == ("finished", False, None)
    assert live.status()["summary"]["rows"][0][2] == "3/3"

    shutil.rmtree(tmp_path / "out")
    assert look(live)["stale"]
    assert "no results.sqlite" in look(live)["problem"]
    store({"trials": 7})
    assert (look(live)["trials_planned"], live.status()["problem"]) == (7, "")


def test_trials_that_keep_coming_without_readings_are_not_stale(store, tmp_path, monkeypatch):
    writer = store({"trials": 3})
    writer.until_closed.enter_context(
        heartbeat.heartbeat(tmp_path / "out", lambda: m.CampaignState("", 0, 3, 0.25, 60.0, ""))
    )
    with monkeypatch.context() as patch:
        patch.setattr(store_module, "_now", lambda: "2026-01-01T00:00:00+00:00")
        writer.begin_attempt(1, 1, 1)
        read(writer, "train", [1e-3])
        writer.end_attempt(RESULT)
    assert LiveCampaign(tmp_path / "out", None).status()["stale"]

    writer.begin_attempt(1, 2, 1)
    writer.end_attempt(RESULT)
    status = LiveCampaign(tmp_path / "out", None).status()
    assert not status["stale"]
    assert status["eta_s"] == 60
    assert status["data_age_s"] > 3600


@pytest.mark.parametrize(("clock_ahead_s", "at_first_s"), [(0, 0), (-600, 600), (600, math.inf)])
def test_a_runner_whose_clock_differs_looks_alive_only_while_it_is_seen_to_beat(clock_ahead_s, at_first_s):
    age = heartbeat.Age()
    age.look("first", 5000 + clock_ahead_s, now=100, wall_s=5000)
    assert age.seconds(100) == at_first_s
    age.look("second", 5000.5 + clock_ahead_s, now=100.5, wall_s=5000.5)
    assert age.seconds(100.5) <= 0.5
    age.look("second", 5000.5 + clock_ahead_s, now=110.5, wall_s=5010.5)
    assert 10 <= age.seconds(110.5) <= 10.5


def bench(mode="hardware", armed=(), holder=None, **problems):
    ets = {int(name[2:]): m.NodeState("", "", "", problem) for name, problem in problems.items()}
    return m.State(m.SharedConfig(mode, 1, 2), {1: m.ErState(m.NodeState("", "", ""))}, ets, list(armed), holder)


@pytest.mark.parametrize(
    ("state", "mode", "expected"),
    [
        (bench(et1="", et2=""), "hardware", ("off", False)),
        (bench(et1="", et2="", armed=[2], holder="x"), "hardware", ("on", False)),
        (bench(et1="", et2="", armed=[2], holder="x"), "mock", ("on", False)),
        (bench(et1="", et2="", armed=[2]), "hardware", ("unknown", False)),
        (bench(et1="", et2="", armed=[3], holder="x"), "hardware", ("unknown", False)),
        (bench(et1="", et2="it hangs"), "hardware", ("unknown", False)),
        (bench(et1=""), "hardware", ("unknown", False)),
        (bench("mock", et1="", et2=""), "hardware", ("unknown", False)),
        (None, "hardware", ("unknown", False)),
        (None, "mock", ("unknown", True)),
    ],
)
def test_rf_is_called_off_only_when_every_et_says_so(state, mode, expected):
    verdict = rf(state, "no answer", mode, [1, 2], on_the_bus=True)
    assert (verdict["rf"], verdict["rf_simulated"]) == expected


def test_a_large_bench_shows_its_troubles():
    shown = daemons(bench(**{f"et{et}": "" for et in range(1, 200)}), range(1, 201))
    assert (len(shown), shown[0]["node"], shown[0]["state"]) == (80, "ET 200", "missing")


def test_the_first_releases_results_are_shown_and_not_changed(tmp_path):
    with closing(sqlite3.connect(tmp_path / "results.sqlite")) as database:
        database.executescript((CHECKOUT / "tests" / "data" / "results-v1.sql").read_text())
        # Its bus is not ours to ask.
        database.execute("UPDATE campaign SET value = '\"simulate\"' WHERE key = 'engine'")
        database.commit()
    before = (tmp_path / "results.sqlite").read_bytes()
    status = LiveCampaign(tmp_path, None).status()
    assert (status["trials_done"], status["trials_planned"]) == Reader(tmp_path).progress()
    assert status["curves"]["train"]["readings"] > 0
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_a_runner_that_ends_waits_for_a_reader_and_leaves_one_file(store, tmp_path):
    writer = store({})
    reader = sqlite3.connect(tmp_path / "out" / "results.sqlite", check_same_thread=False)
    reader.execute("SELECT * FROM runs").fetchall()
    writer._database.set_trace_callback(lambda sql: "DELETE" in sql and not timer.ident and timer.start())
    timer = threading.Timer(0.2, reader.close)
    writer.close()
    timer.join()
    assert (tmp_path / "out" / "results.sqlite").read_bytes()[18] == 1


def test_with_no_folder_it_moves_on_to_the_latest_campaign(store, tmp_path, monkeypatch):
    store({}).close()
    monkeypatch.chdir(tmp_path)
    for name, written_s in (("a", 2000), ("b", 1000)):
        os.utime(shutil.copytree("out", tmp_path / "results" / name) / "results.sqlite", (written_s, written_s))
    with closing(Watch(None, None)) as watch:
        assert watch.status()["folder"] == "results/a"
        os.utime("results/b/results.sqlite")
        wait_until(lambda: watch.status()["folder"] == "results/b", "the newer campaign")


def test_a_campaign_that_vanishes_is_not_replaced_by_an_older_one_and_its_runner_stops(store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(status_module, "_NEWER_EVERY_S", 0)
    monkeypatch.setattr(status_module, "LOOK_EVERY_S", 0.01)
    store({"trials": 2}).close()
    os.utime(shutil.copytree("out", "results/old") / Path("results.sqlite"), (1000, 1000))
    writer = store({"trials": 2})
    Path("results/new").symlink_to(tmp_path / "out")
    asked = []
    monkeypatch.setattr(status_module, "latest", lambda **since: asked.append(since) or latest(**since))
    with closing(Watch(None, None)) as watch:
        shutil.rmtree("out")
        wait_until(lambda: watch.status()["problem"] and not asked.clear(), "the folder to be missed")
        wait_until(lambda: len(asked) > 1, "a look for another")
        assert (watch.status()["folder"], watch.status()["stale"]) == ("results/new", True)
    writer.begin_attempt(1, 1, 1)
    with pytest.raises(errors.TestbedError, match="moved or deleted while the campaign ran"):
        writer.end_attempt(RESULT)
    with pytest.raises(errors.TestbedError, match="name one of its folders, such as results/old"):
        Watch(Path("results"), None)


def test_the_time_that_failures_cost_does_not_count_towards_the_eta(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(progress_module, "time", clock)
    plan = Plan(load_config({"experiment": [{"trials": 4}]}))
    progress, (point,), now = progress_module.Progress(plan), plan.config.points, 0
    progress.began(Path(), {0: 0}, "")
    for step, seconds in [("ok", 10), ("failed", 50), ("recovered", 20), ("ok", 10)]:
        now += seconds
        if step == "ok":
            progress.trial_over(point, True)
        else:
            progress.attempt_failed("x") if step == "failed" else progress.recovered()
    assert progress.eta_s() == pytest.approx(20)


def hold_at_ers(writer, slots):
    """Each slot has an ErSlot for each ER."""
    writer.begin_attempt(1, 1, 1)
    writer.add_slots([SlotRecord("hold", n + 1, n, dict(enumerate(ers, 1))) for n, ers in enumerate(slots)])
    writer.add_slots([])


def test_the_served_er_and_the_null_are_shown_before_any_trial_is_complete(store, tmp_path):
    writer = store({"protocol": "sounding", "protect": 1, "hold_slots": 9999}, mock={"ers": 2})
    nulls_db = [-20, -40] * 300 + [None, None, -30, None]  # a burst leaves a slot without one
    hold_at_ers(writer, [(ErSlot(1e-9, 0, null_db=db), ErSlot(1e-2, 0)) for db in nulls_db])
    status = LiveCampaign(tmp_path / "out", None).status()
    assert (status["power_w"], status["reading"]["er"], status["reading"]["level"]) == (1e-2, 2, 10)
    assert [er["role"] for er in status["receivers"]] == ["protected", "served"]
    hold, null = status["curves"]["hold"], status["curves"]["null"]
    assert (hold["er"], set(hold["mean"]), hold["others"]) == (2, {10}, [])
    assert (null["er"], null["unit"], null["least"][0], null["most"][0]) == (1, "dB", -40, -20)
    assert null["mean"] == [round(10 * math.log10((1e-2 + 1e-4) / 2), 3)] * 300 + [None, -30]


def test_several_served_ers_have_a_steady_line_each_and_the_least_is_the_latest_reading(store, tmp_path):
    writer = store({"protocol": "sounding", "ers": [[2, 3]], "hold_slots": 9999}, mock={"ers": 3})
    in_turns = [(1e-9, 2e-3, 0.0), (1e-9, 0.0, 2e-2)] * 50
    hold_at_ers(writer, [[ErSlot(power_w, 0) for power_w in slot] for slot in in_turns])
    status = LiveCampaign(tmp_path / "out", None).status()
    hold = status["curves"]["hold"]
    assert [(line["er"], set(line["mean"])) for line in (hold, *hold["others"])] == [(2, {0}), (3, {10})]
    assert (status["reading"]["er"], status["power_w"]) == (2, 0.0)
