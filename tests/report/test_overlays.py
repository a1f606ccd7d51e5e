"""One report of several folders."""

import contextlib
import sqlite3

import pytest

import testbed
from tests.helpers import QUICK, succeeded, without_privilege


@pytest.mark.report
def test_an_overlay_takes_a_read_only_folder_and_one_named_with_dollars(lab):
    first, second = (
        testbed.simulate(lab.write_config(**QUICK), out=lab.folder / name).folder for name in ("a", "a$_$b")
    )
    with contextlib.closing(sqlite3.connect(first / "results.sqlite")) as database:
        database.execute("PRAGMA journal_mode = WAL")  # as a crash leaves it
    first.chmod(0o555)
    assert "Not rebuilt" in succeeded(without_privilege(lab, "report", first, second, "--out", "both.html"))
    assert "a and a$_$b" in (lab.folder / "both.html").read_text()
