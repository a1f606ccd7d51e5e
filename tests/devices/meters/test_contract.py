"""What every meter driver must do. With --real-devices CONFIG, also that config's meter."""

import math
import threading
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from testbed import DeviceError
from testbed.config import load_config
from testbed.devices.meters import METERS
from tests.devices.emulation import emulated_meter

# Two values in each driver's unit, and one beyond its range.
VALUES = {
    "ads1115": (0.5, 1.5, 9.0),
    "iio": (0.5, 1.5, 9.0),
    "serial": (0.5, 1.5, 9.0),
    "profiler": (1e-6, 5e-5, 1.0),
    "pluto": (-30.0, -12.0, 6.0),
    "scpi": (-40.0, -10.0, 9.9e37),
    "soapy": (-18.0, -12.0, 6.0),
}


@pytest.fixture(params=METERS.built_in)
def rig(request):
    name = request.param
    if name in ("iio", "pluto"):
        request.getfixturevalue("libiio")
    if name == "soapy":
        request.getfixturevalue("soapy")
    rig = SimpleNamespace(name=name, value=VALUES[name][0], running=threading.Event())
    rig.running.set()

    def source():
        rig.running.wait(20)
        return rig.value

    with emulated_meter(name, source, timeout_s=0.7) as (rig.meter, rig.device):
        yield rig
        rig.running.set()


def go_through_its_life(meter):
    meter.close()
    for _ in range(2):
        with closing(meter):
            assert meter.open()
            assert all(math.isfinite(meter.sample().value) for _ in range(5))
    meter.close()


def test_a_meter_samples_and_can_be_closed_and_reopened(rig):
    go_through_its_life(rig.meter)


def test_the_life_cycle_of_a_real_meter_gives_finite_samples(request):
    """The manual selects this test with `-k life_cycle_of`."""
    if not (path := request.config.getoption("--real-devices")):
        pytest.skip("needs --real-devices CONFIG")
    config = load_config(path, "hardware")
    go_through_its_life(METERS[config.er.section.meter](config.er.driver, config.bench.frequency_hz))


def test_every_sample_is_fresh(rig):
    rig.meter.open()
    for value in VALUES[rig.name][:2] * 4:
        rig.value = value
        sample = rig.meter.sample()
        assert (sample.value, sample.saturated) == (pytest.approx(rig.value, rel=0.002), False)


def test_beyond_its_range_is_flagged(rig):
    rig.meter.open()
    rig.value = VALUES[rig.name][2]
    assert rig.meter.sample().saturated


def test_unplugged_is_a_named_error(rig):
    name = rig.meter.open().partition(", emulated")[0]
    rig.device.close()
    with pytest.raises(DeviceError, match=name):
        rig.meter.sample()


@pytest.mark.slow
def test_hung_is_a_named_error_and_reopening_gives_no_stale_value(rig):
    name = rig.meter.open().partition(", emulated")[0]
    if rig.name == "ads1115":
        rig.device._ready_at = math.inf
    elif rig.name == "soapy":
        rig.device.stalled_until = time.monotonic() + 3600
    else:
        rig.running.clear()
    with pytest.raises(DeviceError, match=name):
        rig.meter.sample()
    rig.running.set()
    rig.device._ready_at = 0
    rig.device.stalled_until = 0
    rig.meter.close()
    rig.meter.open()
    rig.value = VALUES[rig.name][1]
    assert rig.meter.sample().value == pytest.approx(rig.value, rel=0.002)
