"""Both Pluto drivers against servers that only store what is written."""

from contextlib import closing

import pytest

from testbed import DeviceError
from testbed.devices.meters.pluto import PlutoReceiver, ReceiverSettings
from testbed.devices.radios.pluto import Pluto, PlutoSettings
from testbed.sim.emulated import pluto_layout as at
from testbed.sim.emulated.iiod import IiodServer
from tests.devices.emulation import HZ
from tests.devices.storing_pluto import StoringPluto

OPTIONAL = {at.CALIB_MODE, at.LOOPBACK, at.BIST_TONE, at.CORE_REGISTER, at.TX_FIR, at.RX_FIR, at.RX_PORT}


@pytest.fixture(params=["ours", "without the optional attributes", "a real Pluto's"])
def server(request, libiio):
    xml = None
    if request.param == "a real Pluto's":
        xml = (request.getfixturevalue("shared_data") / "pluto-context.xml").read_bytes().strip()
    device = StoringPluto(xml)
    if request.param.startswith("without"):
        device.values = {key: value for key, value in device.values.items() if key not in OPTIONAL}
    with closing(IiodServer(device)) as server:
        yield server


def test_the_radio_verifies_and_sees_the_dds_by_its_switch(server):
    with closing(Pluto(PlutoSettings(server.uri), HZ)) as radio:
        radio.open()
        radio.set_gain(-20)
        radio.emit(1.0)
        radio.verify()
        assert abs(server.context.field()) == pytest.approx(1, abs=1e-5)
        server.context.write(at.dds(0, "raw"), "1")
        with pytest.raises(DeviceError, match="raw is 1, but we set 0"):
            radio.verify()
    assert server.context.field() == 0


def test_the_meter_reads_the_power_of_the_samples_that_it_is_sent(server):
    server.context.open_buffer = lambda device, cyclic: None
    server.context.pull = lambda device, size: bytes([0, 4, 0, 0, 0, 0xFC, 0, 0]) * (size // 8)
    with closing(PlutoReceiver(ReceiverSettings(uri=server.uri), HZ)) as meter:
        meter.open()
        assert meter.sample().value == pytest.approx(-6.02, abs=0.01)
