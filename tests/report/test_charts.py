import math
import sqlite3
from contextlib import closing
from statistics import fmean

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import testbed
from testbed.report.charts.axes import key_axis
from testbed.report.charts.chart import Axis, Chart
from testbed.report.charts.experiment import experiment_charts, sources_of
from testbed.report.drawing.layout import draw
from testbed.report.figure_files import file_stem, write_figures, write_numbers
from testbed.results.reader import Reader
from tests.support.lab import read_csv


def charts(reader):
    return {chart.name: chart for chart in experiment_charts(sources_of([reader]))}


def test_protocols_against_noise_are_one_figure_with_its_numbers(study):
    reader = study(name="n", protocol=["sequential", "rpp", "fringe"], noise_db=[0.5, 0])
    assert list(charts(reader)) == ["efficiency", "training", "phasors"]
    rows = [r for r in read_csv(write_figures([reader], reader.folder, "png") / "n-efficiency.csv") if r["n"]]
    assert [(row["series"], row["noise_db"]) for row in rows] == [
        (protocol, noise) for protocol in ("sequential", "rpp", "fringe") for noise in ("0.0", "0.5")
    ]
    trials = [trial["efficiency"] for trial in testbed.load_results(reader.folder).trials() if trial["point"] == 3]
    assert float(rows[3]["efficiency"]) == pytest.approx(fmean(trials))
    assert float(rows[3]["high"]) == pytest.approx(fmean(trials) + 12.7062 * abs(trials[0] - trials[1]) / 2)


@pytest.mark.parametrize(
    ("experiment", "name", "x"),
    [
        ({"gain_db": [-30, -20], "windows": [2, 3, 4]}, "power", "transmit gain (dB)"),
        ({"frequency_hz": [905e6, 925e6]}, "power", "frequency (MHz)"),
        ({"maintain": ["none", "track"], "hold_slots": 9}, "hold", "slot of the hold"),
        ({"maintain": ["none", "track"], "hold_slots": 9, "noise_db": [0, 1]}, "hold_efficiency", "meter noise (dB)"),
        ({"ets": [[1, 2], [2, 3]]}, "efficiency", "ETs taking part"),
        ({"frequency_walk_hz": [0, 1], "hold_slots": 9}, "hold_efficiency", "frequency walk (Hz/√s)"),
        ({"tx_power_dbm": [10, 20], "hold_slots": 9}, "hold_power", "transmit power (dBm)"),
        ({}, "training", "slot of training"),
    ],
)
def test_the_first_figure_answers_the_question(study, experiment, name, x):
    first = next(iter(charts(study(**experiment)).values()))
    assert (first.name, first.x.label) == (name, x)


def test_equal_points_stay_apart_and_fewer_trials_are_marked(study):
    reader = study(protocol=["fringe", "fringe"])
    with closing(sqlite3.connect(reader.folder / "results.sqlite")) as database, database:
        database.execute("UPDATE trials SET efficiency = NULL WHERE point_id = 2 AND trial = 1")
    marks = [(row["protocol"], row["repeat"], row["note"]) for row in charts(reader)["efficiency"].rows]
    assert marks == [("fringe", 1, ""), ("fringe", 2, "n = 1")]


def test_the_hold_counts_its_own_slots_and_a_dark_one_sets_no_scale(study):
    reader = study(protocol="rpp", slots=20, hold_slots=30)
    with closing(sqlite3.connect(reader.folder / "results.sqlite")) as database, database:
        database.execute("UPDATE slots SET true_power_w = 1e-3 + slot * 1e-5, efficiency = 0.9 + slot / 1000.0")
        database.execute("UPDATE slots SET true_power_w = 1e-12, efficiency = 0 WHERE slot IN (3, 25)")
    found = charts(reader)
    assert [row["slot"] for row in found["hold"].rows] == list(range(1, 31))
    assert found["hold"].y.limits == pytest.approx((0.92, 0.95), abs=0.003)
    assert found["training"].rows[2]["power_dbm"] == pytest.approx(-90)
    assert found["training"].y.limits[0] > -20


