"""The ADS1115's registers and refusals."""

from types import SimpleNamespace

import pytest

from testbed import DeviceError, Sample
from testbed.devices.meters import METERS
from tests.devices.emulation import emulated_meter


def test_the_ads1115_is_sent_its_settings_and_its_answer_becomes_volts():
    written = []
    meter = METERS["ads1115"](METERS["ads1115"].Settings(address=0x49, channel=2, range_v=2.048, rate_sps=860), 0)
    meter.open_bus = lambda: SimpleNamespace(
        write_i2c_block_data=lambda *args: written.append(args),
        read_i2c_block_data=lambda _address, register, _length: [0xE5, 0xE3] if register else [0xC0, 0x00],
    )
    meter.open()
    assert meter.sample() == Sample(-1.024)
    assert written == [(0x49, 1, [0b1110_0101, 0b1110_0011])]


@pytest.mark.parametrize(
    ("state", "advice"),
    [("held_by_kernel", 'ti-ads1015.*meter = "iio"'), ("denied", "group that owns /dev/i2c-1.*i2c")],
)
def test_a_refused_ads1115_names_the_cause(state, advice):
    with emulated_meter("ads1115", lambda: 1.0) as (meter, device):
        setattr(device, state, True)
        with pytest.raises(DeviceError, match=advice) as failure:
            meter.open()
    assert "wiring" not in str(failure.value)


def test_an_absent_chip_still_blames_the_wiring():
    with emulated_meter("ads1115", lambda: 1.0) as (meter, device):
        device.close()
        with pytest.raises(DeviceError, match="wiring"):
            meter.open()
