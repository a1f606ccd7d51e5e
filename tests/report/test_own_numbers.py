"""What a protocol records and traces is exported, summarised, compared and drawn like our own numbers."""

import csv
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import testbed
from testbed.cli.display import print_summary
from testbed.errors import InputError
from testbed.protocols.notes import Notes
from testbed.report.charts.chart import OWN_COLUMNS
from testbed.report.charts.chosen import ChartRequest, chosen_chart
from testbed.report.charts.experiment import experiment_charts, experiments, sources_of
from testbed.report.html.report import write_report
from testbed.report.tables import frames
from testbed.report.tables.exports import write_exports
from testbed.report.tables.labels import measure_label
from testbed.report.tables.spot import SPOT_MEASURES
from testbed.report.tables.summary import summarise
from testbed.results.columns import TAKEN
from testbed.results.measures import slot_measures, trial_measures
from testbed.results.reader import Reader
from testbed.watch.results import _summary

pytestmark = pytest.mark.slow

TRIALS = 20


class Waking(testbed.Settings, frozen=True):
    patience: int = 10


def waking(training):
    """It needs 1 to 10 slots, and gives up after `patience`. Only every second slot is traced."""
    needed = 1 + training.seed % 10
    yield testbed.steer(dict.fromkeys(training.roster, 1))
    for slot in range(2, 2 + min(needed, training.settings.patience)):
        yield testbed.read()
        if slot % 2 == 0:
            training.trace(stored_j=slot / 1000, order=slot)
    training.record(order=needed, id=7, level_dbm=-10 * needed, spent_w=needed)
    if needed <= training.settings.patience:
        training.record(wake_s=needed / 10)
    elif needed % 2 or not training.settings.patience:  # the other trials say nothing
        training.record(wake_s=None)


def simulate(folder, *experiments, **mock):
    config = {"mock": {"ets": 3} | mock, "experiment": list(experiments)}
    return testbed.simulate(config, out=folder / "study", jobs=1)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    own = {"name": "wake", "protocol": testbed.Protocol(waking, settings=Waking), "patience": [10, 5, 0]}
    ours = {"name": "ours", "protocol": "fringe", "trials": 3}
    return simulate(tmp_path_factory.mktemp("own"), own | {"trials": TRIALS}, ours)


@pytest.fixture(scope="module")
def reader(results):
    return Reader(results.folder)


@pytest.fixture(scope="module")
def late(results):
    """The trials that do not wake with a patience of 5."""
    count = int((results.table("trials").query("patience == 5")["order"] > 5).sum())
    assert 2 < count < TRIALS - 2
    return count


@pytest.fixture(scope="module")
def several(tmp_path_factory):
    shares = {"name": "shares", "protocol": "sounding", "ers": [[2, 3]], "weight": [1, 2], "hold_slots": 30}
    nulls = {"name": "nulls", "protocol": "sounding", "protect": [[3]], "hold_slots": 30}
    return simulate(tmp_path_factory.mktemp("ers"), shares | {"trials": 4}, nulls | {"trials": 4}, ets=4, ers=3)


def rows_of(readers, x, y, **request):
    return chosen_chart(readers, ChartRequest(x, y, **request)).rows


def report_charts(reader, experiment):
    return {chart.name: chart for chart in experiment_charts(experiments(sources_of([reader]))[experiment])}


def test_they_are_columns_whatever_their_names(results, reader):
    write_exports(reader)
    with (results.folder / "trials.csv").open() as file:
        trials = list(csv.DictReader(file))
    assert float(trials[0]["wake_s"]) == float(trials[0]["order"]) / 10
    assert {trial["id"] for trial in trials} == {"7.0", ""}
    slots = [slot for slot in results.slots() if slot["experiment"] == "wake"]
    assert [slot["order"] for slot in slots] == [None if slot["slot"] % 2 else slot["slot"] for slot in slots]


def test_an_unfinished_attempt_keeps_its_trace(tmp_path):
    results = simulate(tmp_path, {"protocol": testbed.Protocol(waking, settings=Waking), "trials": 1})
    with closing(sqlite3.connect(results.folder / "results.sqlite")) as database, database:
        database.execute("UPDATE trials SET status = 'unfinished'")
    assert results.table("unfinished").query("stage == 'train' and slot == 2")["stored_j"].tolist() == [0.002]


def test_the_summary_averages_as_given_and_counts_what_never_came(results, late):
    summary = results.table("summary")
    trials = results.table("trials").query("patience == 5")
    assert summary["wake_s_never"].tolist()[:3] == [0, late, TRIALS]
    assert summary["wake_s_n"].tolist() == [TRIALS, TRIALS - late, 0, 0]
    assert np.isnan(summary["wake_s_never"][3])
    for name in ("wake_s", "level_dbm", "spent_w", "id"):
        assert summary[name][1] == pytest.approx(trials[name].mean())
    assert summary["wake_s_low"][1] < summary["wake_s"][1] < summary["wake_s_high"][1]


