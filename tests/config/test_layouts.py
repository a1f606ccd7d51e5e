"""ETs on a line, a ring or a grid."""

import math

import pytest

import testbed
from testbed.campaign.plan import Plan
from testbed.config import load_config
from testbed.config.layouts import et_places, spread
from testbed.config.schema import MockSection
from testbed.results.reader import Reader
from testbed.trial.places import SPEED_OF_LIGHT
from tests.helpers import succeeded
from tests.support.lab import read_csv

ORACLE = {"protocol": "optimal", "trials": 1}


def corners(layout, count):
    mock = MockSection(layout=layout, layout_size_m=2, layout_centre_m=(0, 0, 0))
    return [(round(x, 9), round(y, 9)) for x, y, _ in spread(mock, range(count), None).values()]


def stored_places(folder):
    """For each point, in order."""
    config = Reader(folder).config
    return [et_places(config, parameters) for parameters in config["experiment"]]


def best_power_w(places, er, frequency_hz=915e6):
    wavelength_m = SPEED_OF_LIGHT / frequency_hz
    return sum(wavelength_m / (4 * math.pi * math.dist(place, er)) for place in places.values()) ** 2


def test_any_count_spans_the_whole_layout():
    assert corners("line", 1) == [(0, 0)]
    assert corners("line", 3) == [(-1, 0), (0, 0), (1, 0)]
    assert corners("ring", 4) == [(1, 0), (0, 1), (-1, 0), (0, -1)]
    assert corners("grid", 4) == [(-1, -1), (1, -1), (-1, 1), (1, 1)]
    assert corners("grid", 8) == [(-1, -1), (0, -1), (1, -1), (-1, 0), (1, 0), (-1, 1), (0, 1), (1, 1)]
    for count in range(1, 70):
        assert len(set(corners("grid", count))) == count


def test_a_layout_needs_no_other_key(tmp_path):
    testbed.simulate({"experiment": [ORACLE | {"layout": "line", "ets": [2, 9]}]}, out=tmp_path)
    two, nine = stored_places(tmp_path)
    assert two == {1: (-2, 0, 2), 2: (2, 0, 2)}
    assert len(nine) == 9
    assert nine[9] == (2, 0, 2)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"layout": ["line", "grid"], "ets": [[2, 5], [1, 2, 3]]},
        {"layout_size_m": [1, 3], "ets": 3},
        {"layout_centre_m": [0.5, -1, 3]},
        {"layout_centre_m": [[0, 0, 3], [1, 1, 2]], "frequency_hz": [868e6, 2.4e9]},
        {"position_m": [[0, 0, 0], [1, 0, 0.5]]},
    ],
)
def test_the_stored_places_are_those_that_made_the_channel(tmp_path, keys):
    study = {"mock": {"layout": "ring"}, "er": {"position_m": [1, 2, 0.5]}, "experiment": [ORACLE | keys]}
    trials = sorted(testbed.simulate(study, out=tmp_path).trials(), key=lambda trial: trial["point"])
    for trial, places in zip(trials, stored_places(tmp_path), strict=True):
        er = (trial["x_m"], trial["y_m"], trial["z_m"]) if "position_m" in keys else (1, 2, 0.5)
        assert trial["power_w"] == pytest.approx(best_power_w(places, er, trial.get("frequency_hz", 915e6)))


def test_a_layout_replaces_the_listed_places_and_the_channel_of_mock(tmp_path):
    study = {
        "et": [{"id": 3, "position_m": [0, 0, 1]}, {"id": 4, "position_m": [0, 1, 1]}],
        "er": {"position_m": [0, 0, 0]},
        "mock": {"channel": "free-space"},
        "experiment": [ORACLE | {"ets": 1}, ORACLE | {"layout": "line"}],
    }
    powers_w = [trial["power_w"] for trial in testbed.simulate(study, out=tmp_path).trials()]
    assert stored_places(tmp_path) == [{3: (0, 0, 1)}, {3: (-2, 0, 2), 4: (2, 0, 2)}]
    assert powers_w == pytest.approx([best_power_w(places, (0, 0, 0)) for places in stored_places(tmp_path)])


