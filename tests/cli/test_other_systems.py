"""An operator's commands on imitations of macOS and Windows, with real daemons that see Linux."""

import contextlib
import os
import signal
import subprocess
import sys
import urllib.request

import psutil
import pytest

from tests.helpers import CHECKOUT, QUICK, failed, succeeded
from tests.support.lab import Lab, read_csv, wait_until, watched

ENDLESS = {"mock": {"ets": 2}, "experiment": [{"trials": 10**6, "hold_slots": 200}]}
on_windows = pytest.mark.parametrize("laptop", ["win32"], indirect=True)


class Laptop(Lab):
    def __init__(self, folder, system):
        super().__init__(folder)
        search_path = [str(CHECKOUT / "tests" / "data" / "other_systems"), os.environ.get("PYTHONPATH")]
        self.environment |= {"IMITATE": system, "PYTHONPATH": os.pathsep.join(filter(None, search_path))}
        self.is_windows = system == "win32"
        self.encoding = "cp1252" if self.is_windows else "utf-8"  # of redirected output
        self.environment |= {"PYTHONIOENCODING": self.encoding, "PYTHONWARNDEFAULTENCODING": "1" * self.is_windows}

    def run(self, *arguments):
        return self.python("-m", "testbed", *arguments)

    def python(self, *arguments):
        command = [sys.executable, *map(str, arguments)]
        options = {"cwd": self.folder, "env": self.environment, "timeout": 100, "encoding": self.encoding}
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)
        assert "Error in sitecustomize" not in done.stdout  # Python would go on without the imitation
        return done


@pytest.fixture(params=["darwin", "win32"])
def laptop(request, lab):
    """It shares the lab's folder and config."""
    with Laptop(lab.folder, request.param) as machine:
        yield machine


@pytest.mark.report
def test_a_study_is_simulated_reported_plotted_and_watched(lab, laptop):
    experiment = {"name": "φ: a/b?", "trials": 3, "ets": [2, 3], "protocol": "fringe"}
    lab.write_config(mock={"ets": 3}, experiment=[experiment])
    assert "warning" not in succeeded(laptop.run("simulate", "--out", lab.out, "--jobs", 2, "--no-report"))
    assert lab.differences_from_simulation() == []
    assert not list(lab.out.glob("runner.*"))
    succeeded(laptop.run("report", lab.out, "--figures", "svg"))
    succeeded(laptop.run("plot", lab.out, "--x", "ets", "--y", "efficiency"))
    url = laptop.start_watch(lab.out)
    assert watched(url)["state"] == "finished"
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}static/watch.js", timeout=20) as js:
        assert js.headers.get_content_type() == "text/javascript"


def test_the_bench_is_operated_through_daemons_that_run_on_linux(lab, laptop):
    lab.write_config(bus={"keys": "keys"}, mock={"ets": 2}, experiment=[{"trials": 2}])
    succeeded(laptop.run("init", "starter.toml"))
    succeeded(laptop.run("keys"))
    lab.start_daemons(2)
    if laptop.is_windows:
        (lab.folder / "keys" / "operator.secret").chmod(0o666)  # as Windows reports every file
    assert "The bench is free" in succeeded(laptop.run("status"))
    assert "Training can work" in succeeded(laptop.run("doctor"))
    assert "peak 0 W" in succeeded(laptop.run("monitor", "--seconds", 0))
    assert "RF is off" in succeeded(laptop.run("set", "--id", 1, "--seconds", 0))
    succeeded(laptop.run("sweep", "--id", 1, "--steps", 4))
    succeeded(laptop.run("sound"))
    succeeded(laptop.run("calibrate", "--span-db", 6))
    succeeded(laptop.run("run-campaign", "--out", lab.out))
    assert [row["status"] for row in read_csv(lab.out / "trials.csv")] == ["ok", "ok"]
    assert succeeded(laptop.run("off")).count("its daemon confirms") == 2


def test_the_python_api_simulates_loads_and_holds_the_bench(lab, laptop):
    lab.write_config(**QUICK)
    lab.start_daemons(2)
    script = """if True:
        import testbed
        large = {"mock": {"ets": 2}, "experiment": [{"trials": 2, "hold_slots": 21_000, "protocol": "fringe"}]}
        testbed.simulate(large, out="out", record=0)
        assert len(testbed.load_results("out").table("trials")) == 2
        with testbed.connect("bench.toml") as bench:
            assert bench.train().efficiency > 0.9
    """
    succeeded(laptop.python("-c", script))


@on_windows
def test_the_papers_figures_are_reproduced(laptop):
    assert "index.html" in succeeded(laptop.run("reproduce", "--quick"))


