"""Log detectors and ADCs at the ends of their ranges."""

from types import SimpleNamespace

import pytest

from testbed import Sample
from testbed.devices.meters.scale import ScaleSettings, make_scale
from tests.devices.emulation import HZ, emulated_meter

# From the data sheets: the output with no signal, and with far too much.
SWINGS = [("ad8318", 2.1, 0.5), ("ad8317", 1.7, 0.35), ("adl5513", 0.47, 2.0)]


def scale_of(**keys):
    return make_scale(ScaleSettings(**keys), SimpleNamespace(unit="V", frequency_hz=HZ))


@pytest.mark.parametrize(("detector", "dark_v", "bright_v"), SWINGS)
def test_a_detector_at_either_end_of_its_swing_is_flagged(detector, dark_v, bright_v):
    scale = scale_of(detector=detector)
    assert scale.read(Sample(dark_v)).below_floor
    assert scale.read(Sample(bright_v)).saturated


@pytest.mark.parametrize(("detector", "dark_v", "bright_v"), SWINGS)
def test_an_emulated_detector_stays_within_its_swing(detector, dark_v, bright_v):
    scale = scale_of(detector=detector)
    assert scale.to_raw(0.0) == pytest.approx(dark_v)
    assert scale.to_raw(1.0) == pytest.approx(bright_v)


@pytest.mark.parametrize("keys", [{"intercept_dbm": -95}, {"intercept_dbm": -68}, {"slope_mv_per_db": 22.5}])
def test_a_measured_law_leaves_the_flags_at_the_same_volts(keys):
    scale = scale_of(detector="adl5513", **keys)
    assert scale.read(Sample(0.47)).below_floor
    assert not scale.read(Sample(1.9)).flags
    assert scale.read(Sample(2.0)).saturated


def test_a_board_that_doubles_the_slope_doubles_the_swing():
    scale = scale_of(detector="adl5513", slope_mv_per_db=42)
    assert scale.read(Sample(0.94)).below_floor
    assert not scale.read(Sample(3.0)).flags
    assert scale.read(Sample(4.0)).saturated


@pytest.mark.parametrize("bits", [12, 16])
@pytest.mark.parametrize(("volts", "is_clipped"), [(2.04, False), (2.5, True), (-2.5, True)])
def test_an_ads1015_sold_as_an_ads1115_is_flagged_where_it_clips(bits, volts, is_clipped):
    with emulated_meter("ads1115", lambda: volts, range_v=2.048) as (meter, device):
        device.bits = bits
        meter.open()
        assert meter.sample().saturated is is_clipped
