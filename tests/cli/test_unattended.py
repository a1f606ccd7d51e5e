"""Commands whose display is lost, and result folders that are resumed, refused or copied."""

import fcntl
import os
import pty
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

import testbed
from testbed import children
from testbed.api import campaigns
from testbed.config import load_config
from testbed.results.reader import Reader
from tests.helpers import QUICK, failed, succeeded
from tests.support.lab import TESTBED, read_csv, wait_until

ENDLESS = {"mock": {"ets": 2}, "experiment": [{"trials": 100_000, "protocol": "fringe"}]}


def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    return writing


def closed_terminal():
    master, slave = pty.openpty()
    os.close(master)
    return slave


def full_disk():
    return os.open("/dev/full", os.O_WRONLY)


def started_into(lab, output, *arguments):
    process = subprocess.Popen(
        [*TESTBED, *map(str, arguments)], stdout=output, stderr=output, cwd=lab.folder, env=lab.environment
    )
    os.close(output)
    return process


def exit_status(process):
    try:
        return process.wait(60)
    finally:
        process.kill()


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("command", "output"), [("run-campaign", closed_terminal), ("simulate", closed_pipe), ("simulate", full_disk)]
)
def test_a_campaign_goes_on_without_its_display(lab, command, output):
    lab.write_config(**QUICK)
    assert exit_status(started_into(lab, output(), command, "--out", lab.out)) == 0
    assert len(read_csv(lab.out / "trials.csv")) == 2


def test_a_campaign_does_not_wait_for_a_display_that_is_held_up(lab):
    lab.write_config(**QUICK)
    reading, writing = os.pipe()
    filling = b"." * fcntl.fcntl(writing, fcntl.F_GETPIPE_SZ)
    os.write(writing, filling)
    runner = started_into(lab, writing, "simulate", "--out", lab.out)
    with os.fdopen(reading, "rb") as display:
        wait_until((lab.out / "slots.csv").exists, "the exports", 20)
        assert b"Results (mock mode)" in display.read()
    assert exit_status(runner) == 0


def test_a_carrier_that_nobody_can_see_or_stop_goes_off(lab):
    lab.write_config(**QUICK)
    assert exit_status(started_into(lab, closed_pipe(), "set", "--id", 1)) == 0


def test_a_command_runs_with_no_output_at_all(lab):
    lab.write_config(**QUICK)
    command = lab.start("set", "set", "--id", 1, "--seconds", 0, prefix=["sh", "-c", 'exec "$@" >&-', "sh"])
    assert exit_status(command) == 0, lab.log("set")


def test_a_daemon_under_nohup_outlives_its_terminal(lab):
    lab.write_config(**QUICK)
    er = lab.start_node("er", prefix=["nohup"])
    lab.wait_for_log("er", "listening")
    er.send_signal(signal.SIGHUP)
    lab.start_node("et1")
    lab.wait_for_log("et1", "joined the ER")
    assert er.poll() is None


def test_an_interrupted_campaign_repeats_its_flags_and_a_refused_resume_touches_nothing(lab):
    lab.write_config("my bench.toml", **ENDLESS)
    flags = ["--jobs", "1", "--record", "3", "--no-slots", "--no-report"]
    runner = lab.start("runner", "simulate", "my bench.toml", "--out", "out", *flags)
    wait_until(lab.completed, "a trial")
    runner.send_signal(signal.SIGSTOP)
    before = files_in(lab.out)
    refusal = failed(lab.run("simulate", "my bench.toml", "--out", "out", "--resume"), 1)
    assert "another runner" in refusal
    assert "To finish" not in refusal
    assert files_in(lab.out) == before
    runner.send_signal(signal.SIGINT)
    runner.send_signal(signal.SIGCONT)
    assert exit_status(runner) == 1
    typed = shlex.split(lab.log("runner").split("To finish: ")[1])
    assert typed == ["testbed", "simulate", "my bench.toml", "--out", "out", "--resume", *flags]


