"""The limits that protect a bench bind every campaign on one, and no simulation."""

import pytest
import tomli_w

import testbed
from testbed.campaign.plan import Plan
from testbed.config import load_config
from tests.helpers import CHECKOUT, failed, succeeded

PLACED = {"et": [{"id": 1, "position_m": [0, 0, 2]}], "mock": {"channel": "free-space"}}
GANTRY = {"port": "/nowhere", "origin_m": [0, 0, 0]}
SQUARE = {"x_m": [0, 1], "y_m": [0, 1]}
WIDE = {"band_hz": [1e6, 1e11]}
TABLE = str(CHECKOUT / "tests" / "data" / "calibration-three-bands.csv")
CALIBRATED = {"meter": "serial", "calibration_file": TABLE}
ONE_DEVICE = {"radio": "soapy", "args": "driver=nothing,serial=1"}

# What a refusal says, the tables that earn it, and the experiment's keys.
BEYOND_THE_BENCH = [
    ("allow only 915 MHz", {}, {"frequency_hz": [868e6, 2.4e9]}),
    ("band_hz must be", {"bench": {"band_hz": [1e9, 2e9]}}, {}),
    ("caps it at -20 dB", {}, {"gain_db": [-20, -10]}),
    ("above max_gain_db", {"et": [{"id": 1, "gain_db": -5, "max_gain_db": -10}]}, {}),
    ("radio's least", {}, {"gain_db": -120}),
    ("ET 1 takes -89.75 to 0", {"et": [{"id": 1, "gain_db": -120}]}, {}),
    ("multiple of 0.25", {}, {"gain_db": [-20.1, -20]}),
    ("frequency_hz = 28000000000 is not valid", {"bench": {"frequency_hz": 28e9}}, {}),
    ("own config and radio allow", {"bench": WIDE}, {"frequency_hz": 28e9}),
    ("none near the carrier", {"bench": WIDE, "er": CALIBRATED}, {"frequency_hz": 100e6}),
    ("none near the carrier", {"bench": {"frequency_hz": 100e6}, "er": CALIBRATED}, {}),
    ("not loopback", {"bus": {"address": "tcp://0.0.0.0:5555"}}, {}),
    ("needs its limits", {"positioner": GANTRY}, {}),
    ("outside the positioner's", PLACED | {"positioner": GANTRY | {"limits": SQUARE}}, {"position_m": [5, 5, 0]}),
    ("not at the height", PLACED | {"positioner": GANTRY | {"limits": SQUARE}}, {"position_m": [1, 1, 1]}),
    ("both on the device", {"et": [{"id": 1} | ONE_DEVICE, {"id": 2, "channel": 1} | ONE_DEVICE]}, {}),
    ("would not hear", {"et": [{"id": 1, "carrier": "offset-tone"}], "er": {"meter": "soapy"}}, {}),
]
each_limit = pytest.mark.parametrize(("refusal", "tables", "keys"), BEYOND_THE_BENCH)


@each_limit
def test_a_simulation_goes_beyond_the_bench(tmp_path, refusal, tables, keys):
    results = testbed.simulate(tables | {"experiment": [{"trials": 1} | keys]}, out=tmp_path)
    assert all(trial["efficiency"] > 0.9 for trial in results.trials())


@each_limit
@pytest.mark.parametrize("mode", ["mock", "emulated", "hardware"])
def test_a_plan_for_a_bench_keeps_within_it(mode, refusal, tables, keys):
    config = {"et": [{"id": 1}]} | tables | {"experiment": [keys]}
    with pytest.raises(testbed.InputError, match=refusal):
        Plan(load_config(config, mode))


def test_a_gain_between_the_radios_steps_is_simulated_as_it_is(tmp_path):
    study = {"experiment": [{"protocol": "optimal", "trials": 1, "gain_db": [-20, -20.1, -120]}]}
    power_w = {trial["gain_db"]: trial["power_w"] for trial in testbed.simulate(study, out=tmp_path).trials()}
    assert power_w[-20.1] / power_w[-20] == pytest.approx(10**-0.01)
    assert power_w[-120] / power_w[-20] == pytest.approx(1e-10)


def test_the_command_simulates_what_a_dry_run_and_a_campaign_refuse(lab):
    lab.config.write_text(tomli_w.dumps({"experiment": [{"trials": 1, "frequency_hz": [868e6, 2.4e9]}]}))
    succeeded(lab.run("simulate"))
    assert "band_hz" in failed(lab.run("run-campaign", "--dry-run"), 2)
    with pytest.raises(testbed.InputError, match="band_hz"):
        testbed.run_campaign(lab.config)
