"""The Pluto as a meter."""

from contextlib import closing

import pytest

from testbed import DeviceError
from testbed.devices.meters.pluto import PlutoReceiver, ReceiverSettings
from testbed.sim.emulated import pluto_layout as at
from tests.devices.emulation import HZ, emulated_meter
from tests.support.lab import wait_until

LEVEL = pytest.approx(-20, abs=0.05)


@pytest.fixture
def rig(libiio):
    with emulated_meter("pluto", lambda: -20.0, serial="1044") as (meter, server):
        assert server.usb
        yield meter, server.context


@pytest.mark.parametrize(
    "leftover",
    [
        {at.RX_CORE_RATE: "3840000"},
        {at.RX_CORE_RATE: "30720000", at.BOTH_FIRS: "1"},
        {at.RX_CORE_RATE: "30720000", at.TX_FIR: "0", at.RX_FIR: "1"},
        {at.RX_PORT: "B_BALANCED", at.RX_POWERDOWN: "1"},
        {at.ENSM: "sleep"},
    ],
)
def test_it_reads_true_whatever_was_left_and_never_transmits(rig, leftover):
    meter, device = rig
    for key, value in leftover.items():
        device.write(key, value)
    device.bursts_hz.clear()
    meter.open()
    assert (meter.sample().value, device.bursts, device.values[at.TX_POWERDOWN]) == (LEVEL, 0, "1")


def test_emulator_bursts_on_a_new_rate_in_plain_manual_mode(rig):
    _, device = rig
    device.write(at.CALIB_MODE, "manual")
    device.write(at.TX_LO, str(HZ))
    assert device.bursts == 0
    device.write(at.RX_RATE, "7680000")
    assert device.bursts == 1


def test_a_changed_gain_fails_the_very_next_sample_and_reopening_mends_it(rig):
    meter, device = rig
    meter.open()
    meter.sample()
    device.write(at.RX_GAIN, "11")
    with pytest.raises(DeviceError, match=r"hardwaregain is 11\.0+, but we set 10"):
        meter.sample()
    meter.open()
    assert meter.sample().value == LEVEL


def test_other_changes_fail_within_a_second_and_go_on_failing(rig):
    meter, device = rig
    meter.open()
    meter.sample()
    changes = {at.RX_GAIN_MODE: "slow_attack", at.RX_LO: str(HZ), at.RX_CORE_RATE: "960000", at.RX_FIR: "1"}
    for key, value in changes.items():
        device.write(key, value)

    def failure():
        try:
            meter.sample()
        except DeviceError as error:
            return str(error)

    message = wait_until(failure, "a sample to fail", 1.0)
    assert all(f"{key[2]} {key[3]} is " in message for key in changes)
    assert failure() == message


def test_a_frequency_out_of_range_is_named(rig):
    settings = ReceiverSettings(uri=rig[0].settings.uri)
    message = r"altvoltage0 frequency = 309400000 .*frequency_hz.*325 to 3800 MHz"
    with closing(PlutoReceiver(settings, 310_000_000)) as meter, pytest.raises(DeviceError, match=message) as kept:
        meter.open()
    assert rig[0].open(), kept


def test_a_gain_that_does_not_take_is_named(rig, monkeypatch):
    meter, device = rig
    write = device.write
    monkeypatch.setattr(device, "write", lambda key, value: key == at.RX_GAIN or write(key, value))
    with pytest.raises(DeviceError, match=r"hardwaregain = 10 \(it reads back 71.*rx_gain_db in \[er\]"):
        meter.open()