def test_results_with_no_layout_give_the_listed_places_or_none():
    earlier = {"et": [{"id": 1}, {"id": 2}], "er": {}, "mock": {"noise_db": 0}}
    assert et_places(earlier, {"ets": 2}) == {}
    hardware = {"et": [{"id": 1, "position_m": None}, {"id": 2, "position_m": [1, 2, 3]}], "er": {}}
    assert et_places(hardware, {}) == {2: (1, 2, 3)}
    replaced = earlier | {"mock": {"layout": "ring", "layout_size_m": 4, "layout_centre_m": None}}
    assert et_places(replaced, {"channel_file": "room.csv"}) == {}


def test_the_spot_narrows_with_frequency_for_a_line_and_a_ring(tmp_path):
    scan = {"x_m": [-0.3, 0.3], "y_m": [-0.03, 0.03], "step_m": 0.015}
    keys = {"layout": ["line", "ring"], "ets": 8, "frequency_hz": [915e6, 1830e6], "scan": scan, "order": "blocked"}
    testbed.simulate({"experiment": [ORACLE | keys]}, out=tmp_path)
    line_low, line_high, ring_low, ring_high = (float(row["width_x_m"]) for row in read_csv(tmp_path / "spots.csv"))
    assert line_low / line_high == pytest.approx(2, rel=0.05)
    assert ring_low / ring_high == pytest.approx(2, rel=0.05)


def test_a_receiver_moves_out_of_a_layouts_beam(tmp_path):
    keys = {"layout": "grid", "hold_slots": 100, "er_velocity_m_s": [{"x": 0}, {"x": 3}], "order": "blocked"}
    still, moving = testbed.simulate({"experiment": [ORACLE | keys]}, out=tmp_path).trials()
    assert still["hold_efficiency"] > 0.99
    assert moving["hold_efficiency"] < 0.7


@pytest.mark.parametrize(
    ("mock", "keys", "said"),
    [
        ({"layout": "ring", "channel_file": "a.csv"}, {}, "layout or channel_file, not both"),
        ({"ets": 2}, {"layout": "ring", "channel_file": "a.csv"}, "layout or channel_file, not both"),
        ({}, {"layout_size_m": [1, 2]}, "layout_size_m needs a layout"),
        ({}, {"layout": "rign"}, "nearest valid one is 'ring'"),
        ({}, {"layout": "ring", "layout_size_m": 0}, "above 0"),
        ({}, {"layout": "ring", "layout_centre_m": [0, 0]}, "a list of 3"),
        ({}, {"layout": "ring", "ets": 1001}, "at most 1000"),
        ({"ets": 4}, {"layout": "ring", "ets": 8}, "only 4 ETs"),
    ],
)
def test_a_layout_that_makes_no_sense_is_refused(mock, keys, said):
    with pytest.raises(testbed.InputError, match=said):
        load_config({"mock": mock, "experiment": [keys]})


def test_on_hardware_a_layout_sends_the_antenna_nowhere():
    config = {"et": [{"id": 1}], "mock": {"layout": "ring"}, "experiment": [{}]}
    assert next(Plan(load_config(config, "hardware")).setups()).position_m is None
    with pytest.raises(testbed.InputError, match="sweeps layout"):
        Plan(load_config(config | {"experiment": [{"layout": ["line", "ring"]}]}, "hardware"))


def test_the_bus_sweeps_layouts_as_the_simulator_does(lab):
    scan = {"x_m": [0, 0.1], "y_m": [0, 0], "step_m": 0.05}
    keys = {"layout": ["line", "ring"], "ets": [2, 3], "trials": 1, "scan": scan}
    lab.write_config(mock={"channel": "free-space"}, experiment=[keys])
    succeeded(lab.run("run-campaign", "--out", lab.out))
    assert not lab.differences_from_simulation()


def test_a_script_cannot_turn_on_an_et_that_the_layout_left_out(lab):
    with testbed.connect(lab.write_config(mock={"ets": 3, "layout": "ring"})) as bench:
        assert bench.train(layout="line", ets=2).efficiency > 0.9
        with pytest.raises(testbed.InputError, match="ET 3 has no place"):
            bench.set_phases({3: 0})
