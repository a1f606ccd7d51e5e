"""Doubts reach every place where results are shown, and a failed check always leaves a way on."""

import sqlite3
from contextlib import closing

import pytest

import testbed
from testbed.report.tables.caveats import all_notes
from testbed.report.tables.summary import summarise
from testbed.results.reader import Reader
from testbed.watch.results import LiveResults
from tests.helpers import released_results, succeeded
from tests.support.imperfections import ImperfectAir, Imperfections
from tests.support.lab import read_csv
from tests.support.model_bench import ModelBench


def notes_of(folder):
    reader = Reader(folder)
    return " ".join(all_notes(reader, summarise(reader)))


@pytest.mark.report
def test_a_doubt_is_in_the_csv_the_summary_the_report_and_the_live_page(lab):
    ModelBench(ImperfectAir(Imperfections(dead_ets=(3,)), 1), {"trials": 2}).run_campaign(lab.out)
    summary = succeeded(lab.run("report", lab.out))
    rows = read_csv(lab.out / "trials.csv")
    (live,) = LiveResults(lab.out).look()["summary"]["doubts"]
    assert [(row["status"], row["doubts"]) for row in rows] == [("ok", "unheard_et")] * 2
    assert live["trials"] == 2
    for text in (rows[0]["doubts_explained"], summary, (lab.out / "report.html").read_text(), str(live)):
        assert "from ET 3 alone" in text
        assert "the antenna, the cable and the amplifier" in text


@pytest.mark.parametrize(("keys", "is_nominal"), [({}, True), ({"slope_mv_per_db": -25}, False)])
def test_a_detectors_nominal_law_is_a_caveat(tmp_path, keys, is_nominal):
    kind = Imperfections(meter="ad8318")
    ModelBench(ImperfectAir(kind, 1), {"trials": 1}, **kind.er_keys, **keys).run_campaign(tmp_path)
    assert ("nominal law of the AD8318" in notes_of(tmp_path)) == is_nominal


def test_an_earlier_releases_gantry_that_was_not_homed_keeps_its_caveat(tmp_path):
    released_results("11aa370", tmp_path)
    assert "homed" not in notes_of(tmp_path)
    device = "GRBL 1.1h, not homed: origin_m is taken to be where it stood when it was switched on or connected"
    with closing(sqlite3.connect(tmp_path / "results.sqlite")) as database, database:
        database.execute("UPDATE runs SET devices = json_object('positioner', json_object('device', ?))", (device,))
    assert "The gantry was not homed" in notes_of(tmp_path)


def test_a_simulated_beam_that_is_never_heard_is_doubted(tmp_path, shared_data):
    mock = {
        "channel_file": str(shared_data / "channels-techtile.csv"),
        "rectenna_file": str(shared_data / "rectenna-p2110b.csv"),
        "noise_floor_dbm": -71,
    }
    experiment = {"protocol": "fringe", "tx_power_dbm": [25, 45], "trials": 2}
    results = testbed.simulate({"mock": mock, "experiment": [experiment]}, out=tmp_path)
    assert [trial["doubts"] for trial in results.trials()] == ["no_beam", "no_beam", "", ""]
    assert "Doubt in 2 trials (no_beam): no beam was heard" in notes_of(tmp_path)


@pytest.mark.parametrize("mode", ["mock", "emulated"])
def test_daemons_doubt_a_beam_in_the_floor_too(lab, libiio, mode):
    lab.write_config(bench={"mode": mode}, mock={"ets": 2, "tx_power_dbm": -20, "noise_floor_dbm": -50})
    with testbed.connect(lab.config) as bench:
        beam = bench.train(protocol="none")
    assert beam.doubts == "no_beam"
    assert "doubts: no_beam" in repr(beam)