def test_a_name_gives_its_unit_and_has_no_twin(reader):
    measures = trial_measures(reader) | slot_measures(reader)
    labels = [measure_label(measures[name], []) for name in ("wake_s", "level_dbm", "spent_w", "stored_j")]
    assert labels == ["wake (s)", "level (dBm)", "spent (W)", "stored (J)"]
    assert "spent_dbm" not in measures


def test_every_summary_says_how_often_it_never_came(reader, late, capsys, tmp_path):
    print_summary(reader, summarise(reader))
    write_report([reader], tmp_path / "report.html")
    live = _summary(reader, summarise(reader))
    for text in (capsys.readouterr().out, (tmp_path / "report.html").read_text(), str(live)):
        assert f"never in {late} of {TRIALS}" in text
        assert f"never in {TRIALS} of {TRIALS}" in text
        assert "never in 3 of 3" not in text
    assert live["rows"][3][live["headings"].index("wake (s)")] == ""


def test_many_names_make_the_terminal_summary_neither_wide_nor_long(tmp_path, capsys):
    def talkative(training):
        yield testbed.steer({1: 1})
        training.record(**{f"number_{index}_s": index for index in range(31)}, last=None)

    reader = Reader(simulate(tmp_path, {"protocol": testbed.Protocol(talkative), "ets": [2, 3], "trials": 2}).folder)
    print_summary(reader, summarise(reader))
    lines = capsys.readouterr().out.splitlines()
    (rest,) = [line for line in lines if line.startswith("The report also has")]
    assert "number 30 (s), last [never in some trials]" in rest
    assert max(len(line.rstrip()) for line in lines if line != rest) <= 80
    assert len(lines) < 50


def test_a_paired_difference_says_what_it_leaves_out(results, reader, late, capsys):
    differences = results.table("differences")
    wake = differences.query("measure == 'wake_s'")
    assert wake["left_out"].tolist() == [late, TRIALS]
    assert set(wake["verdict"]) == {"no verdict"}
    assert set(differences.query("measure == 'level_dbm'")["verdict"]) == {"tie"}
    print_summary(reader, summarise(reader))
    assert f"no verdict ({late} of {TRIALS} left out)" in capsys.readouterr().out


def test_results_without_them_have_no_further_column(several):
    assert "left_out" not in several.table("differences")
    assert not [name for name in several.table("summary") if name.endswith("_never")]


def test_a_figure_of_means_says_what_it_leaves_out(reader, late, caplog):
    sentence = f"leave out the {late + TRIALS} of {3 * TRIALS} trials"
    charts = report_charts(reader, "wake")
    assert {"cdf_wake_s", "traced_stored_j", "traced_order", "recorded_order"} <= charts.keys()
    assert sentence in charts["recorded_wake_s"].caption
    assert [row["note"] for row in rows_of([reader], "patience", "wake_s")] == [f"never in {late} of {TRIALS}", ""]
    assert sentence in caplog.text
    assert not [name for name in report_charts(reader, "ours") if name.startswith(("recorded", "traced", "cdf"))]


def test_a_cdf_is_a_share_of_all_trials(results, late, tmp_path):
    figure = results.plot(x="wake_s", y="cdf", xscale="log", out=tmp_path / "cdf.png")
    assert [line.get_ydata()[-1] for line in figure.axes[0].lines] == [1, (TRIALS - late) / TRIALS, 0]
    woke = results.table("trials").query("patience == 5")["wake_s"]
    with (tmp_path / "cdf.csv").open() as file:
        steps = {float(row["wake_s"]): float(row["cdf"]) for row in csv.DictReader(file) if row["patience"] == "5"}
    assert steps == {value: (woke <= value).mean() for value in woke.dropna()}


def test_a_cdf_is_refused_with_the_reason(results):
    with pytest.raises(InputError, match=f"none of the {TRIALS} trials has a value"):
        results.plot(x="wake_s", y="cdf", where={"patience": 0})
    with pytest.raises(InputError, match="it is traced"):
        results.plot(x="stored_j", y="cdf")
    with pytest.raises(InputError, match="no numbers called 'slot'"):
        results.plot(x="slot", y="cdf")


def test_a_cdf_of_our_numbers_by_er_and_by_folder(several, reader):
    ours = Reader(several.folder)
    rows = rows_of([ours], "power_dbm", "cdf", lines=("er",), where={"weight": [2]})
    powers = several.table("receivers").query("weight == 2 and er == 3")["true_power_w"]
    assert [row["power_dbm"] for row in rows if row["er"] == 3] == pytest.approx(sorted(10 * np.log10(powers) + 30))
    assert [row["cdf"] for row in rows_of([ours], "hold_null_db", "cdf")] == [0.25, 0.5, 0.75, 1]
    assert len({row["mode"] for row in rows_of([ours, reader], "slots", "cdf")}) == 2
    assert len({row["mode"] for row in rows_of([ours, reader], "wake_s", "cdf")}) == 1


