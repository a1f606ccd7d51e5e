"""Rectennas and channel files that an experiment sets or sweeps."""

import pytest

import testbed
from testbed.campaign.plan import Plan
from testbed.config import load_config
from testbed.results.reader import Reader
from testbed.sim.world import scene_files
from tests.helpers import succeeded

ONE_ET = {"protocol": "optimal", "trials": 1, "ets": 1}


def write_rectenna(path, loss_db):
    path.write_text(f"rf_dbm,dc_dbm\n-60,{-60 - loss_db}\n20,{20 - loss_db}\n")


def write_channel(path, ets, gain_db=-30):
    path.write_text("trial,et,gain_db,phase_deg\n" + "".join(f"1,{et},{gain_db},{40 * et}\n" for et in ets))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_rectenna(tmp_path / "good.csv", 10)
    write_rectenna(tmp_path / "poor.csv", 20)
    write_channel(tmp_path / "two.csv", [1, 2])
    write_channel(tmp_path / "three.csv", [2, 7, 9], -40)


def column(results, key, measure="power_w"):
    return {trial[key]: trial[measure] for trial in results.trials()}


def rosters(config):
    return [point.roster for point in load_config(config).points]


def test_each_point_harvests_through_its_own_rectenna():
    study = {
        "mock": {"channel_file": "two.csv"},
        "experiment": [ONE_ET | {"rectenna_file": ["good.csv", "./poor.csv"]}],
    }
    results = testbed.simulate(study)
    assert column(results, "rectenna_file") == pytest.approx({"good.csv": 1e-4, "./poor.csv": 1e-5})
    assert Reader(results.folder).shown_kind == "dc"


@pytest.mark.parametrize("mock", [{}, {"channel": "free-space"}, {"layout": "ring"}, {"channel_file": "two.csv"}])
def test_a_points_channel_file_replaces_the_channel_of_mock(mock):
    study = {
        "mock": mock,
        "experiment": [{"protocol": "optimal", "ets": [[2]], "channel_file": ["two.csv", "three.csv"]}],
    }
    assert column(testbed.simulate(study), "channel_file") == pytest.approx({"two.csv": 1e-3, "three.csv": 1e-4})


def test_paths_are_relative_to_the_config(tmp_path):
    (tmp_path / "study").mkdir()
    (tmp_path / "study" / "a.toml").write_text('[[experiment]]\ntrials = 1\nchannel_file = "../two.csv"\n')
    assert list(column(testbed.simulate("study/a.toml"), "channel_file")) == ["../two.csv"]


def test_a_point_has_the_ets_of_its_file_unless_the_bench_names_them():
    swept = {"channel_file": ["two.csv", "three.csv"]}
    assert rosters({"experiment": [swept, {}]}) == [(1, 2), (2, 7, 9), (1, 2, 7, 9)]
    assert rosters({"experiment": [swept | {"ets": 2}]}) == [(1, 2), (2, 7)]
    with pytest.raises(testbed.InputError, match=r"three\.csv: no rows for ET 1"):
        Plan(load_config({"mock": {"ets": 2}, "experiment": [swept]}))


def test_a_command_that_skips_the_experiments_knows_their_ets_and_forgives_their_files():
    assert list(load_config({"experiment": [{"channel_file": "three.csv"}]}, lenient=True).ets) == [2, 7, 9]
    assert len(load_config({"experiment": [{"channel_file": "lost.csv"}]}, lenient=True).ets) == 5


def test_points_with_and_without_a_rectenna_are_refused():
    study = {"experiment": [{"name": "dc", "rectenna_file": "good.csv"}, {"name": "rf"}]}
    with pytest.raises(testbed.InputError, match=r"'dc' has a rectenna_file and 'rf' has none.*true_rf_w"):
        testbed.simulate(study)
    assert Plan(load_config(study | {"mock": {"rectenna_file": "poor.csv"}})).has_rectenna


