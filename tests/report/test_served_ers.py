"""Tables and figures show what an experiment is about: its served ERs, the least served one, and its nulls."""

import math
import re
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import testbed
from testbed.cli.display import print_summary
from testbed.report.charts.experiment import experiment_charts, experiments, sources_of
from testbed.report.charts.unfinished import unfinished_attempts
from testbed.report.html.report import write_report
from testbed.report.tables.brief import er_by_er, point_by_point
from testbed.report.tables.summary import by_experiment, summarise
from testbed.results.reader import Reader
from testbed.results.roles import roles_by_point

pytestmark = pytest.mark.slow

HOLD = 600
STUDY = {
    "mock": {"ets": 8, "ers": 3},
    "experiment": [
        {"name": "target", "protocol": ["sequential", "fringe"], "target": 2, "trials": 2},
        {"name": "either", "protocol": "fringe", "target": [2, 3], "trials": 2},
        {"name": "pair", "protocol": "sounding", "ers": [[2, 3]], "weight": [1, 3], "hold_slots": HOLD, "trials": 2},
        {"name": "turns", "protocol": "sounding", "goal": "turns", "hold_slots": HOLD, "trials": 1},
        {"name": "null", "protocol": "sounding", "protect": [[1, 3]], "hold_slots": HOLD, "trials": 2}
        | {"drift_deg_per_slot": [0.1, 0.5]},
    ],
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return testbed.simulate(STUDY, out=tmp_path_factory.mktemp("served") / "study", jobs=1)


@pytest.fixture(scope="module")
def reader(results):
    return Reader(results.folder)


def dbm(watts):
    return 10 * np.log10(watts) + 30


def receivers(results, experiment):
    return results.table("receivers").query("experiment == @experiment")


def over_ers(results, experiment, column, how):
    """For each point: the mean over its trials, of the column taken over each trial's ERs."""
    return receivers(results, experiment).groupby(["point", "trial"])[column].agg(how).groupby("point").mean()


def brief(reader, experiment):
    return dict(point_by_point(reader, by_experiment(summarise(reader))[experiment]))


def charts(reader, experiment):
    return {chart.name: chart for chart in experiment_charts(experiments(sources_of([reader]))[experiment])}


def heights(figure):
    return {line.get_label(): list(line.get_ydata()) for line in figure.axes[0].lines}


def test_a_target_is_shown_in_place_of_the_hub(results, reader):
    at_target = dbm(receivers(results, "target").query("er == 2").groupby("point").true_power_w.mean())
    assert brief(reader, "target")["ER 2 RF dBm"] == [f"{level:.2f}" for level in at_target]
    figure = results.plot(x="protocol", y="power_dbm", experiment="target")
    assert figure.axes[0].get_ylabel() == "RF power at ER 2 (dBm)"
    assert [line.get_ydata()[0] for line in figure.axes[0].lines] == pytest.approx(list(at_target))
    training = charts(reader, "target")["training"]
    assert training.y.label == "RF power at ER 2 (dBm)"
    slots = results.table("further_slots").query("experiment == 'target' and point == 1 and er == 2")
    curve = [row["power_dbm"] for row in training.rows if row["series"] == "sequential" and row["kind"] == "curve"]
    assert curve == pytest.approx(list(dbm(slots.groupby("slot").true_power_w.mean())))


def test_the_summarys_power_is_the_served_ers_and_its_other_means_are_those_of_the_trials(results):
    summary = results.table("summary").query("experiment == 'pair'")
    trials = results.table("trials").query("experiment == 'pair'").groupby("point")
    assert list(summary.power_dbm) == pytest.approx(list(dbm(over_ers(results, "pair", "true_power_w", "min"))))
    for column in ("power_w", "true_power_w", "energy_j", "least_power_w", "hold_total_power_w"):
        assert list(summary[column]) == pytest.approx(list(trials[column].mean())), column


def test_what_is_known_only_at_the_hub_is_not_drawn_for_another_er(reader):
    found = charts(reader, "target")
    assert {row["kind"] for row in found["phasors"].rows} == {"star"}
    assert {row["kind"] for row in found["efficiency"].rows} == {"means"}


def test_points_that_serve_different_ers_are_compared_at_those(results, reader):
    served = receivers(results, "either").query("role == 'served'").set_index(["point", "trial"]).true_power_w
    assert "served ER RF dBm" in brief(reader, "either")
    (found,) = results.table("differences").query("experiment == 'either' and measure == 'power_db'").difference
    assert found == pytest.approx((dbm(served[2]) - dbm(served[1])).mean())


@pytest.mark.parametrize(
    ("y", "column", "how", "label"),
    [
        ("power_dbm", "true_power_w", "min", "Least RF power (dBm)"),
        ("least_power_dbm", "true_power_w", "min", "Least RF power (dBm)"),
        ("total_power_dbm", "true_power_w", "sum", "Total RF power (dBm)"),
        ("hold_total_power_dbm", "true_hold_power_w", "sum", "Total RF power in the hold (dBm)"),
        ("hold_least_power_w", "hold_power_w", "min", "Least RF power as read in the hold (W)"),
        ("energy_j", "energy_j", "min", "Least RF energy (J)"),
    ],
)
def test_several_served_ers_give_the_least_and_the_total(results, y, column, how, label):
    (axes,) = results.plot(x="weight", y=y).axes
    expected = over_ers(results, "pair", column, how)
    assert list(axes.lines[0].get_ydata()) == pytest.approx(list(dbm(expected) if "dBm" in label else expected))
    assert axes.get_ylabel().replace("\n", " ") == label


def test_er_is_a_key_like_any_other(results):
    means = dbm(receivers(results, "pair").groupby(["er", "point"]).true_power_w.mean())
    figure = results.plot(x="weight", y="power_dbm", lines="er")
    assert heights(figure) == {"2": pytest.approx(list(means[2])), "3": pytest.approx(list(means[3]))}
    assert figure.axes[0].get_ylabel() == "RF power (dBm)"
    assert [axes.get_title() for axes in results.plot(x="weight", y="power_dbm", panels="er").axes] == ["ER 2", "ER 3"]
    figure = results.plot(x="weight", y="power_dbm", where={"er": "3"})
    assert list(heights(figure).values()) == [pytest.approx(list(means[3]))]
    assert figure.axes[0].get_ylabel() == "RF power at ER 3 (dBm)"
    figure = results.plot(x="er", y="power_dbm", experiment="pair")
    assert heights(figure)["3"] == pytest.approx([means[2, 2], means[3, 2]])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"y": "efficiency", "lines": "er"}, "not of one ER"),
        ({"y": "total_power_dbm", "lines": "er"}, "not of one ER"),
        ({"y": "power_dbm", "where": {"er": 1}}, "no point has er = 1"),
        ({"y": "hold_null_db"}, "it needs protect, hold_slots"),
        ({"y": "null_db", "lines": "er"}, "it needs protect"),
        ({"x": "time_s", "y": "null_db"}, "it needs protect"),
        ({"x": "time_s", "y": "time_s"}, "must be different"),
    ],
)
def test_what_the_ers_do_not_have_is_refused_with_the_reason(results, options, words):
    with pytest.raises(testbed.InputError, match=words):
        results.plot(**{"x": "weight", "experiment": "pair"} | options)


