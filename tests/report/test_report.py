import re
import sqlite3
from contextlib import closing
from xml.etree import ElementTree

import pytest
from scipy.special import stdtrit

import testbed
from testbed.report.tables.estimate import Estimate
from tests.helpers import CHECKOUT, failed, succeeded
from tests.support.lab import read_csv


@pytest.mark.report
def test_users_text_stays_text(lab):
    name = "=<script>alert(1)</script>[/red] $\\x$ ../../up"
    config = lab.write_config(
        "odd <name>.toml", experiment=[{"name": name, "trials": 2, "windows": [2, 3]}], notes={"antenna": name}
    )
    assert name in succeeded(lab.run("simulate", config))
    (folder,) = (lab.folder / "results").iterdir()
    assert folder.name.startswith("odd_name-")
    assert "<script>" not in (folder / "report.html").read_text()
    for export in ("trials", "phases", "slots", "differences"):
        assert {row["experiment"] for row in read_csv(folder / f"{export}.csv")} == {f"'{name}"}
    assert next(testbed.load_results(folder).trials())["experiment"] == name
    page = (folder / "report.html").read_text()
    assert "<td>antenna</td><td>=&lt;script&gt;alert(1)" in page
    assert "[notes]" in page.partition("The config, as written")[2]

    other = folder.rename(folder.with_name("=<b>&$x$"))
    testbed.simulate(config, out=lab.out)
    succeeded(lab.run("report", other, lab.out, "--figures", "svg"))
    assert all(re.fullmatch(r"[a-z][a-z0-9_-]+\.(svg|csv)", path.name) for path in (other / "figures").iterdir())
    (picture,) = (other / "figures").glob("comparison--*-efficiency.svg")
    texts = [*ElementTree.parse(picture).getroot().itertext()]
    assert "=<b>&$x$" in texts
    assert any("mock mode" in text and "no RF" in text for text in texts)
    assert read_csv(picture.with_suffix(".csv"))[0]["series"] == "'=<b>&$x$: sequential"


@pytest.mark.report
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
    assert report.count("<img") == 3  # against windows, training, the phasors
    assert "Made in mock mode" in report
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', report + overlay))
    assert "clean and noisy" in overlay
    assert "only here" in overlay
    contrast = overlay.partition("What differs")[2].partition("Made in")[0]
    cells = re.findall(r"<td[^>]*>([^<]*)", contrast.replace("&quot;", ""))
    assert cells == ["[mock] noise_db", "0.0", "1.0", "experiments", "[n]", "[n, only here]"]
    assert "no results.sqlite" in failed(lab.run("report", "nowhere"), 2)


def test_a_folder_of_the_first_release_gives_pdfs_at_column_width(lab):
    lab.out.mkdir()
    with closing(sqlite3.connect(lab.out / "results.sqlite")) as database:
        database.executescript((CHECKOUT / "tests/data/results-v1.sql").read_text())
    succeeded(lab.run("report", lab.out, "--figures", "pdf"))
    names = {f"experiment-1-{name}.{kind}" for name in ("hold", "training", "phasors") for kind in ("pdf", "csv")}
    assert {path.name for path in (lab.out / "figures").iterdir()} == names
    pdf = (lab.out / "figures/experiment-1-hold.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 252 " in pdf
    assert (b"/FontFile2" in pdf, b"/Type3" in pdf) == (True, False)


@pytest.mark.report
def test_the_report_ignores_the_users_matplotlib_settings(lab):
    folder = testbed.simulate(lab.write_config(experiment=[{"trials": 2}]), out=lab.out).folder
    plain = (folder / "report.html").read_bytes()
    (lab.folder / "matplotlibrc").write_text("text.usetex: True\nfigure.facecolor: black\nsavefig.facecolor: black\n")
    lab.environment["MPLBACKEND"] = "inline"
    succeeded(lab.run("report", folder))
    assert (folder / "report.html").read_bytes() == plain


@pytest.mark.report
def test_at_first_sight_an_experiment_is_one_figure_and_one_small_table(study):
    reader = study(protocol=["none", "optimal", "fringe"], ets=[1, 2, 3], tx_power_dbm=[10, 20])
    page = (reader.folder / "report.html").read_text()
    in_sight = re.sub(r"<details>.*?</details>", "", page, flags=re.DOTALL)
    assert (in_sight.count("<img"), in_sight.count("<table"), in_sight.count("<tr")) == (1, 1, 10)
    assert all(words in page and words not in in_sight for words in ("Paired differences", "phasor", "tx_power_dbm=10"))


def test_the_demos_summary_fits_a_screen_and_says_what_it_shows(lab):
    output = succeeded(lab.run("simulate", CHECKOUT / "configs" / "lab.toml", "--out", "out"))
    summary = [line for line in output.splitlines()[1:] if "ETA" not in line]
    assert len(summary) < 24
    assert max(map(len, summary)) <= 80
    assert all(words in output for words in ("Efficiency is RF power over", "Δ vs A1", "held efficiency"))


def test_the_report_holds_no_sql():
    sources = "".join(path.read_text() for path in (CHECKOUT / "testbed" / "report").rglob("*.py"))
    assert not re.findall(r"SELECT|sqlite3|\.query\(|\.execute\(", sources)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 10, 31, 200, 201, 202, 5000])
def test_the_interval_is_students(count):
    assert Estimate.from_moments(count, 0.0, count - 1).margin == pytest.approx(stdtrit(count - 1, 0.975), abs=1e-6)


def test_a_quick_reproduction_draws_six_figures_and_judges_the_papers_claims(lab):
    succeeded(lab.run("reproduce", "--quick", "--out", lab.out, "--figures", "svg"))
    assert [len(list(lab.out.glob(f"figures/*.{kind}"))) for kind in ("svg", "csv")] == [6, 6]
    assert (len(list(lab.out.glob("?-*.png"))), len(list(lab.out.glob("?-*.csv")))) == (6, 6)
    assert (lab.out / "index.html").read_text().count("<img") == 6
    disputed = [row["claim"] for row in read_csv(lab.out / "claims.csv") if row["verdict"] != "agrees"]
    assert sum("parallel and RPP" in claim for claim in disputed) == 2
    assert sum("5 ETs beat" in claim for claim in disputed) == len(disputed) - 2 == 4
    assert "not an empty folder" in failed(lab.run("reproduce", "--quick", "--out", lab.out), 2)
