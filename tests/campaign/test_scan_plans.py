"""Plans with places or scans that cannot be carried out."""

import math

import pytest

import testbed
from testbed.campaign.plan import Plan
from testbed.config import load_config
from tests.sim.free_space import FOCUS, SCAN, room

GANTRY = {"port": "none", "origin_m": [2, 2, 0.7], "limits": {"x_m": [1, 2], "y_m": [1, 2]}}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"er": {}}, "needs position_m in .er."),
        ({"et": [{"id": 1}]}, "needs position_m in the ..et.. with id = 1"),
        ({"mock": {}}, "free-space"),
        ({"positioner": GANTRY | {"limits": {"x_m": [1, 1.9], "y_m": [1, 2]}}}, "leaves the positioner's limits"),
        ({"positioner": GANTRY | {"limits": {"x_m": [1, 2], "y_m": [1, 1.5]}}}, "outside the positioner's limits"),
        ({"positioner": {"port": "none"}}, "needs its limits"),
        ({"positioner": GANTRY, "experiment": [{"position_m": [1.5, 1.5, 1]}]}, "not at the height"),
        ({"bench": {"mode": "emulated"}}, "needs a .positioner."),
        ({"experiment": [{"scan": SCAN | {"step": 1}}]}, "nearest valid one is 'step_m'"),
        ({"experiment": [{"scan": SCAN | {"x_m": [2, 1]}}]}, "lowest, highest"),
        ({"experiment": [{"scan": SCAN | {"x_m": [1, math.nan]}}]}, "x_m"),
        ({"experiment": [{"scan": SCAN | {"step_m": 0.0001}}]}, "raise step_m"),
        ({"experiment": [{"scan": True}]}, "a table like"),
    ],
)
def test_a_plan_that_cannot_be_carried_out_is_refused(change, words):
    with pytest.raises(testbed.InputError, match=words):
        Plan(load_config(room(scan=SCAN) | change))


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("trial,et,gain_db,phase_deg,x_m,y_m\n1,1,-50,0,1,1", "needs the column z_m"),
        ("trial,et,gain_db,phase_deg,x_m,y_m,z_m\n1,1,-50,0,1,1,1\n1,2,-50,0,2,1,1", "line 3: trial 1 has two places"),
        ("trial,et,gain_db,phase_deg\n1,1,-50,0", "a channel_file with the columns"),
    ],
)
def test_a_file_that_cannot_place_the_er_is_refused(tmp_path, table, words):
    (tmp_path / "c.csv").write_text(table)
    with pytest.raises(testbed.InputError, match=words):
        Plan(load_config({"mock": {"channel_file": str(tmp_path / "c.csv")}, "experiment": [{"position_m": FOCUS}]}))
