"""The Pluto driver's particulars, and the faults by which the emulator catches a wrong driver."""

import cmath
import errno
import subprocess
import sys
import threading
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

import testbed.devices.libiio
from testbed import DeviceError
from testbed.devices.radios.pluto import Pluto, PlutoSettings
from testbed.sim.emulated import pluto_layout as at
from testbed.sim.emulated.iiod import IiodServer
from testbed.sim.emulated.pluto import EmulatedPluto
from testbed.sim.world.air import FIELDS_IN_ROW, Air
from tests.devices.emulation import HZ, antenna

FULL = (32_000 / 32_768) ** 2
LEAST = 2e-7  # a full-scale carrier at the least gain


@pytest.fixture
def rig(libiio):
    air = Air()
    device = EmulatedPluto(HZ, antenna(air))
    with closing(IiodServer(device)) as server, closing(Pluto(PlutoSettings(server.uri, timeout_s=2), HZ)) as radio:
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


NEAREST_STEP_HZ = pytest.approx(0.596, abs=0.001)  # of the synthesiser, from 915 MHz


def offset_hz(air):
    return np.frombuffer(air.memory)[FIELDS_IN_ROW + 3]


def test_a_step_is_two_writes_on_the_common_frequency(rig):
    transmit(rig)
    before = rig.device.writes
    rig.radio.emit(2.0)
    assert rig.device.writes - before == 2
    assert offset_hz(rig.air) == NEAREST_STEP_HZ


def test_a_tone_that_was_left_on_is_silenced_and_exit_leaves_the_radio_usable(rig, careless):
    careless.dds_single_tone(100_000, 0.9)
    assert rig.air.power(1) > 1
    rig.radio.open()
    assert rig.air.power(1) < 1e-9
    rig.radio.close()
    restored = [float(rig.device.values[key]) for key in (at.SCALE_I, at.SCALE_Q, at.I_INTO_Q, at.Q_INTO_I)]
    assert (restored, rig.device.values[at.TX_POWERDOWN], rig.air.power(1)) == ([1, 1, 0, 0], "1", 0)


@pytest.mark.slow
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
    with pytest.raises(DeviceError, match="frequency is 2400000000, but we set 915000000"):
        rig.radio.set_gain(-20)
    assert rig.device.number(at.TX_GAIN) == -89.75


def test_the_wrong_serial_number_is_left_untouched(rig):
    with pytest.raises(DeviceError, match="emulated0001, not 1044"):
        Pluto(PlutoSettings(rig.server.uri, serial="1044"), HZ).open()
    assert rig.device.writes == 0


def other_radio(rig, frequency_hz=HZ, **keys):
    return closing(Pluto(PlutoSettings(rig.server.uri, **keys), frequency_hz))


def fault_on(rig, monkeypatch, faulty, silently=False):
    write = rig.device.write

    def faulty_write(key, value):
        if key not in faulty:
            write(key, value)
        elif not silently:
            raise OSError(errno.EINVAL, "refused")

    monkeypatch.setattr(rig.device, "write", faulty_write)


def leave_asleep_at_full_power(rig):
    for key, value in {at.TX_GAIN: "0", at.dds(0, "scale"): "1", at.dds(2, "scale"): "1", at.ENSM: "sleep"}.items():
        rig.device.write(key, value)
    rig.device.peak_power = 0


@pytest.mark.parametrize("carrier", ["zero-if", "offset-tone"])
def test_no_step_wraps_or_overshoots_between_its_writes(rig, carrier):
    with other_radio(rig, carrier=carrier) as radio:
        radio.open()
        radio.set_gain(-20)
        rig.device.peak_power = 0
        for phase in np.random.default_rng(1).uniform(-np.pi, np.pi, 60):
            radio.emit(phase)
            assert rig.air.power(1) == pytest.approx(FULL, rel=0.01)
        assert (rig.device.wraps, rig.device.peak_power) == (0, pytest.approx(FULL, rel=0.01))


def test_emulator_overshoots_and_wraps_when_both_paths_are_at_full_scale(rig):
    transmit(rig)
    rig.radio.emit(0.0)
    rig.device.peak_power = 0
    rig.device.write(at.I_INTO_Q, "1")
    assert (rig.device.wraps, rig.device.peak_power) == (0, pytest.approx(2 * FULL, rel=0.01))
    rig.radio.close()
    with other_radio(rig, carrier="offset-tone") as radio:
        radio.open()
        radio.set_gain(-20)
        radio.emit(0.0)
        rig.device.write(at.Q_INTO_I, "1")
        assert rig.device.wraps == 1
        assert rig.air.power(1) < 0.6  # 1.4 if it had the headroom


@pytest.mark.parametrize(("frequency_hz", "xo_correction"), [(HZ, 40_000_000), (868_000_001, 40_000_159)])
def test_only_the_first_tuning_bursts_and_only_in_our_band(rig, frequency_hz, xo_correction):
    rig.device.leave_in_disorder()
    with other_radio(rig, frequency_hz, xo_correction=xo_correction) as radio:
        radio.open()
        assert rig.device.bursts_hz == [frequency_hz] * 2  # the LO and the rate
        radio.close()
        radio.open()
        radio.verify()
    assert rig.device.bursts == 2


