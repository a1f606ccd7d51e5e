import sqlite3
from contextlib import closing

import pytest

import testbed
from tests.helpers import CHECKOUT, succeeded
from tools.lab import read_csv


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
        ({"experiment": [{"trials": 3}]}, "experiment"),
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
    """A folder as format version 1 wrote it. Never regenerate this file: add another for a new version."""
    lab.out.mkdir()
    with closing(sqlite3.connect(lab.out / "results.sqlite")) as database:
        database.executescript((CHECKOUT / "tests/data/results-v1.sql").read_text())
    return lab.out


def test_format_version_1_opens_whole(lab, released):
    results = testbed.load_results(released)
    assert [(trial["trial"], trial["status"]) for trial in results.trials()] == [(1, "ok"), (2, "ok")]
    assert (len(list(results.phases())), len(list(results.slots()))) == (4, 12)
    assert "2/2" in succeeded(lab.run("report", released))
    assert len(read_csv(released / "slots.csv")) == 12


def test_a_newer_format_and_a_strangers_file_are_refused(released):
    with closing(sqlite3.connect(released / "results.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(testbed.InputError, match="version 99 is newer"):
        testbed.load_results(released)
    (released / "results.sqlite").write_text("not a database, but long enough to be taken for one" * 9)
    with pytest.raises(testbed.InputError, match="cannot be read"):
        testbed.load_results(released)
