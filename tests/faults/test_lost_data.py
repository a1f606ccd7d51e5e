"""Readings reach the disk, results are found again, and odd places and names get a clear answer."""

import contextlib
import os
import signal
import sqlite3
import subprocess

import pytest

import testbed
from tests.helpers import failed, succeeded
from tools.lab import TESTBED, read_csv, wait_until

QUICK = {"mock": {"ets": 2}, "experiment": [{"trials": 2, "protocol": "none"}]}


def stored_readings(folder):
    with (
        contextlib.suppress(sqlite3.Error),
        contextlib.closing(sqlite3.connect(f"file:{folder}/results.sqlite?mode=ro", uri=True)) as db,
    ):
        return db.execute("SELECT count(*) FROM slots").fetchone()[0]
    return 0


def without_privilege(lab, *arguments):
    """Root could write anywhere."""
    prefix = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.getuid() == 0)
    command = [*prefix, *TESTBED, *map(str, arguments)]
    options = {"cwd": lab.folder, "env": lab.environment, "timeout": 100, "text": True}
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)


@pytest.mark.parametrize(("command", "number"), [("run-campaign", signal.SIGKILL), ("simulate", signal.SIGINT)])
@pytest.mark.report
def test_c1_the_readings_of_an_interrupted_hold_are_kept_exported_and_plotted(lab, command, number):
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


def test_c2_resume_picks_the_unfinished_campaign_whatever_the_clock_did(lab, monkeypatch):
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


@pytest.mark.report
def test_c3_e_an_overlay_of_a_read_only_folder_and_one_named_with_dollars(lab):
    first, second = (
        testbed.simulate(lab.write_config(**QUICK), out=lab.folder / name).folder for name in ("a", "a$_$b")
    )
    with contextlib.closing(sqlite3.connect(first / "results.sqlite")) as database:
        database.execute("PRAGMA journal_mode = WAL")  # as a crash leaves it
    first.chmod(0o555)
    assert "Not rebuilt" in succeeded(without_privilege(lab, "report", first, second, "--out", "both.html"))
    assert "a and a$_$b" in (lab.folder / "both.html").read_text()


def test_d6_a_folder_with_no_permission_is_named_and_stays_usable(lab):
    lab.write_config(**QUICK)
    lab.out.mkdir(0o555)
    output = failed(without_privilege(lab, "simulate", lab.config, "--out", lab.out), 1)
    assert "get permission" in output
    assert "make room" not in output
    assert len(list(testbed.simulate(lab.config, out=lab.out).trials())) == 2


def test_d6_a_filesystem_with_no_wal_is_named_and_used(lab):
    lab.write_config(**QUICK)
    (lab.out / "results.sqlite-shm").mkdir(parents=True)  # so that its shared memory cannot be mapped
    assert "write-ahead log (WAL)" in succeeded(lab.run("simulate", lab.config, "--out", lab.out))
    assert len(list(testbed.load_results(lab.out).trials())) == 2


def test_d10_every_command_takes_its_config_either_way(lab):
    other = lab.write_config("other.toml", **QUICK)
    succeeded(lab.run("simulate", "--config", other))
    assert "Training can work" in succeeded(lab.run("doctor", other))
    assert "two configs" in failed(lab.run("off", other, "--config", "third.toml"), 2)


@pytest.mark.report
def test_e_a_config_named_in_latin_1_and_an_out_that_is_too_long(lab):
    folder = os.fsdecode(b"gr\xf6\xdfe")
    (lab.folder / folder).mkdir()
    (lab.folder / folder / "c.csv").write_text("trial,et,gain_db,phase_deg\n1,1,-50,0\n")
    config = lab.write_config(f"{folder}/{folder}.toml", mock={"channel_file": "c.csv"}, experiment=[{"trials": 1}])
    succeeded(lab.run("run-campaign", config))
    for command in (["simulate", config], ["sweep", "--id", 1, "--against", 2, "--config", config]):
        assert "too long" in failed(lab.run(*command, "--out", "o" * 300), 2)


def test_e_a_large_rectenna_table_crosses_the_bus(lab):
    rows = "".join(f"{n / 1000 - 70:.3f},{n / 500 - 150:.3f}\n" for n in range(70_000))
    (lab.folder / "r.csv").write_text("rf_dbm,dc_dbm\n" + rows)
    (lab.folder / "c.csv").write_text("trial,et,gain_db,phase_deg\n1,1,-50,0\n")
    lab.write_config(mock={"rectenna_file": "r.csv", "channel_file": "c.csv"}, experiment=[{"trials": 1}])
    assert "-50.00" in succeeded(lab.run("run-campaign", lab.config))


def test_e_a_thousand_ets_with_frequency_offsets(lab):
    lab.write_config(mock={"ets": 1000, "frequency_offset_hz": 2}, experiment=[{"trials": 2}])
    assert "2/2" in succeeded(lab.run("simulate", lab.config, limit_s=60))


def test_e_a_plan_above_the_engines_limit_fails_its_dry_run(lab):
    lab.write_config(experiment=[{"protocol": "parallel", "intervals": 100_000, "bits": 8, "windows": 5}])
    assert "the limit is 100,000,000" in failed(lab.run("run-campaign", lab.config, "--dry-run"), 2)


def test_results_that_are_replaced_during_a_run_stop_it_at_once_and_are_not_lost(lab):
    lab.write_config(mock={"ets": 2}, experiment=[{"trials": 10**6, "hold_slots": 200}])
    runner = lab.start("runner", "simulate", lab.config, "--out", lab.out, "--no-slots", "--jobs", 1)
    before = wait_until(lab.completed, "some trials")
    subprocess.run("cp results.sqlite t; mv t results.sqlite", shell=True, cwd=lab.out, check=True)
    assert runner.wait(60) == 1
    assert "was replaced by another file" in lab.log("runner")
    assert len(read_csv(lab.out / "trials.csv")) >= lab.completed() >= before
    assert len(list(lab.out.glob("replacement-*.sqlite"))) == 1
