"""Campaigns with several ERs, in `simulate`."""

import cmath
import math

import pytest

import testbed
from testbed.campaign.plan import Plan
from testbed.config import load_config
from tests.helpers import CHECKOUT
from tests.support.lab import read_csv

# By ER: each ET's gain and phase.
CHANNELS = {1: [(-50, 0), (-50, 90), (-50, 200)], 2: [(-53, 40), (-50, -100), (-56, 10)]}


@pytest.fixture
def run(tmp_path):
    def simulate(mock=None, er=None, resume=False, **experiment):
        config = {"mock": mock or {"ets": 6, "ers": 3}, "er": er or {}, "experiment": [{"trials": 2} | experiment]}
        return testbed.simulate(config, out=tmp_path / "out", jobs=1, resume=resume)

    return simulate


@pytest.fixture
def channel_file(tmp_path):
    rows = [f"1,{er},{et},{db},{deg}" for er, own in CHANNELS.items() for et, (db, deg) in enumerate(own, 1)]
    (tmp_path / "c.csv").write_text("\n".join(["trial,er,et,gain_db,phase_deg", *rows]))
    return str(tmp_path / "c.csv")


def test_the_stored_beams_bring_each_er_its_stored_power(run, channel_file):
    folder = run({"channel_file": channel_file}, protocol="sounding", trials=1, random_start=True).folder
    beams = {}
    for row in read_csv(folder / "beams.csv"):
        beams.setdefault((row["beam"], float(row["time_share"])), []).append(float(row["phase_deg"]))
    assert sum(share for _, share in beams) == pytest.approx(1)
    for row in read_csv(folder / "receivers.csv"):
        mean_w = 0.0
        for (_, share), phases in beams.items():
            paths = zip(CHANNELS[int(row["er"])], phases, strict=True)
            mean_w += share * abs(sum(cmath.rect(10 ** (db / 20), math.radians(a + b)) for (db, a), b in paths)) ** 2
        assert float(row["true_rf_w"]) == pytest.approx(mean_w)
    largest = beams[max(beams, key=lambda beam: beam[1])]
    assert [float(row["phase_deg"]) for row in read_csv(folder / "phases.csv")] == pytest.approx(largest)


def test_further_ers_change_nothing_of_the_hubs_training(tmp_path):
    def phases(name, **mock):
        config = {"mock": {"noise_db": 0.3, "drift_deg_per_slot": 1} | mock, "experiment": [{"trials": 2}]}
        return list(testbed.simulate(config, out=tmp_path / name).phases())

    assert phases("one") == phases("four", ers=4)
    assert not (tmp_path / "one" / "receivers.csv").exists()
    assert list(testbed.load_results(tmp_path / "one").table("receivers").er) == [1, 1]


@pytest.mark.parametrize("protocol", ["sequential", "fringe", "optimal", "sounding"])
def test_any_protocol_trains_on_its_target(run, protocol):
    results = run(protocol=protocol, target=2, hold_slots=3)
    trials = results.table("trials")
    receivers = results.table("receivers")
    assert trials.efficiency.min() > 0.99
    assert list(receivers.role) == ["recorded", "served", "recorded"] * 2
    assert list(receivers.query("er == 1").power_w) == list(trials.power_w)
    assert receivers.query("er == 2").true_rf_w.min() > receivers.query("er != 2").true_rf_w.max()
    held = results.table("further_slots").query("stage == 'hold' and er == 2 and trial == 1")
    assert list(held.power_w) == pytest.approx([receivers.power_w[1]] * 3)


def test_an_er_has_the_same_channel_however_many_take_part(run):
    receivers = run(protocol="none", ers=[2, 3, [1, 3]], trials=1).table("receivers")
    assert list(receivers.ers) == [2, 2, 3, 3, 3, "1 3", "1 3"]
    assert set(receivers.groupby("er").true_rf_w.nunique()) == {1}
    assert receivers.true_rf_w.nunique() == 3


def test_without_the_column_er_each_further_er_gets_another_trial_of_the_file(run, tmp_path):
    (tmp_path / "c.csv").write_text("trial,et,gain_db,phase_deg\n1,1,-30,0\n2,1,-40,0\n3,1,-50,0\n")
    receivers = run({"channel_file": str(tmp_path / "c.csv"), "ers": 3}, protocol="none").table("receivers")
    for trial, hubs_w in ((1, 1e-3), (2, 1e-4)):
        powers = list(receivers[receivers.trial == trial].true_rf_w)
        assert powers[0] == pytest.approx(hubs_w)
        assert sorted(powers) == pytest.approx([1e-5, 1e-4, 1e-3])


def test_a_weight_is_a_need_under_fair(run):
    receivers = run({"ets": 8}, [{"id": 1}, {"id": 2, "weight": 2}], protocol="sounding").table("receivers")
    first, second = (receivers[receivers.er == er].true_rf_w.to_numpy() for er in (1, 2))
    assert list(second / first) == pytest.approx([2, 2], rel=0.03)


