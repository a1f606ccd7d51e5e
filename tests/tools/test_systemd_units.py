"""The systemd units and the udev rules, as far as they can be tried without systemd running."""

import re
import shutil
import subprocess
import sys

import pytest

from tests.helpers import CHECKOUT

UNITS = sorted((CHECKOUT / "tools" / "systemd").glob("*.service"))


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


def test_the_er_is_in_every_group_of_the_udev_rules_and_the_install_makes_them():
    rules = (CHECKOUT / "tools/systemd/60-testbed.rules").read_text()
    unit = (CHECKOUT / "tools/systemd/testbed-er.service").read_text()
    groups = set(re.search("^SupplementaryGroups=(.*)", unit, re.M)[1].split())
    made = re.search("for group in (.*?); do sudo groupadd", (CHECKOUT / "docs/deployment.md").read_text())
    assert re.search('"i2c-dev".*GROUP="(.*)"', rules)[1] == "i2c"
    assert set(re.findall('GROUP="(.*?)"', rules)) <= groups <= set(made[1].split())
    assert f"loop: [{', '.join(made[1].split())}]" in (CHECKOUT / "tools/fleet/tasks/prepare.yml").read_text()