def test_a_cdf_in_dbm_counts_the_trials_of_no_power(tmp_path):
    results = simulate(tmp_path, {"protocol": "fringe", "trials": 4})
    with closing(sqlite3.connect(results.folder / "results.sqlite")) as database, database:
        database.execute("UPDATE trials SET true_power_w = 0 WHERE id = 1")
    (line,) = results.plot(x="power_dbm", y="cdf", out=tmp_path / "cdf.png").axes[0].lines
    assert list(line.get_ydata()) == [0, 0.25, 0.5, 0.75, 1, 1]
    assert np.isfinite(line.get_xdata()).all()


def test_a_cdf_of_many_trials_has_few_steps_and_each_is_exact(tmp_path):
    results = simulate(tmp_path, {"protocol": "fringe", "trials": 1})
    with closing(sqlite3.connect(results.folder / "results.sqlite")) as database, database:
        database.execute("DELETE FROM trials")
        columns = "point_id, trial, attempt, run_id, ended, status, slots"
        trials = ((number,) for number in range(1, 200_001))
        database.executemany(f"INSERT INTO trials ({columns}) SELECT id, ?1, 1, 1, '', 'ok', ?1 FROM points", trials)
    rows = rows_of([Reader(results.folder)], "slots", "cdf")
    assert 300 < len(rows) < 500
    assert [rows[0]["slots"], rows[1]["slots"], rows[-1]["slots"]] == [1, 2, 200_000]
    assert all(row["cdf"] == row["slots"] / 200_000 for row in rows)


@pytest.mark.parametrize("x", ["slot", "time_s"])
def test_a_trace_runs_to_the_longest_trial(results, reader, x):
    rows = rows_of([reader], x, "order", where={"patience": [10]})
    counts = results.table("slots").query("patience == 10")["order"].value_counts().sort_index()
    assert [(row["order"], row["n"]) for row in rows] == list(counts.items())
    assert rows[-1]["note"] == f"n = {counts.iloc[-1]}"


def test_where_does_not_swap_the_experiment_that_sweeps_x_for_another(several):
    with pytest.raises(InputError, match="weight is swept in shares, but no point there has the er"):
        several.plot(x="weight", y="power_dbm", where={"er": 1})
    assert several.plot(x="weight", y="power_dbm", where={"er": 1}, experiment="nulls").axes[0].lines


def test_commanded_phasors_are_as_long_as_their_amplitudes(tmp_path):
    def uneven(training):
        yield testbed.steer({1: 1, 2: 0.5j, 3: 0})

    experiment = {"name": "uneven", "protocol": testbed.Protocol(uneven, sets_amplitude=True), "target": 2, "trials": 1}
    rows = report_charts(Reader(simulate(tmp_path, experiment, ers=2).folder), "uneven")["phasors"].rows
    assert [abs(complex(row["in_phase"], row["quadrature"])) for row in rows] == pytest.approx([1, 0.5])


def test_no_column_of_a_table_that_shows_own_numbers_can_be_a_name(tmp_path):
    scan = {"x_m": [-0.1, 0.1], "y_m": [-0.1, 0.1], "step_m": 0.05}
    scanned = {"name": "scanned", "protocol": "sounding", "goal": ["fair", "turns"], "scan": scan, "trials": 2}
    planned = {"name": "planned", "protocol": "rpp", "slots": [5, 10], "hold_slots": 5, "trials": 2}
    ers = [{"id": 1, "position_m": [0, 0, 0]}, {"id": 2, "position_m": [0.3, 0, 0]}]
    mock = {"ets": 4, "layout": "ring", "layout_centre_m": [0, 0, 2]}
    results = testbed.simulate({"er": ers, "mock": mock, "experiment": [scanned, planned]}, out=tmp_path / "o", jobs=1)
    reader = Reader(results.folder)
    names = {name for table in {*frames._TABLES} - {"phases", "beams", "differences"} for name in results.table(table)}
    names |= {*results.table("differences")["measure"], *trial_measures(reader), *slot_measures(reader)}
    names |= {*SPOT_MEASURES, *OWN_COLUMNS, "cdf", "folder", "wake_s_n", "wake_s_never"}
    assert {"width_x_m_low", "planned_slots", "total_power_db"} <= names
    keys = {key for point in summarise(reader) for key in point.parameters}
    for name in names:
        with pytest.raises(ValueError, match=f"'{name}' .* choose another"):
            Notes((TAKEN, keys)).add({name: 1})
    assert rows_of([reader], "decay_db", "cdf")[-1]["cdf"] == 1