def test_a_schedule_has_a_steady_line_for_each_served_er(results, reader):
    held = dbm(receivers(results, "turns").set_index("er").true_hold_power_w)
    lines = heights(results.plot(x="slot", y="hold_power_dbm", experiment="turns"))
    assert list(lines) == ["1", "2", "3"]
    for er, line in lines.items():
        assert line == pytest.approx([held[int(er)]] * len(line), abs=0.3)
    (least,) = heights(results.plot(x="slot", y="hold_least_power_dbm", experiment="turns")).values()
    assert least == pytest.approx(np.min(list(lines.values()), axis=0))
    assert {row["er"] for row in charts(reader, "pair")["hold"].rows} == {2, 3}


def test_time_can_be_x_wherever_a_slot_can(results):
    options = {"y": "power_dbm", "experiment": "target", "lines": "er", "where": {"protocol": "sequential"}}
    by_time = results.plot(x="time_s", **options)
    assert heights(by_time) == heights(results.plot(x="slot", **options))
    slots = results.table("slots").query("experiment == 'target' and point == 1 and trial == 1")
    assert list(by_time.axes[0].lines[2].get_xdata()) == pytest.approx(list(slots.time_s))
    assert by_time.axes[0].get_xlabel() == "Time in the trial (s)"


def test_a_null_is_averaged_in_power_within_a_trial_and_in_decibels_across_trials(results, reader):
    slots = results.table("further_slots").query("experiment == 'null' and point == 2 and er == 3 and stage == 'hold'")
    shares = 10 ** (slots.null_db.to_numpy().reshape(2, -1, 2) / 10)  # by trial, step, and slot in the step
    expected = pytest.approx(list((10 * np.log10(shares.mean(axis=2))).mean(axis=0)))
    where = {"drift_deg_per_slot": 0.5}
    each = heights(results.plot(x="time_s", y="hold_null_db", lines="er", where=where))
    assert (list(each), each["3"]) == (["1", "3"], expected)
    rows = charts(reader, "null")["null"].rows
    assert [row["null_db"] for row in rows if (row["er"], row["drift_deg_per_slot"]) == (3, 0.5)] == expected
    (shallowest,) = heights(results.plot(x="slot", y="hold_null_db", where=where)).values()
    assert all(shallowest >= np.max(list(each.values()), axis=0) - 1e-9)


