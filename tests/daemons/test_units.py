"""The systemd units, as far as they can be tried without systemd running."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

UNITS = sorted((Path(__file__).parents[2] / "tools" / "systemd").glob("*.service"))


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_a_unit_gives_uhd_a_home_that_is_not_hidden(unit):
    (home,) = re.findall("^Environment=HOME=(.*)", unit.read_text(), re.M)
    (state,) = re.findall("^StateDirectory=(.*)", unit.read_text(), re.M)
    assert home == f"/var/lib/{state}"


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_systemd_finds_no_fault_in_a_unit(unit, tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is missing: sudo apt install systemd")
    copy = tmp_path / unit.name
    copy.write_text(unit.read_text().replace("/opt/testbed/bin/testbed", sys.executable))  # which must exist
    verified = subprocess.run(["systemd-analyze", "verify", copy], capture_output=True, text=True, timeout=60)
    assert verified.returncode == 0 and unit.stem not in verified.stderr, verified.stderr