def test_taking_turns_gets_what_it_is_said_to(run):
    receivers = run(protocol="sounding", goal="turns").table("receivers")
    assert list(receivers.true_power_w) == pytest.approx(list(receivers.turns_power_w), rel=0.02)


def test_a_null_that_the_channel_does_not_allow_is_said_to_be_so(run, tmp_path):
    rows = ["1,1,1,-50,0", "1,1,2,-50,90", "1,1,3,-50,10", "1,2,1,-40,0", "1,2,2,-60,0", "1,2,3,-60,50"]
    (tmp_path / "c.csv").write_text("\n".join(["trial,er,et,gain_db,phase_deg", *rows]))
    (trial,) = run({"channel_file": str(tmp_path / "c.csv")}, protocol="sounding", protect=2, trials=1).trials()
    assert trial["doubts"] == "no_null"
    assert trial["doubts_explained"].startswith("At ER 2, the channel allows no null")
    assert trial["null_db"] > -10


def test_a_simulated_null_is_the_true_one_even_below_the_floor(run):
    mock = {"ets": 16, "ers": 2, "noise_floor_dbm": -45}
    trials = run(mock, protocol="sounding", protect=2).table("trials")
    assert list(trials.doubts) == ["null_unseen"] * 2
    assert trials.null_db.max() < -30


def test_efficiencies_of_different_goals_are_not_paired(run):
    differences = run(protocol="sounding", goal=["fair", "sum", "turns"]).table("differences")
    assert list(differences.query("measure == 'efficiency'").goal) == ["turns"]


def test_resume_notices_a_further_ers_weight(run):
    run(er=[{"id": 1}, {"id": 2}], mock={"ets": 2})
    with pytest.raises(testbed.InputError, match=r"changed in \[\[er\]\]"):
        run(er=[{"id": 1}, {"id": 2, "weight": 3}], mock={"ets": 2}, resume=True, trials=3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"er": [{"id": 2}]}, "must have id = 1"),
        ({"er": [{"id": 1}, {"id": 1}]}, "already taken"),
        ({"er": [{"id": 1}, {"weight": 2}]}, "number 2: the key id is missing"),
        ({"er": [{"id": 1}, {"id": 17}]}, "at most 16"),
        ({"er": {"weight": 0}}, "weight"),
        ({"experiment": [{"ers": 4}]}, "the bench has 3"),
        ({"experiment": [{"ers": [[1, 4]]}]}, "some of the ERs"),
        ({"experiment": [{"ers": 2, "target": 3}]}, "target has"),
        ({"experiment": [{"protocol": "fringe", "protect": 2}]}, "serves several ERs"),
        ({"experiment": [{"protocol": "sounding", "protect": 2, "target": 2}]}, "both protected and served"),
        ({"experiment": [{"protocol": "sounding", "protect": [[1, 2, 3]]}]}, "one must be served"),
        ({"experiment": [{"protocol": "sounding", "strongest": 2}]}, "no strongest"),
        ({"experiment": [{"layout": "ring"}]}, "id = 2 needs its own position_m"),
        ({"experiment": [{"protocol": "sounding", "rectenna_file": "r.csv"}]}, "the curve, as rectenna_file"),
        ({"experiment": [{"channel_file": "c.csv"}], "mock": {"ets": 3, "ers": 3}}, "no rows for ER 3"),
    ],
)
def test_ers_that_cannot_be_are_refused(tmp_path, monkeypatch, channel_file, change, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r.csv").write_text("rf_dbm,dc_dbm\n-20,-30\n0,-3\n")
    with pytest.raises(testbed.InputError, match=words):
        Plan(load_config({"mock": {"ers": 3}, "experiment": [{}]} | change))


@pytest.mark.slow
@pytest.mark.report
def test_the_shipped_config_maps_every_focus_and_null(tmp_path):
    results = testbed.simulate(CHECKOUT / "configs" / "receivers.toml", out=tmp_path / "o")
    scan = results.table("scan").set_index(["experiment", "x_m", "y_m"]).true_power_w
    receivers = results.table("receivers").set_index(["experiment", "er"]).true_power_w
    for er, place in enumerate([(-0.35, -0.25), (0.35, -0.15), (0.0, 0.35)], 1):
        for experiment in ("fair", "nulls"):
            assert scan[experiment, *place] == pytest.approx(receivers[experiment, er], rel=1e-3)
        assert scan["fair", *place] > 0.9 * scan["fair"].max()
    assert receivers["nulls", 2] < 1e-6 * receivers["nulls", 1]
    page = (tmp_path / "o" / "report.html").read_text()
    assert all(words in page for words in ("In taking turns", "The schedule of the first trial", "Each ER"))