@pytest.mark.parametrize("key", ["rectenna_file", "channel_file"])
@pytest.mark.parametrize(
    ("bad", "said"),
    [("lost.csv", "lost.csv"), ("", "is empty|directory|folder"), (3, "text in quotes"), ("a\0", "name of a file")],
)
@pytest.mark.parametrize("mock", [{}, {"ets": 2}])
def test_a_bad_file_is_refused_before_anything_runs(tmp_path, key, bad, said, mock):
    good = "good.csv" if key == "rectenna_file" else "two.csv"
    with pytest.raises(testbed.InputError, match=said):
        testbed.simulate({"mock": mock, "experiment": [{key: [good, bad]}]}, out="out")
    assert not (tmp_path / "out").exists()


def test_a_file_is_not_read_again_for_each_point(monkeypatch):
    read = []

    def counting(reader):
        return lambda path, *rest: read.append(path.name) or reader(path, *rest)

    monkeypatch.setattr(scene_files, "read_channels_by_er", counting(scene_files.read_channels_by_er))
    monkeypatch.setattr(scene_files, "read_rectenna", counting(scene_files.read_rectenna))
    keys = {"rectenna_file": ["good.csv", "poor.csv"], "channel_file": "two.csv", "seed": [1, 2], "trials": 2}
    testbed.simulate({"experiment": [keys]})
    assert sorted(read) == ["good.csv", "poor.csv", "two.csv"]


@pytest.mark.parametrize("changed", ["poor.csv", "two.csv"])
def test_resuming_notices_a_changed_file(tmp_path, changed):
    keys = {"rectenna_file": ["good.csv", "poor.csv"], "channel_file": "two.csv"}
    testbed.simulate({"experiment": [keys | {"trials": 1}]}, out="out")
    assert len(list(testbed.simulate({"experiment": [keys | {"trials": 2}]}, out="out", resume=True).trials())) == 4
    if changed == "poor.csv":
        write_rectenna(tmp_path / changed, 21)
    else:
        write_channel(tmp_path / changed, [1, 2], -31)
    with pytest.raises(testbed.InputError, match=f"has changed in the .*_file '{changed}'"):
        testbed.simulate({"experiment": [keys | {"trials": 3}]}, out="out", resume=True)


def test_on_hardware_one_file_has_no_effect_and_a_sweep_is_refused():
    bench = {"et": [{"id": 1}]}
    plan = Plan(load_config(bench | {"experiment": [{"rectenna_file": "lost.csv"}, {}]}, "hardware"))
    assert "rectenna_file" not in plan.parameters(plan.config.points[0])
    with pytest.raises(testbed.InputError, match="sweeps channel_file"):
        Plan(load_config(bench | {"experiment": [{"channel_file": ["two.csv", "three.csv"]}]}, "hardware"))


@pytest.mark.parametrize("mode", ["mock", "emulated"])
def test_the_bus_sweeps_files_as_the_simulator_does(lab, mode, request):
    if mode == "emulated":
        request.getfixturevalue("libiio")
    keys = {"rectenna_file": ["good.csv", "poor.csv"], "channel_file": ["two.csv", "three.csv"]}
    study = {"bus": {"address": f"tcp://127.0.0.1:{lab.port}"}, "experiment": [ONE_ET | keys]}
    results = testbed.run_campaign(study, mode=mode, out=lab.out)
    assert Reader(lab.out).shown_kind == "dc"
    powers_w = sorted(trial["power_w"] for trial in results.trials())
    assert powers_w == pytest.approx([1e-6, 1e-5, 1e-5, 1e-4], rel=0.15)  # an emulated radio is not perfect


def test_one_study_sweeps_both_measured_rectennas(lab, shared_data):
    rectennas = [str(path) for path in sorted(shared_data.glob("rectenna-*.csv"))]
    lab.write_config(experiment=[{"trials": 2, "rectenna_file": rectennas, "tx_power_dbm": [20, 40]}])
    succeeded(lab.run("simulate", "--out", lab.out))
    assert len({trial["power_w"] for trial in testbed.load_results(lab.out).trials()}) == 8
