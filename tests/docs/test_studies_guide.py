"""Follows docs/guides/study.md: its own commands, on the shipped configs."""

import re
import shlex
import shutil
import subprocess
import sys

import pytest

from tests.helpers import CHECKOUT, succeeded
from tests.support.lab import read_csv

pytestmark = pytest.mark.long

GUIDE = (CHECKOUT / "docs" / "guides" / "study.md").read_text(encoding="utf-8")
OPENING, *REST = GUIDE.split("\n## ")
SECTIONS = {"opening": OPENING} | dict(section.split("\n", 1) for section in REST)


@pytest.fixture
def follow(lab):
    shutil.copytree(CHECKOUT / "configs" / "studies", lab.folder / "configs" / "studies")

    def run(title):
        for language, block in re.findall(r"```(\w+)\n(.*?)```", SECTIONS[title], re.DOTALL):
            if language == "python":
                subprocess.run([sys.executable, "-c", block], cwd=lab.folder, check=True, timeout=120)
                continue
            for line in block.replace("\\\n", "").splitlines():
                program, command, *arguments = shlex.split(line)
                assert (program, command) in (("testbed", "simulate"), ("testbed", "plot"))
                succeeded(lab.run(command, *arguments))

    return run


def means(path, x, y, *keys):
    return {(*(row[key] for key in keys), float(row[x])): float(row[y]) for row in read_csv(path)}


def test_the_study_of_efficiency_against_ets_shows_fringe_ahead_in_noise(lab, follow):
    follow("opening")
    follow("Make it your own")
    efficiency = means(lab.folder / "noise.csv", "ets", "efficiency", "protocol", "noise_db")
    assert len(efficiency) == 45
    assert efficiency["fringe", "0.3", 32] > 0.98 > 0.8 > efficiency["sequential", "0.3", 32]
    assert len(read_csv(lab.folder / "mine.csv")) == 15
    for name in ("noise", "notebook", "mine"):
        assert b"/FontFile2" in (lab.folder / f"{name}.pdf").read_bytes()


def test_the_study_of_harvested_power_shows_the_rectennas_crossing(lab, follow, shared_data):
    for table in shared_data.glob("rectenna-*.csv"):
        shutil.copy(table, lab.folder / "configs" / "studies")
    follow("Harvested power against transmit power")
    dbm = means(lab.folder / "rectennas.csv", "tx_power_dbm", "power_dbm", "protocol", "rectenna_file")
    lead_db = [dbm["fringe", "rectenna-sms7630.csv", tx] - dbm["fringe", "rectenna-p2110b.csv", tx] for tx in (15, 40)]
    assert lead_db[0] > 10
    assert lead_db[1] < 0


def test_the_study_of_spot_width_gives_half_a_wavelength_for_a_ring(lab, follow):
    follow("Spot width against frequency")
    widths_m = means(lab.folder / "spot.csv", "frequency_hz", "width_x_m", "layout")
    assert len(widths_m) == 12
    # A ring seen at 45 degrees makes the spot J0(k x sin 45°)², whose half-power width is 0.507 wavelengths.
    for (layout, frequency_hz), width_m in widths_m.items():
        if layout == "ring":
            assert width_m == pytest.approx(0.507 * 299_792_458 / frequency_hz, rel=0.02)


def test_training_pays_from_where_the_guide_says(lab, follow):
    follow("When training pays")
    early, late = map(int, re.search(r"between (\d+) and (\d+) slots", GUIDE).groups())
    joules = means(lab.folder / "block.csv", "slot", "energy_j", "protocol")
    for protocol in ("sequential", "fringe"):
        assert joules[protocol, early] < joules["none", early]
        assert joules[protocol, late] > joules["none", late]