def test_what_needs_linux_says_so_in_one_line(lab, laptop):
    lab.write_config(**QUICK)
    for command in (["er"], ["et", "--id", 1], ["emulate"], ["run-campaign", "--out", lab.out], ["doctor"]):
        *_, last = failed(laptop.run(*command), 2).splitlines()
        assert last.startswith("error: ")
        assert "need Linux" in last
        assert "testbed simulate" in last
    assert not lab.out.exists()


@on_windows
@pytest.mark.parametrize("positioner", ["grbl", "manual"])
def test_a_config_may_name_any_device(lab, laptop, positioner):
    meters = [
        {"meter": "serial", "port": "/dev/absent", "detector": "ad8318"},
        {"meter": "profiler", "port": "/dev/absent2"},
        {"meter": "ads1115", "detector": "ad8318"},
        {"meter": "scpi", "resource": "TCPIP::127.0.0.1::1::SOCKET", "preset": "keysight-u2000"},
        {"meter": "pluto", "uri": "ip:127.0.0.1:1"},
        {"meter": "iio", "detector": "ad8318"},
        {"meter": "soapy", "args": "driver=absent"},
    ]
    gantry = {"port": "/dev/absent3", "limits": {"x_m": [-1, 0], "y_m": [-1, 0]}} if positioner == "grbl" else {}
    lab.write_config(
        bench={"mode": "hardware"},
        et=[{"id": 1, "uri": "ip:127.0.0.1:2"}, {"id": 2, "radio": "soapy", "args": "driver=absent,serial=2"}],
        er=[{"id": number} | meter for number, meter in enumerate(meters, 1)],
        positioner={"kind": positioner} | gantry,
        experiment=[{"trials": 1}],
    )
    assert "Nothing was started" in succeeded(laptop.run("run-campaign", "--dry-run"))


@on_windows
def test_a_real_bench_needs_no_libiio_here_and_off_claims_no_more_than_it_knows(lab, laptop, hardware):
    bench = hardware()
    succeeded(laptop.run("run-campaign", "--out", lab.out))
    assert "its daemon confirms" in succeeded(laptop.run("off"))
    lab.processes["er"].terminate()
    lab.processes["er"].wait(20)
    output = failed(laptop.run("off"), 1)
    assert output.count("NOT CONFIRMED (") == len(bench.channel)
    assert "libiio does not load" in output
    assert "apt" not in output


@on_windows
def test_an_emulated_bench_needs_no_libiio_here(lab, laptop, libiio):
    lab.write_config(bench={"mode": "emulated"}, **QUICK)
    lab.start_daemons(2)
    assert "Training can work" in succeeded(laptop.run("doctor"))


def test_off_admits_that_it_cannot_see_who_holds_a_bench_that_it_does_not_reach(lab, laptop):
    lab.write_config(bench={"mode": "emulated"}, **QUICK)
    output = failed(laptop.run("off"), 1)
    assert "ET 1: silent (emulated mode has no real radio)" in output
    assert "may turn RF on again" in output
    assert "--local needs Linux" in failed(laptop.run("off", "--local"), 1)


@on_windows
def test_a_second_runner_is_refused_and_a_killed_one_leaves_no_worker_and_no_lock_that_holds(lab, laptop):
    lab.write_config(**ENDLESS)
    arguments = ("simulate", "--out", lab.out, "--resume", "--jobs", 2, "--record", 0)
    runner = laptop.start("runner", *arguments)
    wait_until(lab.completed, "some trials")
    assert "another runner" in failed(laptop.run(*arguments), 1)
    workers = psutil.Process(runner.pid).children()
    runner.kill()
    runner.wait(20)
    try:
        wait_until(lambda: not any(map(is_at_work, workers)), "the workers to end", 20)
    finally:
        for worker in filter(is_at_work, workers):
            worker.kill()
    before = lab.completed()
    runner = laptop.start("resumed", *arguments)
    wait_until(lambda: lab.completed() > before, "more trials")
    runner.send_signal(signal.SIGINT)
    assert runner.wait(60) == 1
    assert not list(lab.out.glob("runner.*"))


def is_at_work(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@on_windows
def test_an_export_that_a_spreadsheet_has_open_is_named_with_the_remedy(lab, laptop):
    lab.write_config(**QUICK)
    succeeded(lab.run("simulate", "--out", lab.out))
    with (lab.out / "trials.csv").open("rb"):
        output = failed(laptop.run("report", lab.out), 1)
    assert "trials.csv" in output
    assert "close that and try again" in output
