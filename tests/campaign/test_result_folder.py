"""Readings reach the disk, results are found again, and a folder that cannot be used gets a clear answer."""

import contextlib
import signal
import sqlite3
import subprocess
from datetime import datetime
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest

import testbed
from testbed.campaign import folder as folder_module
from tests.helpers import QUICK, failed, succeeded, without_privilege
from tests.support.lab import read_csv, wait_until


def stored_readings(folder):
    with (
        contextlib.suppress(sqlite3.Error),
        contextlib.closing(sqlite3.connect(f"file:{folder}/results.sqlite?mode=ro", uri=True)) as db,
    ):
        return db.execute("SELECT count(*) FROM slots").fetchone()[0]
    return 0


@pytest.mark.parametrize(("command", "number"), [("run-campaign", signal.SIGKILL), ("simulate", signal.SIGINT)])
@pytest.mark.report
def test_the_readings_of_an_interrupted_hold_are_kept_exported_and_plotted(lab, command, number):
    lab.write_config(er={"settle_s": 0.002}, mock={"ets": 2}, experiment=[{"trials": 1, "hold_slots": 10**8}])
    runner = lab.start("runner", command, lab.config, "--out", lab.out)
    seen = wait_until(lambda: stored_readings(lab.out), "readings on the disk", 20)
    runner.send_signal(number)
    runner.wait(60)
    assert "1 attempt unfinished" in succeeded(lab.run("report", lab.out))
    rows = read_csv(lab.out / "unfinished.csv")
    assert (len(rows) >= seen, {row["status"] for row in rows}) == (True, {"unfinished"})
    assert read_csv(lab.out / "slots.csv") == []
    assert len(list(testbed.load_results(lab.out).slots(unfinished=True))) == len(rows)
    assert "Unfinished attempts in" in (lab.out / "report.html").read_text()


def test_resume_picks_the_unfinished_campaign_whatever_the_clock_did(lab, monkeypatch):
    monkeypatch.chdir(lab.folder)
    lab.write_config(**QUICK)
    folders = [lab.folder / "results" / f"bench-2026010{day}-120000" for day in (1, 2, 3)]
    for folder in folders:
        testbed.simulate(lab.config, out=folder)

    def interrupt(folder):
        with contextlib.closing(sqlite3.connect(folder / "results.sqlite")) as database, database:
            database.execute("UPDATE trials SET status = 'failed: a test' WHERE trial = 2 AND status = 'ok'")

    interrupt(folders[0])
    assert folders[0].name in succeeded(lab.run("simulate", lab.config, "--resume"))
    for folder in folders[:2]:
        interrupt(folder)
    output = failed(lab.run("simulate", lab.config, "--resume"), 2)
    assert [folder.name in output for folder in folders] == [True, True, False]


def test_a_folder_with_no_permission_is_named_and_stays_usable(lab):
    lab.write_config(**QUICK)
    lab.out.mkdir(0o555)
    output = failed(without_privilege(lab, "simulate", lab.config, "--out", lab.out), 1)
    assert "get permission" in output
    assert "make room" not in output
    assert len(list(testbed.simulate(lab.config, out=lab.out).trials())) == 2


def test_a_filesystem_with_no_wal_is_named_and_used(lab):
    lab.write_config(**QUICK)
    (lab.out / "results.sqlite-shm").mkdir(parents=True)  # so that its shared memory cannot be mapped
    assert "write-ahead log (WAL)" in succeeded(lab.run("simulate", lab.config, "--out", lab.out))
    assert len(list(testbed.load_results(lab.out).trials())) == 2


def test_results_that_are_replaced_during_a_run_stop_it_at_once_and_are_not_lost(lab):
    lab.write_config(mock={"ets": 2}, experiment=[{"trials": 10**6, "hold_slots": 200}])
    runner = lab.start("runner", "simulate", lab.config, "--out", lab.out, "--no-slots", "--jobs", 1)
    before = wait_until(lab.completed, "some trials")
    subprocess.run("cp results.sqlite t; mv t results.sqlite", shell=True, cwd=lab.out, check=True)
    assert runner.wait(60) == 1
    assert "was replaced by another file" in lab.log("runner")
    assert len(read_csv(lab.out / "trials.csv")) >= lab.completed() >= before
    assert len(list(lab.out.glob("replacement-*.sqlite"))) == 1


def test_campaigns_that_start_in_the_same_second_get_their_own_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(folder_module, "datetime", SimpleNamespace(now=lambda: datetime(2026, 1, 1)))
    choose = partial(folder_module.chosen_folder, Path("lab.toml"), None, resume=False)
    with choose() as first, choose() as second:
        assert first != second
        (second / "results.sqlite").touch()
    assert list(Path("results").iterdir()) == [second]
