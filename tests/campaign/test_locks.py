"""One runner to a folder, and a clear answer from a filesystem that has no locks."""

import errno
import fcntl
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import PurePosixPath, PureWindowsPath

import pytest

import testbed
from testbed.results import disk
from testbed.results.lock import LOCK_FILE, lock
from tests.helpers import CHECKOUT, QUICK, failed, succeeded


@pytest.fixture(scope="session")
def no_locks(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("a C compiler is missing: sudo apt install gcc")
    library = tmp_path_factory.mktemp("no_locks") / "no_locks.so"
    source = CHECKOUT / "tests" / "data" / "no_locks.c"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True, timeout=60)
    return lambda number: {"LD_PRELOAD": str(library), "LOCK_ERRNO": str(number)}


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS], ids=errno.errorcode.get)
def test_a_filesystem_with_no_locks_is_named_with_the_remedy_by_whatever_writes_or_reads(lab, no_locks, number):
    lab.write_config(**QUICK)
    folders = [lab.folder / "results" / f"bench-2026010{day}-120000" for day in (1, 2)]
    for folder in folders:
        testbed.simulate(lab.config, out=folder)
    before = {path: path.read_bytes() for path in folders[0].iterdir()}
    lab.environment |= no_locks(number)
    for command in (
        ["simulate", "--out", lab.out],
        ["simulate", "--out", folders[0], "--resume"],
        ["simulate", "--resume"],
        ["report", folders[0]],
        ["plot", folders[0], "--x", "ets", "--y", "efficiency"],
        ["watch", "--port", 0],
    ):
        output = failed(lab.run(*command, limit_s=40), 2)
        assert "has no file locks" in output
        assert "Use a local disk" in output
        assert "warning" not in output
    script = [sys.executable, "-c", f"import testbed; testbed.load_results({str(folders[0])!r})"]
    assert b"has no file locks" in subprocess.run(script, env=lab.environment, capture_output=True, timeout=40).stderr
    assert list(lab.out.iterdir()) == []
    assert {path: path.read_bytes() for path in folders[0].iterdir()} == before


def test_a_filesystem_that_lacks_only_flock_is_used_with_a_warning(lab, no_locks):
    lab.write_config(**QUICK)
    lab.environment |= no_locks(errno.ENOSYS) | {"ONLY_FLOCK": "1"}
    assert "take care that only one runner" in succeeded(lab.run("simulate", "--out", lab.out))
    assert not (lab.out / LOCK_FILE).exists()


def test_a_database_that_is_only_busy_is_not_blamed_on_its_filesystem(tmp_path):
    with closing(sqlite3.connect(tmp_path / "busy.sqlite", isolation_level=None)) as database:
        database.execute("BEGIN EXCLUSIVE")
        disk.require_locks(tmp_path / "busy.sqlite", "ro")


def test_a_runner_of_an_earlier_release_and_ours_keep_each_other_out(tmp_path):
    earlier = os.open(tmp_path, os.O_RDONLY)
    try:
        with lock(tmp_path), pytest.raises(BlockingIOError):
            fcntl.flock(earlier, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(earlier, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with pytest.raises(testbed.TestbedError, match="another runner"), lock(tmp_path):
            pass
    finally:
        os.close(earlier)
    assert list(tmp_path.iterdir()) == []


def test_a_runner_whose_folder_was_moved_leaves_the_lock_of_its_successor_alone(tmp_path):
    folder = tmp_path / "out"
    folder.mkdir()
    with lock(folder):
        folder.rename(tmp_path / "moved")
        folder.mkdir()
        (folder / LOCK_FILE).touch()
    assert (folder / LOCK_FILE).exists()


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (PurePosixPath("/lab/a?b#c/r.sqlite"), "file:///lab/a%3Fb%23c/r.sqlite?mode=ro"),
        (PureWindowsPath(r"C:\My lab\r.sqlite"), "file:///C:/My%20lab/r.sqlite?mode=ro"),
        (PureWindowsPath(r"\\server\share\r.sqlite"), "file:////server/share/r.sqlite?mode=ro"),
    ],
)
def test_the_uri_of_a_database_names_no_host(path, uri):
    assert disk.uri(path, "ro") == uri
