"""A divider between the source and a meter that reads volts."""

import pytest

from testbed import InputError, Sample
from testbed.campaign.plan import Plan
from testbed.campaign.resume import changed_parts
from testbed.config import load_config
from testbed.devices.meters.reading import to_dbm
from testbed.modes import backend_for
from testbed.results.scales import StoredScale
from testbed.results.upgrades import first_release_scale
from tests.devices.emulation import emulated_meter
from tests.helpers import succeeded
from tests.support.lab import read_csv


def config_with(**er):
    return load_config({"er": {"meter": "serial"} | er, "experiment": [{}]}, "emulated")


def scale_with(**er):
    return backend_for(config_with(**er)).scale


@pytest.mark.parametrize(("keys", "dbm"), [({"load_ohm": 1000}, 0), ({"detector": "ad8318"}, -20)])
def test_the_law_and_the_stored_raw_are_of_the_volts_at_the_source(keys, dbm):
    reading = scale_with(divider=2, **keys).read(Sample(0.5))
    assert to_dbm(reading.power_w) == pytest.approx(dbm)
    assert reading.raw == 1.0
    assert not reading.flags


def test_a_table_holds_the_volts_at_the_source(tmp_path):
    table = tmp_path / "table.csv"
    table.write_text("volts,rf_dbm\n1,-30\n2,-20\n3,-10\n")
    reading = scale_with(divider=4, calibration_file=str(table)).read(Sample(0.5))
    assert to_dbm(reading.power_w) == pytest.approx(-20)


def test_an_overload_code_is_known_behind_an_amplifier():
    assert scale_with(divider=0.1).read(Sample(1e9)).saturated


@pytest.mark.parametrize(("meter", "keys"), [("serial", {}), ("ads1115", {}), ("scpi", {"unit": "V"})])
def test_an_emulated_meter_sits_behind_the_divider(meter, keys):
    scale = scale_with(meter=meter, divider=3, load_ohm=1000, **keys)
    with emulated_meter(meter, lambda: scale.to_raw(0.081), **keys) as (driver, _):
        driver.open()
        sample = driver.sample()
    assert sample.value == pytest.approx(3.0, rel=1e-3)
    assert scale.read(sample).power_w == pytest.approx(0.081, rel=1e-3)


def test_a_divider_is_refused_on_a_meter_of_power():
    with pytest.raises(InputError, match="divider is for a meter that reads volts"):
        config_with(meter="profiler", divider=2)


@pytest.mark.parametrize(("keys", "changed"), [({}, []), ({"divider": 1}, []), ({"divider": 2}, ["[er]"])])
def test_a_plan_from_before_the_key_resumes_unless_a_divider_is_added(keys, changed):
    stored = Plan(config_with()).fixed_settings()
    del stored["[er]"][1]["divider"]
    assert changed_parts(stored, Plan(config_with(**keys)).fixed_settings()) == changed


@pytest.mark.parametrize(
    "stored",
    [
        StoredScale("rf", "V", {"meter": "serial"}),
        first_release_scale({"power_kind": "rf", "raw_unit": "V"}, {"meter": "serial"}),
    ],
)
@pytest.mark.parametrize(
    ("keys", "changes"), [({}, ""), ({"divider": 1}, ""), ({"divider": 2}, "divider was not set and is now 2.0")]
)
def test_a_scale_from_before_the_key_is_the_same_unless_a_divider_is_added(stored, keys, changes):
    now = StoredScale("rf", "V", backend_for(config_with(**keys)).scale_keys())
    assert "; ".join(stored.changes(now)) == changes


def test_a_detector_that_mock_fits_sits_behind_the_divider(lab, libiio):
    er = {"meter": "serial", "detector": "ad8318", "divider": 2}
    mock = {"ets": 2, "detector": "ad8318"}
    lab.write_config(bench={"mode": "emulated"}, er=er, mock=mock, experiment=[{"trials": 1}])
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    (trial,) = read_csv(lab.out / "trials.csv")
    assert 0.5 < float(trial["raw"]) < 1.5