@pytest.mark.parametrize(
    ("values", "log"),
    [([4, 8, 16, 32, 64], True), ([0, 1e-3, 1e-2, 0.1], True), ([1, 20, 40, 60], False), ([-40, 1, 10, 99], False)],
)
def test_an_axis_is_logarithmic_where_the_values_call_for_it(values, log):
    assert key_axis("averages", values).log is log


@pytest.mark.parametrize("xs", [[0, 1e-4, 0.01, 1], ["W" * 90, "a b " * 30], [str(n) * 9 for n in range(50)]])
@pytest.mark.slow
def test_no_text_leaves_the_figure(xs):
    rows = [
        {"kind": "means", "mode": "mock mode " * 12, "case": f"{line} " + "Wide words " * 3 * line, "note": "n = 2"}
        | {"x": x, "y": -1234.5678 + index / 1e4, "low": -math.inf, "high": -1234}
        for line in range(8)
        for index, x in enumerate(xs)
    ]
    x = Axis("x", "long " * 40, log=xs[0] == 0)
    y = Axis("y", "long " * 40, limits=(-1234.57, -1234.56))
    figure = draw(Chart("c", rows, x, y, lines=("case",), title="title " * 30))
    figure.render("png", dpi=100)
    used = figure.get_tightbbox(FigureCanvasAgg(figure).get_renderer())
    assert 0 <= used.x0 < used.x1 <= figure.get_figwidth() == 3.5
    assert 0 <= used.y0 < used.y1 <= figure.get_figheight()


def test_lines_that_do_not_fit_go_to_panels_and_none_is_dropped(study):
    reader = study(
        name="n", protocol=["sequential", "rpp", "fringe"], noise_db=[0, 0.1, 1], tx_power_dbm=[10, 20], trials=1
    )
    chart = charts(reader)["efficiency"]
    write_numbers(chart, reader.folder / "f.csv")
    means = [row for row in read_csv(reader.folder / "f.csv") if row["kind"] == "means"]
    assert len({(row["protocol"], row["noise_db"], row["tx_power_dbm"]) for row in means}) == 18
    drawn = [[line.get_label() for line in axes.lines if line.get_label()[0] != "_"] for axes in draw(chart).axes]
    assert drawn == [["sequential", "rpp", "fringe"]] * 3
    assert len({row["series"] for row in charts(reader)["training"].rows}) == 18


def test_more_panels_than_a_figure_holds_go_on_in_further_figures(study):
    reader = study(protocol=["none", "optimal"], seed=list(range(50)), tx_power_dbm=[10, 20], trials=1)
    parts = [chart for name, chart in charts(reader).items() if name.startswith("power")]
    assert len(parts) == 3
    assert sum(len(part.rows) for part in parts) == 200


def test_overlaid_scans_have_one_scale_of_colours(tmp_path):
    readers = []
    for name, reach_m in (("near", 0.04), ("far", 0.2)):
        scan = {"x_m": [-reach_m, reach_m], "y_m": [-reach_m, reach_m], "step_m": 0.04}
        config = {"experiment": [{"protocol": "optimal", "layout": "ring", "trials": 1, "scan": scan}]}
        readers.append(Reader(testbed.simulate(config, out=tmp_path / name).folder))
    near, far, _bar = draw(next(experiment_charts(sources_of(readers)))).axes
    assert near.get_title().startswith("near, highest ")
    assert far.get_title().startswith("far, highest ")
    assert near.collections[0].get_clim() == far.collections[0].get_clim() == (-30, 0)


def test_file_names_are_safe_and_never_shared():
    names = ["noise", "Noise", "noise?", "../noise", "", "噪声", "噪", "x" * 300, "x" * 301]
    stems = [file_stem(name) for name in names]
    assert (stems[0], len(set(stems))) == ("noise", len(names))
    assert all(len(stem) < 60 and stem.isascii() and stem.replace("_", "").isalnum() for stem in stems)
