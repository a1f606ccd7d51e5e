"""The power and the energy that really arrive."""

import math
import sqlite3
from contextlib import closing

import pytest

import testbed
from testbed.report.tables.caveats import all_notes
from testbed.report.tables.summary import summarise
from testbed.results.reader import Reader
from tests.helpers import CHECKOUT, simulate, succeeded
from tests.support.lab import read_csv

NEW_COLUMNS = ("true_rf_w", "true_power_w", "true_hold_power_w", "train_energy_j", "hold_energy_j", "energy_j")
TWO_EQUAL = [{1: (-50.0, 0.0), 2: (-50.0, 120.0)}]  # 10 µW each


def test_true_power_is_untouched_by_the_meter_and_by_another_transmitter():
    mock = {"noise_db": 3, "noise_floor_dbm": -10, "ripple_db": 2, "meter_time_constant_s": 1, "burst_probability": 1}
    halving = [(-40.0, -43.0103), (0.0, -3.0103)]
    (result,) = simulate(2, mock=mock, rectenna=halving, channels=TWO_EQUAL, protocol="optimal", hold_slots=10)
    assert result.ers[1].true_rf_w == pytest.approx(4e-5)
    assert result.ers[1].true_power_w == pytest.approx(2e-5)
    assert result.ers[1].true_hold_power_w == pytest.approx(2e-5)
    assert result.ers[1].hold_energy_j == pytest.approx(2e-5 * 10 * 0.001)


def test_energy_is_each_slots_power_times_its_length():
    records = []
    (result,) = simulate(3, settle_s=0.009, hold_slots=7, record=records.append, mock={"drift_deg_per_slot": 5})
    joules = {stage: 0.01 * sum(r.ers[1].power_w for r in records if r.stage == stage) for stage in ("train", "hold")}
    assert result.ers[1].train_energy_j == pytest.approx(joules["train"])
    assert result.ers[1].hold_energy_j == pytest.approx(joules["hold"])
    assert result.ers[1].energy_j == records[-1].ers[1].energy_j == pytest.approx(sum(joules.values()))
    assert result.ers[1].true_power_w == result.ers[1].power_w


def test_the_bus_and_the_simulator_give_one_energy(lab):
    config = lab.write_config(mock={"ets": 2, "noise_db": 0.3}, experiment=[{"trials": 1, "hold_slots": 5}])
    (on_the_bus,) = testbed.run_campaign(config, out=lab.folder / "bus").trials()
    (simulated,) = testbed.simulate(config, out=lab.folder / "simulated").trials()
    assert [on_the_bus[name] for name in NEW_COLUMNS] == pytest.approx([simulated[name] for name in NEW_COLUMNS])


@pytest.mark.slow
def test_near_a_rectennas_threshold_no_protocol_beats_the_oracle(tmp_path, shared_data):
    mock = {"channel_file": "channels-techtile.csv", "rectenna_file": "rectenna-p2110b.csv"}
    mock = {key: str(shared_data / name) for key, name in mock.items()} | {"tx_power_dbm": 20, "noise_floor_dbm": -71}
    config = {"mock": mock, "experiment": [{"protocol": ["optimal", "none", "sequential"], "trials": 12}]}
    results = testbed.simulate(config, out=tmp_path / "o")
    trials = results.table("trials")
    assert (trials.power_w / trials.true_power_w).max() > 100
    assert (trials.power_w == 0).any()
    powers = results.table("differences").query("measure == 'power_db'")
    assert list(zip(powers.pairs, powers.verdict, strict=True)) == [(12, "lower")] * 2
    drawn = [line.get_ydata()[0] for line in results.plot(x="protocol", y="power_dbm").axes[0].lines]
    assert drawn == pytest.approx([10 * math.log10(w) + 30 for w in trials.groupby("point").true_power_w.mean()])


@pytest.mark.report
@pytest.mark.parametrize("fixture", ["results-v1.sql", "results-11aa370.sql"])
def test_results_of_each_release_report_with_the_new_columns_empty_and_stay_as_they_are(lab, fixture):
    lab.out.mkdir()
    with closing(sqlite3.connect(lab.out / "results.sqlite")) as database:
        database.executescript((CHECKOUT / "tests/data" / fixture).read_text())
    before = (lab.out / "results.sqlite").read_bytes()
    assert "RF dBm" in succeeded(lab.run("report", lab.out))
    assert {row[name] for row in read_csv(lab.out / "trials.csv") for name in NEW_COLUMNS} == {""}
    results = testbed.load_results(lab.out)
    assert results.table("slots").true_power_w.isna().all()
    assert results.plot(x="slot", y="power_dbm").axes[0].lines
    with pytest.raises(testbed.InputError, match="no point has a value of energy_j"):
        results.plot(x="protocol", y="energy_j")
    assert (lab.out / "results.sqlite").read_bytes() == before


def test_a_resumed_campaign_of_an_earlier_release_keeps_to_its_readings_and_says_so(lab):
    lab.out.mkdir()
    with closing(sqlite3.connect(lab.out / "results.sqlite")) as database:
        database.executescript((CHECKOUT / "tests/data/results-11aa370.sql").read_text())
    before = list(testbed.load_results(lab.out).slots())
    lab.config.write_text(Reader(lab.out).config_text.replace("trials = 2", "trials = 3"))
    results = testbed.simulate(lab.config, out=lab.out, resume=True)
    assert [row for row in results.slots() if row["trial"] < 3] == before
    assert [row["energy_j"] is None for row in results.trials()] == [True, True, False] * 2
    reader = Reader(lab.out)
    points = summarise(reader)
    assert [point.means["power_dbm"].count for point in points] == [3, 3]
    assert any("kept no true powers" in note for note in all_notes(reader, points))
