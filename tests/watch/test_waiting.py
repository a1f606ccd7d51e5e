"""`testbed watch` before its campaign has begun."""

import os
import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from testbed.errors import InputError
from testbed.results.schema import APPLICATION_ID, FORMAT_VERSION
from testbed.watch import status as status_module
from testbed.watch.status import Watch
from tests.support.lab import wait_until, watched

OUT = Path("out")
DATABASE = OUT / "results.sqlite"
PATIENT_S = 60


@pytest.fixture(autouse=True)
def _quick_looks_in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(status_module, "LOOK_EVERY_S", 0.01)


def write_database(script, path=DATABASE):
    path.parent.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def no_folder():
    pass


def empty_folder():
    OUT.mkdir()


def empty_file():
    OUT.mkdir()
    DATABASE.touch()


def database_without_tables():
    write_database("PRAGMA journal_mode = WAL")


def crash_while_making_the_tables():
    Path("crashing").mkdir()
    with closing(sqlite3.connect("crashing/results.sqlite")) as database:
        # The small cache makes it write to the file before the commit.
        database.executescript("PRAGMA cache_size = 1; BEGIN; CREATE TABLE filler AS SELECT zeroblob(500000)")
        shutil.copytree("crashing", OUT)
    assert DATABASE.stat().st_size > 0


@pytest.mark.parametrize("named", [OUT, DATABASE, None], ids=str)
@pytest.mark.parametrize(
    "prepare", [no_folder, empty_folder, empty_file, database_without_tables, crash_while_making_the_tables]
)
def test_it_waits_until_the_campaign_has_begun(store, prepare, named):
    Path("results").mkdir()
    Path("results/night").symlink_to(OUT.absolute())
    prepare()
    with closing(Watch(named, None, PATIENT_S)) as watch:
        waiting = watch.status()
        assert waiting["state"] == "waiting"
        assert waiting["rf"] == "unknown"
        store({"trials": 7})
        wait_until(lambda: watch.check() or watch.status()["trials_planned"] == 7, "the campaign")
        assert watch.status().keys() == waiting.keys()


def test_with_no_folder_a_half_begun_campaign_does_not_hide_an_earlier_one(store):
    store({}).close()
    shutil.copytree(OUT, "results/earlier")
    os.utime("results/earlier/results.sqlite", (1000, 1000))
    write_database("PRAGMA journal_mode = WAL", Path("results/later/results.sqlite"))
    with closing(Watch(None, None, PATIENT_S)) as watch:
        assert watch.status()["folder"] == "results/earlier"


@pytest.mark.parametrize(
    ("named", "cause"),
    [
        ("results", "Not a directory"),
        ("results/night", "Not a directory"),
        (None, "Not a directory"),
        ("x" * 300, "File name too long"),
        ("text", "cannot be read as results"),
        ("foreign", "not written by sdr-testbed"),
        ("newer", "newer than this release reads"),
        (".", "name one of its folders"),
    ],
    ids=lambda value: f"{value!s:.30}",
)
def test_what_can_never_become_a_campaign_is_refused_at_once(named, cause):
    Path("results").write_text("a file")
    Path("text").mkdir()
    Path("text/results.sqlite").write_text("no database " * 50)
    write_database("CREATE TABLE songs (title)", Path("foreign/results.sqlite"))
    marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {FORMAT_VERSION + 1}"
    write_database(f"CREATE TABLE campaign (key); {marks}", Path("newer/results.sqlite"))
    with pytest.raises(InputError, match=cause):
        Watch(Path(named) if named else None, None, PATIENT_S).close()


def test_a_foreign_database_that_appears_ends_the_wait():
    with closing(Watch(OUT, None, PATIENT_S)) as watch:
        write_database("CREATE TABLE songs (title)")
        with pytest.raises(InputError, match="not written by sdr-testbed"):
            wait_until(watch.check, "the refusal")


def test_the_command_started_first_serves_at_once_and_then_follows_the_campaign(lab):
    lab.write_config(mock={"ets": 2}, experiment=[{"trials": 2}])
    url = lab.start_watch()
    assert watched(url)["state"] == "waiting"
    lab.start("runner", "run-campaign", lab.config)
    wait_until(lambda: watched(url)["state"] == "finished", "the campaign to finish")
    assert watched(url)["trials_done"] == 2
    assert lab.processes["runner"].wait(60) == 0
    assert lab.log("watch").splitlines() == [
        f"Watching results/ at {url}",
        "Waiting up to 3600 s for a campaign to begin there",
    ]


def test_the_command_gives_up_at_its_deadline(lab):
    result = lab.run("watch", "night", "--port", 0, "--wait", 0.1, limit_s=30)
    error = "error: no campaign began in night within 0.1 s; start one, or give a longer --wait"
    assert result.returncode == 2
    assert result.stdout.splitlines()[2:] == [error]


def test_ctrl_c_ends_the_wait_cleanly_and_nothing_is_written(lab):
    lab.start_watch(lab.out)
    lab.wait_for_log("watch", "Waiting")
    lab.processes["watch"].send_signal(signal.SIGINT)
    assert lab.processes["watch"].wait(20) == 0
    assert lab.log("watch").count("\n") == 2
    assert not lab.out.exists()
