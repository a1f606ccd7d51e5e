"""The way from a sample to a power."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from testbed import DeviceError, Sample
from testbed.devices.meters.reading import to_dbm
from testbed.devices.meters.scale import ScaleSettings, make_scale

VOLTMETER = SimpleNamespace(unit="V", frequency_hz=915_000_000)


def read(volts, **keys):
    return make_scale(ScaleSettings(**keys), VOLTMETER).read(Sample(volts))


@pytest.mark.parametrize(
    ("keys", "volts", "dbm"),
    [
        ({"detector": "ad8318"}, 1.0, -20),
        ({"detector": "ad8317"}, 1.1, -35),
        ({"detector": "adl5513"}, 1.05, -38),
        ({"detector": "ad8318", "intercept_dbm": 22}, 1.0, -18),
        ({"slope_mv_per_db": 20, "intercept_dbm": -90}, 1.0, -40),
        ({"load_ohm": 1000}, 1.0, 0),
    ],
)
def test_volts_become_power_by_the_detectors_law_or_the_load(keys, volts, dbm):
    reading = read(volts, **keys)
    assert (to_dbm(reading.power_w), reading.raw, reading.flags) == (pytest.approx(dbm), volts, 0)


def test_a_reading_out_of_range_is_flagged_and_nan_is_an_error():
    assert read(0.4, detector="ad8318").saturated
    assert read(2.1, detector="ad8318").below_floor
    assert read(1.0, detector="ad8318", floor_dbm=-10).below_floor
    with pytest.raises(DeviceError, match="nan"):
        read(math.nan)


def test_the_ad8317_reads_0_dbm_at_0_33_volts():
    assert to_dbm(read(0.33, detector="ad8317").power_w) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("sample", "shown"),
    [
        (None, "returned None, not a Sample"),
        (1.5, "returned 1.5, not a Sample"),
        (Sample("1.5"), "'1.5', not one real number"),
        (Sample(None), "None"),
        (Sample(True), "True"),
        (Sample(np.complex64(1j)), "1j"),
        (Sample(np.ones(2)), "array"),
        (Sample(np.ma.masked), "masked"),
        (Sample(10**5000), "huge int"),
        (Sample(1e200), r"1e\+200"),
        (Sample(-9.9e37), r"-9.9e\+37"),
        (Sample(1.0, saturated="False"), "saturated = 'False'"),
        (Sample(1.0, below_floor=np.ones(2)), "below_floor = array"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_senseless_sample_is_an_error_that_shows_it(sample, shown):
    with pytest.raises(DeviceError, match=shown):
        make_scale(ScaleSettings(load_ohm=50), VOLTMETER).read(sample)


@pytest.mark.parametrize("value", [2, np.float64(2), np.float32(2), np.int16(2)])
@pytest.mark.parametrize("flag", [np.True_, 0x80, np.uint8(2)])
def test_numbers_and_flags_of_other_types_become_plain_floats_and_ints(value, flag):
    reading = make_scale(ScaleSettings(load_ohm=4), VOLTMETER).read(Sample(value, saturated=flag))
    fields = [reading.level, reading.power_w, reading.raw, reading.flags]
    assert (fields, list(map(type, fields))) == ([1, 1, 2, 1], [float, float, float, int])


def test_an_uncalibrated_level_rises_with_power_and_claims_no_watts():
    assert read(1.0).level < read(1.1).level
    assert read(1.0, detector="falling").level > read(1.1, detector="falling").level
    assert read(1.0).power_w is None