def test_a_rate_that_reads_back_short_is_not_set_again(rig):
    with other_radio(rig, xo_correction=40_000_101) as radio:
        radio.open()
        radio.verify()
    assert (rig.device.read(at.TX_RATE), rig.device.bursts) == ("30719999", 1)


def test_an_lo_that_was_left_slightly_off_is_tuned(rig):
    rig.device.write(at.XO, "40000000")
    rig.device.write(at.TX_LO, str(HZ + 20))
    transmit(rig)
    assert offset_hz(rig.air) == NEAREST_STEP_HZ


@pytest.mark.parametrize("mode", ["manual", "manual_tx_quad"])
def test_a_radio_left_in_manual_mode_is_calibrated(rig, mode):
    rig.device.write(at.CALIB_MODE, mode)
    rig.device.write(at.TX_LO, str(HZ))
    rig.radio.open()
    assert (rig.device.calibrated_hz, rig.device.values[at.CALIB_MODE]) == (HZ, "auto")


def test_leftover_filters_and_test_modes_are_undone(rig):
    leftovers = {at.TX_FIR: "1", at.TX_CORE_RATE: "3840000", at.LOOPBACK: "2", at.BIST_TONE: "1 0 0 0"}
    for key, value in leftovers.items():
        rig.device.write(key, value)
    transmit(rig)
    assert (rig.air.power(1), rig.device.number(at.TX_CORE_RATE)) == (pytest.approx(FULL, rel=0.01), 30_720_000)


@pytest.mark.parametrize("call", ["open", "force_off"])
def test_a_sleeping_radio_is_woken_without_radiating(rig, call):
    leave_asleep_at_full_power(rig)
    getattr(rig.radio, call)()
    assert rig.device.peak_power < 1e-10  # its LO leakage at the least gain
    assert rig.device.number(at.TX_GAIN) == -89.75


def test_force_off_works_beside_a_live_client_which_then_notices(rig):
    transmit(rig)
    with other_radio(rig) as other:
        other.force_off()
    rig.radio.emit(2.0)
    assert rig.air.power(1) == 0
    with pytest.raises(DeviceError, match="powerdown is 1, but we set 0"):
        rig.radio.set_gain(-20)


def test_force_off_needs_neither_numpy_nor_pyadi(rig):
    transmit(rig)
    program = (
        "import sys; from testbed.devices.radios.pluto import Pluto, PlutoSettings;"
        f"Pluto(PlutoSettings({rig.server.uri!r}), {HZ}).force_off(); print({{'numpy', 'adi'}} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True, timeout=30) == "set()\n"
    assert rig.air.power(1) == 0


@pytest.mark.parametrize("silently", [False, True])
@pytest.mark.parametrize("faulty", [at.TX_GAIN, at.TX_POWERDOWN, at.dds(0, "scale")])
def test_force_off_takes_every_other_step_and_claims_no_silence(rig, monkeypatch, faulty, silently):
    off = {at.TX_GAIN: -89.75, at.TX_POWERDOWN: 1, at.dds(0, "scale"): 0, at.dds(2, "scale"): 0, at.SCALE_I: 0}
    for tone in (0, 2):
        rig.device.write(at.dds(tone, "scale"), "0.5")
    fault_on(rig, monkeypatch, [faulty], silently)
    with pytest.raises(DeviceError, match=f"may still transmit: .*{faulty[3]} is"):
        rig.radio.force_off()
    assert [key for key, value in off.items() if rig.device.number(key) != value] == [faulty]


def test_force_off_claims_no_silence_that_it_cannot_read(rig, monkeypatch):
    def refuse(key):
        raise OSError(errno.EIO, "refused")

    monkeypatch.setattr(rig.device, "read", refuse)
    with pytest.raises(DeviceError, match=r"may still transmit: cannot read .*hardwaregain"):
        rig.radio.force_off()
    assert rig.air.power(1) == 0


def test_force_off_goes_on_when_the_radio_will_not_wake(rig, monkeypatch):
    leave_asleep_at_full_power(rig)
    fault_on(rig, monkeypatch, [at.ENSM])
    with pytest.raises(DeviceError, match=r"may still transmit.*refused ad9361-phy ensm_mode"):
        rig.radio.force_off()
    assert rig.device.number(at.dds(0, "scale")) == 0


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        (at.TX_GAIN, "-20.25", "hardwaregain is -20.250000, but we set -20.000000"),
        (at.TX_LO, str(HZ + 10), r"frequency is 9150000\d\d, but we set 915000000"),
        (at.TX_POWERDOWN, "1", "powerdown is 1, but we set 0"),
        (at.ENSM, "sleep", "ensm_mode is sleep, but we set fdd"),
        (at.XO, "40000001", "xo_correction is 40000001, but we set 40000000"),
        (at.RX_RATE, "7680000", "phy output voltage0 sampling_frequency is 7680000"),
        (at.TX_CORE_RATE, "3840000", "lpc output voltage0 sampling_frequency is 3840000"),
        (at.TX_BANDWIDTH, "1000000", "rf_bandwidth is 1000000"),
        (at.TX_PORT, "B", "rf_port_select is B"),
        (at.TX_FIR, "1", "filter_fir_en is 1"),
        (at.LOOPBACK, "1", "loopback is 1"),
        (at.BIST_TONE, "1 0 0 0", "bist_tone is 1"),
        (at.SCALE_I, "0.541", "voltage0 calibscale is 0.541"),
        (at.I_INTO_Q, "0", "voltage1 calibphase is 0.000000, but we set 0.841471"),
        (at.Q_INTO_I, "1", "voltage0 calibphase is 1"),
        (at.SCALE_Q, "1", "voltage1 calibscale is 1"),
        (at.dds(3, "scale"), "0.25", "altvoltage3 scale is 0.25"),
        (at.dds(1, "raw"), "1", "is the DDS, but we set the buffer"),
        (at.dds(1, "raw"), "0", "is zeros, but we set the buffer"),
    ],
)
def test_verify_names_what_someone_else_changed(rig, key, value, message):
    transmit(rig)
    rig.device.write(key, value)
    with pytest.raises(DeviceError, match=message):
        rig.radio.verify()
    rig.radio.close()
    assert rig.air.power(1) == 0


