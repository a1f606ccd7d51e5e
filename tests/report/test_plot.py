import logging
import subprocess
import sys
from statistics import fmean

import matplotlib
import pytest

import testbed
from tests.helpers import failed, succeeded
from tests.support.lab import read_csv

pytestmark = pytest.mark.slow

STUDY = {
    "mock": {"ets": 3},
    "experiment": [
        {"name": "noise", "protocol": ["rpp", "fringe"], "noise_db": [0, 0.5], "ets": [2, 3], "trials": 3},
        {"name": "rpp", "protocol": "rpp", "slots": [5, 10], "hold_slots": 4, "trials": 3},
        {"name": "many", "protocol": "none", "seed": list(range(10)), "tx_power_dbm": [0, 30], "trials": 1},
    ],
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return testbed.simulate(STUDY, out=tmp_path_factory.mktemp("plot") / "study", jobs=1)


def lines_of(axes):
    return {line.get_label(): line for line in axes.lines}


def test_each_mark_is_the_mean_of_its_trials_and_labels_are_words(results):
    figure = results.plot(x="ets", y="efficiency", lines="protocol", panels="noise_db")
    assert [axes.get_title() for axes in figure.axes] == ["meter noise 0 dB", "meter noise 0.5 dB"]
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("Number of ETs", "Efficiency")
    trials = results.table("trials").query("experiment == 'noise' and protocol == 'rpp' and noise_db == 0.5")
    line = lines_of(figure.axes[1])["rpp"]
    assert list(line.get_xdata()) == [2, 3]
    assert list(line.get_ydata()) == pytest.approx(list(trials.groupby("ets").efficiency.mean()))


def test_a_key_that_was_not_chosen_is_never_averaged_away(results):
    figure = results.plot(x="ets", y="efficiency", lines="noise_db")
    assert [(axes.get_title(), len(axes.lines)) for axes in figure.axes] == [("rpp", 2), ("fringe", 2)]


def test_more_lines_than_fit_take_further_panels(results):
    figure = results.plot(x="tx_power_dbm", y="power_dbm", lines="seed")
    assert [len(axes.lines) for axes in figure.axes] == [5, 5]


def test_a_protocol_keeps_its_colour(results):
    both = lines_of(results.plot(x="ets", y="efficiency", panels="noise_db").axes[0])
    (alone,) = results.plot(x="noise_db", y="slots", where={"protocol": "fringe", "ets": 3}).axes[0].lines
    (elsewhere,) = results.plot(x="slots", y="efficiency").axes[0].lines
    assert alone.get_color() == both["fringe"].get_color() != both["rpp"].get_color() == elsewhere.get_color()


def test_a_slot_can_be_x(results):
    figure = results.plot(x="slot", y="energy_j", experiment="rpp", where={"slots": 10})
    (line,) = figure.axes[0].lines
    trials = results.table("trials").query("experiment == 'rpp' and planned_slots == 10")
    assert list(line.get_xdata()) == list(range(1, 15))
    assert line.get_ydata()[9] == pytest.approx(trials.train_energy_j.mean())
    assert line.get_ydata()[-1] == pytest.approx(trials.energy_j.mean())


def test_a_measure_can_be_x(results):
    figure = results.plot(x="feedback_bits", y="efficiency", experiment="noise", where={"noise_db": 0})
    summary = results.table("summary").query("experiment == 'noise' and noise_db == 0 and protocol == 'fringe'")
    assert list(lines_of(figure.axes[0])["fringe"].get_xdata()) == pytest.approx(list(summary.feedback_bits))


@pytest.mark.slow
def test_every_numeric_column_of_the_trials_can_be_y(results):
    trials = results.table("trials").query("experiment == 'rpp'")
    names = list(trials.columns)
    for column in ["attempt", *names[names.index("slots") : names.index("null_db")]]:
        (line,) = results.plot(x="planned_slots", y=column).axes[0].lines
        assert list(line.get_ydata()) == pytest.approx(list(trials.groupby("planned_slots")[column].mean())), column


def test_points_without_the_measure_are_named(results, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("testbed"), "propagate", True)
    results.plot(x="protocol", y="hold_efficiency", experiment=["rpp", "noise"])
    assert "not drawn, as they have no hold_efficiency: noise rpp noise_db=0.0 ets=2" in caplog.text


def test_the_users_own_labels_limits_size_and_style_apply(results):
    with matplotlib.rc_context({"axes.facecolor": "red"}):
        figure = results.plot(
            x="ets",
            y="efficiency",
            panels="noise_db",
            xlabel="$M$",
            ylabel=r"$\eta$",
            title="Mine",
            labels={"fringe": "ours", "noise_db": r"$\sigma$"},
            xlim=(1, 4),
            ylim=(0, None),
            size=(5, 2.5),
            style={"font.size": 11},
        )
    first = figure.axes[0]
    assert (first.get_xlabel(), first.get_ylabel(), first.get_title()) == ("$M$", r"$\eta$", r"$\sigma$ = 0")
    assert list(lines_of(first)) == ["rpp", "ours"]
    assert (first.get_xlim(), first.get_ylim()[0], tuple(figure.get_size_inches())) == ((1, 4), 0, (5, 2.5))
    assert first.get_facecolor() == (1, 0, 0, 1)
    assert first.xaxis.label.get_fontsize() == 11
    assert matplotlib.rcParams["font.size"] == matplotlib.rcParamsDefault["font.size"]


@pytest.mark.parametrize("stamp", [True, False])
def test_the_mode_is_in_the_metadata_whoever_saves_the_figure(results, tmp_path, stamp):
    figure = results.plot(x="slots", y="efficiency", stamp=stamp)
    for kind in ("pdf", "svg", "png"):
        figure.savefig(tmp_path / f"f.{kind}", dpi=30)
        assert b"mock mode" in (tmp_path / f"f.{kind}").read_bytes()
    assert ("mock mode" in figure.get_supxlabel()) is stamp
    assert b"/Type3" not in (tmp_path / "f.pdf").read_bytes()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x": "noise"}, "nearest valid one is 'noise_db'"),
        ({"y": "eficiency"}, "nearest valid one is 'efficiency'"),
        ({"y": "width_x_m"}, "needs a scan"),
        ({"x": "slot", "y": "retrains"}, "a slot has no"),
        ({"lines": "ets"}, "must be different"),
        ({"experiment": "nois"}, "nearest valid one is 'noise'"),
        ({"where": {"noise_db": 7}}, "no point has noise_db = 7"),
        ({"xlim": (1,)}, "two numbers"),
        ({"ylim": (0, 1), "yscale": "log"}, "above 0"),
        ({"size": (0, 3)}, "inches"),
        ({"style": "no such style"}, "cannot be used"),
        ({"lines": 3}, "must be text"),
        ({"out": "f.doc"}, "must end in"),
    ],
)
def test_a_figure_that_cannot_be_drawn_is_refused_with_the_reason(results, options, words):
    with pytest.raises(testbed.InputError, match=words):
        results.plot(**{"x": "ets", "y": "efficiency"} | options)


