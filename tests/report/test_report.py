import re

import pytest

import testbed
from testbed.report.summary import Estimate
from tests.helpers import failed, succeeded
from tools.lab import read_csv


def test_users_text_stays_text(lab):
    name = "=<script>alert(1)</script>[/red] $\\x$ ../../up"
    config = lab.write_config("odd <name>.toml", experiment=[{"name": name, "trials": 2}])
    assert name in succeeded(lab.run("simulate", config))
    (folder,) = (lab.folder / "results").iterdir()
    assert folder.name.startswith("odd_name-")
    assert "<script>" not in (folder / "report.html").read_text()
    for export in ("trials", "phases", "slots"):
        assert {row["experiment"] for row in read_csv(folder / f"{export}.csv")} == {f"'{name}"}
    assert next(testbed.load_results(folder).trials())["experiment"] == name


def test_reports_are_rebuilt_and_overlaid(lab):
    sweep = [{"name": "n", "algorithm": ["a1", "a2"], "windows": [2, 3], "trials": 3}]
    clean = testbed.simulate(lab.write_config(experiment=sweep), out=lab.folder / "clean").folder
    other = [*sweep, {"name": "only here", "protocol": "none"}]
    noisy = testbed.simulate(lab.write_config(mock={"noise_db": 1}, experiment=other), out=lab.folder / "noisy").folder
    derived = {path: path.read_bytes() for path in clean.iterdir() if path.suffix != ".sqlite"}
    for path in derived:
        path.unlink()
    succeeded(lab.run("report", clean, noisy))
    assert {path: path.read_bytes() for path in derived} == derived
    report, overlay = ((clean / name).read_text() for name in ("report.html", "comparison.html"))
    assert report.count("<img") == 4  # against each swept key, against slot, the phasors
    assert "Made in mock mode" in report
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', report + overlay))
    assert "clean and noisy" in overlay
    assert "only here" in overlay
    assert "no results.sqlite" in failed(lab.run("report", "nowhere"), 2)


@pytest.mark.parametrize(("count", "t"), [(2, 12.706), (5, 2.776), (6, 2.571), (10, 2.262), (31, 2.042)])
def test_the_interval_is_students(count, t):
    assert Estimate.from_moments(count, 0.0, count - 1).margin == pytest.approx(t, abs=0.004)


def test_reproduce_quick(lab):
    succeeded(lab.run("reproduce", "--quick", "--out", lab.out))
    assert (len(list(lab.out.glob("?-*.png"))), len(list(lab.out.glob("?-*.csv")))) == (6, 6)
    assert (lab.out / "index.html").read_text().count("<img") == 6
    disputed = [row["claim"] for row in read_csv(lab.out / "claims.csv") if row["verdict"] != "agrees"]
    assert sum("parallel and RPP" in claim for claim in disputed) == 2
    assert sum("5 ETs beat" in claim for claim in disputed) == len(disputed) - 2 == 4
    assert "not an empty folder" in failed(lab.run("reproduce", "--quick", "--out", lab.out), 2)