def test_the_held_null_is_shown_wherever_the_hold_is(results, reader, capsys, tmp_path):
    shallowest = over_ers(results, "null", "hold_null_db", "max")
    assert brief(reader, "null")["held null dB"] == [f"{db:.1f}" for db in shallowest]
    assert [row["hold_null_db"] for row in charts(reader, "null")["hold_null_db"].rows] == pytest.approx(
        list(shallowest)
    )
    (found,) = results.table("differences").query("measure == 'hold_null_db'").difference
    assert found == pytest.approx(shallowest[2] - shallowest[1])

    of_each = receivers(results, "null").groupby(["point", "er"]).hold_null_db.mean()
    cells = dict(er_by_er(by_experiment(summarise(reader))["null"]))["held null dB"]
    assert cells == ["" if math.isnan(db) else f"{db:.1f}" for db in of_each]
    print_summary(reader, summarise(reader))
    write_report([reader], tmp_path / "page.html")
    unfolded = re.sub(r"<details>.*?</details>", "", (tmp_path / "page.html").read_text(), flags=re.DOTALL)
    for text in (capsys.readouterr().out, unfolded):
        assert all(words in text for words in (*cells, "least RF dBm", "total RF dBm", "protected"))


def test_before_any_trial_is_complete_the_keys_tell_whom_a_point_is_about(reader, tmp_path):
    shutil.copy(reader.folder / "results.sqlite", tmp_path)
    with closing(sqlite3.connect(tmp_path / "results.sqlite")) as database, database:
        database.execute("UPDATE trials SET status = 'unfinished'")
        database.execute("DELETE FROM slots WHERE trial_id != (SELECT max(id) FROM trials)")
        database.execute("DELETE FROM receivers")
    assert roles_by_point(Reader(tmp_path)) == roles_by_point(reader)
    chart = unfinished_attempts(sources_of([Reader(tmp_path)])[0])
    assert chart.y.label == "RF power at ER 2 (dBm)"


_USES_A_NEW_QUANTITY = """
import sys, testbed
results = testbed.simulate({"mock": {"ers": 2}, "experiment": [{"target": 2, "ets": [2, 3], "trials": 2}]}, out="o")
for name in ("dwell_s", "peak_w"):
    (axes,) = results.plot(x="ets", y=name).axes
    print(results.table("trials")[name][0], results.table("summary")[name][0], axes.get_ylabel())
print(results.plot(x="ets", y="peak_dbm").axes[0].get_ylabel())
"""


@pytest.mark.slow
def test_a_new_quantity_needs_only_its_declaration(tmp_path):
    shutil.copytree(Path(testbed.__file__).parent, tmp_path / "testbed")
    declarations = tmp_path / "testbed" / "results" / "quantities.py"
    of_an_er = '    peak_w: Annotated[Number, Quantity("highest {power}", "W", since=99)] = 0.5\n'
    of_a_trial = '    dwell_s: Annotated[Number, Quantity("time on the spot", "s", since=99)] = 2.5\n'
    text = declarations.read_text()
    text = text.replace("\n\nclass TrialResult", f"{of_an_er}\n\nclass TrialResult")
    declarations.write_text(text.replace("    outputs: list", f"{of_a_trial}    outputs: list"))
    command = [sys.executable, "-c", _USES_A_NEW_QUANTITY]
    assert subprocess.check_output(command, cwd=tmp_path, text=True, timeout=120).splitlines() == [
        "2.5 2.5 Time on the spot (s)",
        "0.5 0.5 Highest RF power at ER 2 (W)",
        "Highest RF power at ER 2 (dBm)",
    ]
