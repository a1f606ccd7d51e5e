"""The Pluto driver's particulars, and the faults by which the emulator catches a wrong driver."""

import cmath
import threading
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

import testbed.devices.libiio
from testbed import DeviceError
from testbed.devices.radios.pluto import Pluto, PlutoSettings
from testbed.sim.air import FIELDS_IN_ROW, Air
from testbed.sim.emulated import pluto_layout as at
from testbed.sim.emulated.iiod import IiodServer
from testbed.sim.emulated.pluto import EmulatedPluto
from tests.drivers.emulation import HZ, antenna


@pytest.fixture
def rig(libiio):
    air = Air()
    device = EmulatedPluto(HZ, antenna(air))
    with closing(IiodServer(device)) as server, closing(Pluto(PlutoSettings(server.uri, timeout_s=0.5), HZ)) as radio:
        yield SimpleNamespace(air=air, device=device, server=server, radio=radio)


@pytest.fixture
def careless(rig, libiio):
    import adi

    sdr = adi.Pluto(uri_ctx=libiio.Context(rig.server.uri))
    yield sdr
    sdr.tx_destroy_buffer()


def transmit(rig):
    rig.radio.open()
    rig.radio.set_gain(-20)
    rig.radio.emit(1.0)


def offset_hz(air):
    return np.frombuffer(air.memory)[FIELDS_IN_ROW + 3]


def test_a_step_is_two_writes_on_the_common_frequency(rig):
    transmit(rig)
    before = rig.device.writes
    rig.radio.emit(2.0)
    assert rig.device.writes - before == 2
    assert offset_hz(rig.air) == 0


def test_a_tone_that_was_left_on_is_silenced_and_exit_leaves_the_radio_usable(rig, careless):
    careless.dds_single_tone(100_000, 0.9)
    assert rig.air.power(1) > 1
    rig.radio.open()
    assert rig.air.power(1) < 1e-9
    rig.radio.close()
    restored = [float(rig.device.values[key]) for key in (at.SCALE_I, at.SCALE_Q, at.I_INTO_Q, at.Q_INTO_I)]
    assert (restored, rig.device.values[at.TX_POWERDOWN], rig.air.power(1)) == ([1, 1, 0, 0], "1", 0)


def test_after_a_hang_the_connection_is_never_used_again(rig, monkeypatch):
    transmit(rig)
    thawed, write = threading.Event(), rig.device.write
    monkeypatch.setattr(rig.device, "write", lambda *args: thawed.wait(20) and write(*args))
    with pytest.raises(DeviceError, match=r"Pluto ip:127.0.0.1:\d+: it (hangs|does not answer)"):
        rig.radio.emit(2.0)
    thawed.set()
    with pytest.raises(DeviceError, match="opened again"):
        rig.radio.emit(2.0)
    rig.radio.close()
    assert rig.air.power(1) == 0
    transmit(rig)
    assert rig.air.power(1) > 0.9


def test_an_unplugged_radio_is_a_named_error(rig):
    transmit(rig)
    rig.server.close()
    with pytest.raises(DeviceError, match=rig.server.uri):
        rig.radio.emit(2.0)
    with pytest.raises(DeviceError, match="nothing listens"):
        rig.radio.close()


def test_a_retuned_radio_is_not_turned_up(rig, careless):
    rig.radio.open()
    careless.tx_lo = 2_400_000_000
    with pytest.raises(DeviceError, match="retuned"):
        rig.radio.set_gain(-20)


def test_the_wrong_serial_number_is_left_untouched(rig):
    with pytest.raises(DeviceError, match="emulated0001, not 1044"):
        Pluto(PlutoSettings(rig.server.uri, serial="1044"), HZ).open()
    assert rig.device.writes == 0


def test_choice_by_serial_number_reads_sysfs(tmp_path, monkeypatch):
    files = {
        "serial": "10AB",
        "busnum": "3",
        "devnum": "17",
        "3-1:1.5/interface": "IIO",
        "3-1:1.5/bInterfaceNumber": "05",
    }
    for name, text in files.items():
        (tmp_path / "3-1" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "3-1" / name).write_text(text + "\n")
    monkeypatch.setattr(testbed.devices.libiio, "USB_DEVICES", tmp_path)
    assert testbed.devices.libiio.usb_uri("10ab") == "usb:3.17.5"
    with pytest.raises(DeviceError, match="serial number"):
        testbed.devices.libiio.usb_uri("ffff")


def test_emulator_restarts_the_dds_on_every_write(rig, careless):
    careless.dds_single_tone(100_000, 0.9)
    before = rig.air.carrier(1)
    careless.dds_phases = careless.dds_phases
    assert abs(cmath.phase(rig.air.carrier(1) / before)) > 0.01


def test_emulator_loses_the_phase_on_a_retune(rig, careless):
    transmit(rig)
    before = rig.air.carrier(1)
    careless.tx_lo = HZ
    assert abs(cmath.phase(rig.air.carrier(1) / before)) > 0.01


@pytest.mark.parametrize("gain_db", [1, -90, -10.1])
def test_emulator_refuses_a_bad_gain(careless, gain_db):
    with pytest.raises(OSError, match="Invalid argument"):
        careless.tx_hardwaregain_chan0 = gain_db


def test_emulator_is_off_frequency_with_its_factory_xo_correction(rig, careless):
    careless.tx_lo = HZ
    careless.tx_cyclic_buffer = True
    careless.tx(np.full(64, 30_000 + 0j))
    assert abs(offset_hz(rig.air)) > 1000


def test_emulators_dds_takes_over_when_the_buffer_closes(rig, careless):
    careless.dds_single_tone(100_000, 0.9)
    careless.tx_cyclic_buffer = True
    careless.tx(np.zeros(64, complex))
    assert 0 < rig.air.power(1) < 1e-3  # LO leakage
    careless.tx_destroy_buffer()
    assert rig.air.power(1) > 1
