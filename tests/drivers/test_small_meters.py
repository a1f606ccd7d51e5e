"""The ADS1115's refusals, the profiler's firmwares, and the files that grant access to meters."""

import re
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from testbed import DeviceError
from testbed.devices.meters.profiler import Profiler, ProfilerSettings
from testbed.sim.emulated.serial_meters import EmulatedProfiler
from tests.drivers.emulation import HZ, emulated_meter

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("state", "advice"),
    [("held_by_kernel", 'ti-ads1015.*meter = "iio"'), ("denied", "group that owns /dev/i2c-1.*i2c")],
)
def test_d5_a_refused_ads1115_names_the_cause(state, advice):
    with emulated_meter("ads1115", lambda: 1.0) as (meter, device):
        setattr(device, state, True)
        with pytest.raises(DeviceError, match=advice) as failure:
            meter.open()
    assert "wiring" not in str(failure.value)


def test_d5_an_absent_chip_still_blames_the_wiring():
    with emulated_meter("ads1115", lambda: 1.0) as (meter, device):
        device.close()
        with pytest.raises(DeviceError, match="wiring"):
            meter.open()


@contextmanager
def profiler(source, baud, period_s, **keys):
    with (
        closing(EmulatedProfiler(ProfilerSettings(), HZ, source, baud, period_s)) as device,
        closing(Profiler(ProfilerSettings(**keys, **device.keys), HZ)) as meter,
    ):
        yield meter


def test_a_profiler_as_firmware_1_4_ships_works_with_the_default_keys():
    watts = [1e-6]
    with profiler(lambda: watts[0], 460_800, 0.2) as meter:
        meter.open()
        watts[0] = 5e-6
        assert meter.sample().value == pytest.approx(5e-6)


def test_a_profiler_at_an_unknown_rate_names_baud(monkeypatch):
    monkeypatch.setattr("testbed.devices.meters.profiler._LISTEN_S", 0.1)
    with (
        profiler(lambda: 1e-6, 57_600, 0.004, timeout_s=1) as meter,
        pytest.raises(DeviceError, match="at 115200 and 460800 baud"),
    ):
        meter.open()


@pytest.mark.slow
def test_a_timeout_too_short_for_two_frames_is_named():
    with (
        profiler(lambda: 1e-6, 115_200, 1.0, timeout_s=1.45) as meter,
        pytest.raises(DeviceError, match="timeout_s must be"),
    ):
        meter.open()


def test_the_er_is_in_every_group_of_the_udev_rules_and_the_install_makes_them():
    rules = (ROOT / "tools/systemd/60-testbed.rules").read_text()
    unit = (ROOT / "tools/systemd/testbed-er.service").read_text()
    groups = set(re.search("^SupplementaryGroups=(.*)", unit, re.M)[1].split())
    made = re.search("for group in (.*?); do sudo groupadd", (ROOT / "docs/guides/deploy.md").read_text())
    assert re.search('"i2c-dev".*GROUP="(.*)"', rules)[1] == "i2c"
    assert set(re.findall('GROUP="(.*?)"', rules)) <= groups <= set(made[1].split())
