"""A Pluto on USB, which admits one client and does not notice its death."""

import gc
import subprocess
import sys
import threading
from contextlib import closing
from types import SimpleNamespace

import pytest

from testbed import DeviceError
from testbed.devices.radios.pluto import Pluto, PlutoSettings
from testbed.sim.emulated import pluto_layout as at
from testbed.sim.emulated.iiod import IiodServer
from testbed.sim.emulated.pluto import EmulatedPluto, emulate
from testbed.sim.world.air import Air
from tests.devices.emulation import HZ, antenna
from tests.support.lab import wait_until

# With libiio alone, which starts far sooner than the driver.
TRANSMIT_AND_DIE = """
import iio, os, sys
core = iio.Context(sys.argv[1]).find_device("cf-ad9361-dds-core-lpc")
for name in ("voltage0", "voltage1"):
    core.find_channel(name, True).enabled = True
buffer = iio.Buffer(core, 64, True)
buffer.write(bytearray([0, 125, 0, 0] * 64))
buffer.push()
os._exit(0)
"""


@pytest.fixture
def rig(libiio):
    air = Air()
    device = EmulatedPluto(HZ, antenna(air))
    gc.disable()  # a context must go when the driver says, not at the next collection
    server = IiodServer(device, usb=True)
    with closing(server), closing(Pluto(PlutoSettings(server.uri, timeout_s=2), HZ)) as radio:
        yield SimpleNamespace(air=air, device=device, server=server, radio=radio)
    gc.enable()


@pytest.mark.parametrize("usb", [True, False])
def test_a_dead_clients_carrier_stays_on_only_over_usb(rig, usb):
    rig.server.usb = usb
    threads = set(threading.enumerate())
    subprocess.run([sys.executable, "-c", TRANSMIT_AND_DIE, rig.server.uri], check=True, timeout=30)
    wait_until(lambda: set(threading.enumerate()) <= threads, "the server to end its connections", 10)
    assert rig.device.peak_power > 9
    assert (rig.air.power(1) > 9) == usb
    rig.radio.force_off()
    assert rig.air.power(1) == 0
    rig.radio.open()  # its buffer is free again


def test_a_second_client_is_refused_while_the_first_lives(rig):
    other = Pluto(PlutoSettings(rig.server.uri), HZ)
    rig.radio.open()
    with pytest.raises(DeviceError, match="another program is using it"):
        other.force_off()
    rig.radio.verify()
    rig.radio.close()
    other.force_off()
    rig.radio.open()
    rig.radio.open()


@pytest.mark.slow
def test_after_a_hang_the_old_context_goes_before_the_new_one_silences(rig, monkeypatch):
    rig.radio.open()
    rig.radio.set_gain(-20)
    thawed, write = threading.Event(), rig.device.write
    monkeypatch.setattr(rig.device, "write", lambda *args: thawed.wait(20) and write(*args))
    with pytest.raises(DeviceError) as kept:
        rig.radio.emit(1.0)
    thawed.set()
    rig.radio.close()
    assert (rig.air.power(1), rig.device.number(at.TX_GAIN)) == (0, -89.75), kept


@pytest.mark.parametrize(("frequency_hz", "serial"), [(310_000_000, None), (HZ, "1044")])
def test_a_failed_open_lets_go_even_while_its_error_is_kept(rig, frequency_hz, serial):
    radio = Pluto(PlutoSettings(rig.server.uri, serial), frequency_hz)
    with closing(radio), pytest.raises(DeviceError) as kept:
        radio.open()
    assert rig.radio.open(), kept


@pytest.mark.parametrize(
    ("uri", "serial", "usb"),
    [("usb:1.2.5", None, True), (None, "1044", True), ("ip:127.0.0.1", "1044", False), (None, None, False)],
)
def test_emulated_mode_follows_the_configs_link(uri, serial, usb):
    with closing(emulate(PlutoSettings(uri, serial), HZ, antenna(Air()))) as server:
        assert (server.usb, server.keys) == (usb, {"uri": server.uri, "serial": None})