def test_a_figures_numbers_replace_only_those_of_a_figure(results, tmp_path):
    (tmp_path / "channel.csv").write_text("trial,et,gain_db,phase_deg\n")
    with pytest.raises(testbed.InputError, match=r"would replace .*channel\.csv"):
        results.plot(x="slots", y="efficiency", out=tmp_path / "channel.svg")
    for y in ("efficiency", "raw"):
        results.plot(x="slots", y=y, out=tmp_path / "f.svg")
    assert "raw" in read_csv(tmp_path / "f.csv")[0]


def test_a_curve_rests_on_every_trial_to_its_end(tmp_path):
    config = {"mock": {"noise_db": 1}, "experiment": [{"protocol": "fringe", "hold_slots": 5, "trials": 6}]}
    results = testbed.simulate(config, out=tmp_path / "o")
    assert len({trial["slots"] for trial in results.trials()}) > 1
    results.plot(x="slot", y="energy_j", out=tmp_path / "f.svg")
    assert {row["n"] for row in read_csv(tmp_path / "f.csv")} == {"6"}


@pytest.mark.parametrize(("second", "lines"), [({}, 1), ({"algorithm": "a1"}, 2)])
def test_experiments_join_in_a_line_only_if_x_is_all_that_differs(tmp_path, second, lines):
    experiments = [{"noise_db": 0, "trials": 1}, {"noise_db": 1, "trials": 2} | second]
    results = testbed.simulate({"experiment": experiments}, out=tmp_path / "o")
    assert len(results.plot(x="noise_db", y="efficiency").axes[0].lines) == lines