def test_no_export_outlives_the_record_that_it_agreed_with(lab):
    lab.write_config(**QUICK)
    testbed.simulate(lab.config, out=lab.out)
    succeeded(lab.run("simulate", "--out", lab.out, "--resume", "--no-slots"))
    assert not (lab.out / "slots.csv").exists()

    (lab.out / "figures").mkdir()
    (lab.out / "figures" / "mine.pdf").write_text("of two trials")
    (lab.out / "scan.csv").write_text("my own notes")
    lab.write_config(mock=QUICK["mock"], experiment=[QUICK["experiment"][0] | {"trials": 100_000}])
    runner = lab.start("runner", "simulate", "--out", lab.out, "--resume", "--jobs", 1)
    wait_until(lambda: lab.completed() > 2, "a further trial")
    runner.kill()
    assert [path.name for pattern in ("*.csv", "*.toml", "figures") for path in lab.out.glob(pattern)] == ["scan.csv"]
    assert [path.read_text() for path in lab.out.glob("outdated-*/figures/mine.pdf")] == ["of two trials"]


def test_a_report_that_ends_after_the_runner_leaves_no_old_export(tmp_path, monkeypatch):
    testbed.simulate(QUICK, out=tmp_path)
    longer = QUICK | {"experiment": [QUICK["experiment"][0] | {"trials": 5}]}
    write_exports = campaigns.write_exports

    def slower_than_the_runner(reader, slots):
        monkeypatch.setattr(campaigns, "write_exports", write_exports)
        old = (tmp_path / "trials.csv").read_bytes()
        testbed.simulate(longer, out=tmp_path, resume=True)
        (tmp_path / "trials.csv").write_bytes(old)

    monkeypatch.setattr(campaigns, "write_exports", slower_than_the_runner)
    campaigns.write_outputs(Reader(tmp_path), page=False)
    assert len(read_csv(tmp_path / "trials.csv")) == 5


def test_a_tilde_is_the_home_folder(lab, monkeypatch):
    lab.write_config(**QUICK)
    lab.environment["HOME"] = str(lab.folder)
    succeeded(lab.run("simulate", "--config=~/bench.toml", "--out=~/res"))
    assert not (lab.folder / "~").exists()
    monkeypatch.setenv("HOME", str(lab.folder))
    assert testbed.load_results("~/res").folder == lab.folder / "res"


@pytest.mark.parametrize("limits", [(1e308, -1e308), (None, 1.7e308)])
def test_limits_that_cannot_be_drawn_are_refused(tmp_path, limits):
    results = testbed.simulate(QUICK, out=tmp_path / "out")
    with pytest.raises(testbed.InputError, match="xlim must lie within"):
        results.plot("efficiency", "cdf", xlim=limits, out=tmp_path / "figure.png")


def test_a_database_that_was_copied_alone_names_its_log(lab, caplog):
    lab.write_config(**ENDLESS)
    runner = lab.start("runner", "run-campaign", "--out", lab.out)
    wait_until(lab.completed, "a trial")
    runner.send_signal(signal.SIGSTOP)
    copy = lab.folder / "copy"
    copy.mkdir()
    shutil.copy(lab.out / "results.sqlite", copy)
    for _ in range(2):  # the first reading leaves an empty log
        with pytest.raises(testbed.InputError, match=r"copy results\.sqlite-wal with it"):
            testbed.load_results(copy)

    shutil.copy(lab.out / "results.sqlite-wal", copy)
    checkpoint = "import sqlite3, sys; sqlite3.connect(sys.argv[1]).execute('PRAGMA wal_checkpoint')"
    subprocess.run([sys.executable, "-c", checkpoint, copy / "results.sqlite"], check=True, timeout=60)
    with suppress(FileNotFoundError):
        (copy / "results.sqlite-wal").unlink()
    testbed.load_results(copy)
    assert "may lack the latest trials" in caplog.text


@pytest.mark.parametrize("command", ["report", "watch"])
def test_a_database_of_no_bytes_is_called_empty(lab, command):
    lab.out.mkdir()
    (lab.out / "results.sqlite").touch()
    options = ["--wait", 0] if command == "watch" else []
    assert "it is empty" in failed(lab.run(command, lab.out, *options), 2)


def test_a_campaign_that_crashed_before_its_first_write_resumes(tmp_path):
    (tmp_path / "results.sqlite").touch()
    assert len(list(testbed.simulate(QUICK, out=tmp_path, resume=True).trials())) == 2


def test_a_daemon_that_is_too_slow_to_start_is_said_to_have_timed_out(monkeypatch):
    silent = [sys.executable, "-c", "import sys; sys.stdin.read()"]
    monkeypatch.setattr(children, "python_command", lambda *_: (silent, dict(os.environ)))
    child = children.Child("the emulator", load_config(QUICK))
    try:
        assert "it timed out" in child.start_error()
    finally:
        child.stop()
