import math
import sqlite3
from contextlib import closing
from statistics import fmean

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import testbed
from testbed.report.chart import Axis, Chart, Mark, Series
from testbed.report.column import draw
from testbed.report.drawing import styled
from testbed.report.figures import file_stem, write_figures
from testbed.report.plots import experiment_charts, sources_of
from testbed.report.plots.axes import key_axis
from tools.lab import read_csv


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
    (series,) = charts(reader)["efficiency"].series
    assert [(mark.x, mark.note) for mark in series.marks] == [("fringe", ""), ("fringe #2", "n = 1")]


def test_the_hold_counts_its_own_slots_and_a_dark_one_sets_no_scale(study):
    reader = study(protocol="rpp", slots=20, hold_slots=30)
    with closing(sqlite3.connect(reader.folder / "results.sqlite")) as database, database:
        database.execute("UPDATE slots SET power_w = 1e-3 + slot * 1e-5, efficiency = 0.9 + slot / 1000.0")
        database.execute("UPDATE slots SET power_w = 1e-12, efficiency = 0 WHERE slot IN (3, 25)")
    found = charts(reader)
    assert [mark.x for mark in found["hold"].series[0].marks] == list(range(1, 31))
    assert found["hold"].y.limits == pytest.approx((0.92, 0.95), abs=0.003)
    assert found["training"].series[0].marks[2].y == pytest.approx(-90)
    assert found["training"].y.limits[0] > -20


@pytest.mark.parametrize(
    ("values", "log"),
    [([4, 8, 16, 32, 64], True), ([0, 1e-3, 1e-2, 0.1], True), ([1, 20, 40, 60], False), ([-40, 1, 10, 99], False)],
)
def test_a_log_axis_where_the_values_call_for_it(values, log):
    assert key_axis("averages", values).log is log


@pytest.mark.parametrize("xs", [[0, 1e-4, 0.01, 1], ["W" * 90, "a b " * 30], [str(n) * 9 for n in range(50)]])
@styled
def test_no_text_leaves_the_figure(xs):
    marks = [Mark(x, -1234.5678 + index / 1e4, -math.inf, -1234, note="n = 2") for index, x in enumerate(xs)]
    series = [Series("Wide words " * 3 * index, marks, "means", index) for index in range(8)]
    x, y = Axis("x", "long " * 40, log=xs[0] == 0), Axis("y", "long " * 40, limits=(-1234.57, -1234.56))
    figure = draw(Chart("c", "", ["mock mode " * 12], x, y, series, "title " * 30))
    used = figure.get_tightbbox(FigureCanvasAgg(figure).get_renderer())
    assert 0 <= used.x0 < used.x1 <= figure.get_figwidth() == 3.5
    assert 0 <= used.y0 < used.y1 <= figure.get_figheight()


def test_file_names_are_safe_and_never_shared():
    names = ["noise", "Noise", "noise?", "../noise", "", "噪声", "噪", "x" * 300, "x" * 301]
    stems = [file_stem(name) for name in names]
    assert (stems[0], len(set(stems))) == ("noise", len(names))
    assert all(len(stem) < 60 and stem.isascii() and stem.replace("_", "").isalnum() for stem in stems)