def test_slots_are_those_that_were_used_and_planned_slots_the_key(tmp_path):
    config = {"experiment": [{"protocol": "none", "slots": [20, 60], "trials": 1}]}
    results = testbed.simulate(config, out=tmp_path / "o")
    assert list(results.plot(x="slots", y="efficiency").axes[0].lines[0].get_xdata()) == [0, 0]
    assert list(results.plot(x="planned_slots", y="efficiency").axes[0].lines[0].get_xdata()) == [20, 60]


def test_a_velocity_is_drawn_as_a_speed(tmp_path):
    velocities = [{"x": 0}, {"x": 0.3, "y": 0.4}]
    config = {"experiment": [{"layout": "ring", "er_velocity_m_s": velocities, "hold_slots": 2, "trials": 1}]}
    (axes,) = testbed.simulate(config, out=tmp_path / "o").plot(x="er_velocity_m_s", y="hold_efficiency").axes
    assert (axes.get_xlabel(), list(axes.lines[0].get_xdata())) == ("Speed of the ER (m/s)", [0, 0.5])


def test_zero_sets_no_limit_of_a_log_axis(results, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("testbed"), "propagate", True)
    where = {"experiment": ["noise", "many"], "seed": 1, "tx_power_dbm": 30}
    figure = results.plot(x="experiment", y="train_energy_j", where=where, yscale="log", labels={"frnge": "ours"})
    assert figure.axes[0].get_ylim()[0] > 1e-9
    assert "are 0 or less" in caplog.text
    assert "'frnge' is not used" in caplog.text


def test_the_command_overlays_folders_and_writes_each_mean(lab):
    for name, noise_db in (("a", 0), ("b", 1)):
        config = {"mock": {"noise_db": noise_db}, "experiment": [{"ets": [2, 3], "trials": 2}]}
        testbed.simulate(config, out=lab.folder / name)
    succeeded(lab.run("plot", "a", "b", "--x", "ets", "--y", "true_rf_w", "--lines", "noise_db", "--out", "f.pdf"))
    rows = read_csv(lab.folder / "f.csv")
    assert [(row["noise_db"], row["ets"], row["n"]) for row in rows] == [
        (noise_db, ets, "2") for noise_db in ("0.0", "1.0") for ets in "23"
    ]
    trials = [row["true_rf_w"] for row in testbed.load_results(lab.folder / "b").trials() if row["ets"] == 3]
    assert float(rows[3]["low"]) < float(rows[3]["true_rf_w"]) == pytest.approx(fmean(trials))
    assert "cannot draw" in failed(lab.run("plot", "a", "--x", "ets", "--y", "slots", "--xlabel", r"$\nothing$"), 2)


@pytest.mark.parametrize("name", ["summary", "trials", "slots", "phases", "differences", "scan", "spots", "unfinished"])
def test_every_table_carries_the_swept_keys(results, name):
    table = results.table(name)
    assert {"protocol", "noise_db", "ets", "planned_slots", "tx_power_dbm"} <= set(table.columns)
    assert table.columns.is_unique
    if name in ("summary", "trials", "slots", "phases"):
        assert set(table.query("experiment == 'noise' and point == 3").noise_db) == {0.5}


def test_an_unknown_table_is_refused(results):
    with pytest.raises(testbed.InputError, match="nearest valid one is 'trials'"):
        results.table("trial")


@pytest.mark.slow
@pytest.mark.parametrize("module", ["testbed.api", "testbed.cli.daemons, testbed.er.daemon, testbed.et.daemon"])
def test_heavy_libraries_load_only_when_used(module):
    code = f"import sys, {module}; print(sorted({{'pandas', 'matplotlib', 'scipy'}} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).strip() == "[]"