def test_verify_changes_nothing_reads_little_and_allows_for_rounding(rig, monkeypatch):
    transmit(rig)
    reads, read = [], rig.device.read
    monkeypatch.setattr(rig.device, "read", lambda key: reads.append(key) or read(key))
    for phase in (None, *range(-3, 4)):
        rig.radio.emit(phase)
        before = (rig.device.writes, dict(rig.device.values), rig.air.carrier(1))
        reads.clear()
        rig.radio.verify()
        assert (rig.device.writes, rig.device.values, rig.air.carrier(1)) == before
        assert len(set(reads)) == len(reads) == 22


def test_closing_a_changed_radio_does_not_let_the_dds_radiate(rig):
    transmit(rig)
    rig.radio.emit(None)
    for key, value in {at.dds(0, "raw"): "0", at.dds(0, "scale"): "1", at.SCALE_I: "1"}.items():
        rig.device.write(key, value)
    rig.device.peak_power = 0
    with pytest.raises(DeviceError, match="scale is 1"):
        rig.radio.verify()
    rig.radio.close()
    assert rig.device.peak_power < LEAST


@pytest.mark.parametrize(
    ("frequency_hz", "keys", "message"),
    [
        (310_000_000, {}, r"altvoltage1 frequency = 310000000 .*frequency_hz in \[bench\].*325 to 3800 MHz"),
        (3_900_000_000, {}, "frequency = 3900000000 .*325 to 3800 MHz"),
        (HZ, {"xo_correction": 10_000_000}, r"xo_correction = 10000000 .*xo_correction in \[\[et\]\].*200 ppm"),
    ],
)
def test_a_value_out_of_range_is_named_with_its_key_and_the_range(rig, frequency_hz, keys, message):
    with other_radio(rig, frequency_hz, **keys) as radio, pytest.raises(DeviceError, match=message):
        radio.open()
    assert (rig.device.bursts, rig.air.power(1)) == (0, 0)


@pytest.mark.parametrize(
    ("faulty", "silently", "message"),
    [
        (at.TX_LO, False, r"frequency = 915000000 \(Invalid argument\), .* frequency_hz in \[bench\]$"),
        (at.TX_LO, True, r"frequency = 915000000 \(it reads back 24"),
        (at.XO, True, r"xo_correction = 40000000 \(it reads back 39999878\).*200 ppm"),
        (at.TX_GAIN, False, "hardwaregain = -89.750000 .*gain_db$"),
        (at.TX_GAIN, True, r"hardwaregain = -89.750000 \(it reads back -10"),
        (at.SCALE_I, False, "voltage0 calibscale = 0.000000 .*no config key"),
    ],
)
def test_any_refused_or_ignored_write_is_named(rig, monkeypatch, faulty, silently, message):
    with monkeypatch.context() as patch, pytest.raises(DeviceError, match=message):
        fault_on(rig, patch, [faulty], silently)
        rig.radio.open()
    with pytest.raises(DeviceError, match="opened again"):
        rig.radio.emit(0.0)


@pytest.mark.parametrize(("asked", "stepped"), [(-20.01, -20.25), (-20.24, -20.25), (-20.25, -20.25), (-0.01, -0.25)])
def test_a_gain_between_two_steps_is_rounded_down(rig, asked, stepped):
    rig.radio.open()
    rig.radio.set_gain(asked)
    rig.radio.verify()
    assert rig.device.number(at.TX_GAIN) == stepped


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
