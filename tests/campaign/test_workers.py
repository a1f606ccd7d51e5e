"""A simulation where there can be no worker processes, and on an executor that has no workers."""

import subprocess
import sys
from concurrent.futures import Executor, Future
from types import SimpleNamespace

import pytest

import testbed
from testbed.campaign.workers import waiting
from testbed.plugins import sources
from tests.helpers import QUICK, succeeded
from tests.support.lab import read_csv

SIMULATE = """
import testbed
def simulate():
    testbed.simulate("bench.toml", out="out", jobs=2)
"""
IN_A_POOL = f"""{SIMULATE}
import multiprocessing
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply(simulate)
"""
WITH_NO_SEMAPHORES_BUILT = f"""
import _multiprocessing
del _multiprocessing.SemLock
{SIMULATE}
simulate()
"""
WITH_SEMAPHORES_THAT_FAIL = f"""
import _multiprocessing, errno
class SemLock(_multiprocessing.SemLock):
    def __new__(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")
_multiprocessing.SemLock = SemLock
{SIMULATE}
simulate()
"""


@pytest.mark.parametrize(
    ("script", "reason"),
    [
        (IN_A_POOL, "a pool's worker"),
        (WITH_NO_SEMAPHORES_BUILT, "semaphores"),
        (WITH_SEMAPHORES_THAT_FAIL, "semaphores"),
    ],
    ids=["in a pool", "no semaphores built", "semaphores that fail"],
)
def test_where_there_can_be_no_workers_one_job_gives_the_same_results(lab, script, reason):
    lab.write_config(mock={"ets": 3, "noise_db": 0.2}, experiment=[{"trials": 4, "protocol": ["fringe", "sequential"]}])
    options = {"cwd": lab.folder, "text": True, "timeout": 100, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    (line,) = succeeded(subprocess.run([sys.executable, "-c", script], **options)).splitlines()
    assert "as one job" in line
    assert reason in line
    testbed.simulate(lab.config, out=lab.folder / "twin", jobs=1)
    for name in ("phases.csv", "slots.csv"):
        assert read_csv(lab.out / name) == read_csv(lab.folder / "twin" / name)


class WithNoWorkers(Executor):
    def __init__(self):
        self.tasks = []

    def submit(self, *_):
        self.tasks.append(Future())
        return self.tasks[-1]


@pytest.mark.slow
def test_an_executor_with_no_workers_is_named_again_and_again_until_the_deadline(tmp_path, monkeypatch, caplog):
    clock = SimpleNamespace(now=0.0)

    def wait(_tasks, seconds):
        clock.now += seconds

    monkeypatch.setattr(waiting, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(waiting, "futures", SimpleNamespace(wait=wait))
    executor = WithNoWorkers()
    with pytest.raises(testbed.TestbedError, match="no result came from the executor in 3600 s"):
        testbed.simulate(QUICK, out=tmp_path, executor=executor)
    said = [message for message in caplog.messages if "waiting for a result from the executor" in message]
    assert "for 5 s" in said[0]
    assert "check that it has workers" in said[0]
    assert len(said) == 60
    assert all(task.cancelled() for task in executor.tasks)


@pytest.mark.parametrize(
    ("file", "is_installed"),
    [(r"C:\venv\Lib\site-packages\mine.py", True), ("/venv/site-packages/mine.py", True), (r"C:\lab\mine.py", False)],
)
def test_an_installed_module_is_told_from_the_users_own_on_any_system(monkeypatch, file, is_installed):
    monkeypatch.setitem(sys.modules, "mine", SimpleNamespace(__file__=file))
    assert sources.is_installed("mine") == is_installed
