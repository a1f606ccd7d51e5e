"""The SoapySDR driver, through the real library and our module."""

import cmath
import math
import time
from contextlib import ExitStack
from functools import partial

import pytest

from testbed import Antenna
from testbed.bench.doctor import _check_libraries
from testbed.config import load_config
from testbed.devices.radios.soapy import library
from testbed.devices.radios.soapy.feeder import Feeder, end_burst
from testbed.devices.radios.soapy.radio import SoapyRadio
from testbed.devices.radios.soapy.settings import SoapySettings
from testbed.errors import DeviceError, InputError
from testbed.modes import backend_for
from testbed.sim.emulated import soapy_build
from testbed.sim.emulated.soapy_device import MODELS
from tests.devices.emulation import HZ, emulated_soapy
from tests.support.lab import wait_until

GAIN_DB = -20


class Rig:
    """Remembers every carrier that was on the air, since a busy machine may cause a gap at any moment."""

    def __init__(self, stack, driver, values, keys):
        self.carriers, self.offset_hz = [], None
        antenna = Antenna(1, GAIN_DB, self._radiate)
        self.radio, self.emulator = stack.enter_context(emulated_soapy(antenna, driver, **keys))
        self.device = self.emulator.device
        self.device.values |= values
        stack.callback(self.device.ignored.clear)
        stack.callback(self.device.values.update, greatest_gain=MODELS[driver]["greatest_gain"])

    def _radiate(self, carrier, _full, offset_hz=0.0):
        self.carriers.append(carrier)
        self.offset_hz = offset_hz

    def start(self):
        self.radio.open()
        self.radio.set_gain(GAIN_DB)
        self.radio.emit(0.0)
        self.reference = self.last_carrier()
        return self

    def last_carrier(self):
        self.emulator.catch_up()
        return next(carrier for carrier in reversed(self.carriers) if abs(carrier) > 0.5)

    def is_dark(self):
        self.emulator.catch_up()
        return abs(self.carriers[-1]) ** 2 < 1e-9

    def check_phases(self, phases, before_each=lambda: None):
        for phase in phases:
            before_each()
            self.radio.emit(phase)
            assert self.last_carrier() / self.reference == pytest.approx(cmath.rect(1, phase), abs=0.01)

    def stall_link(self, seconds):
        with self.emulator.lock:
            self.device.stalled_until = time.monotonic() + seconds


@pytest.fixture
def make(soapy):
    with ExitStack() as stack:
        yield lambda driver="uhd", values={}, **keys: Rig(stack, driver, values, keys)


@pytest.mark.parametrize(
    ("driver", "values"),
    [("uhd", {"queue_samples": samples}) for samples in (3000, 32_704, 2_000_000)]
    + [("uhd", {"least_rate": 1e6}), ("bladerf", {}), ("lime", {})],
)
def test_emit_returns_only_when_the_new_phase_is_on_the_air(make, driver, values):
    rig = make(driver, values).start()
    rig.check_phases([1.0, -2.0, 3.0, 0.5] * 3)
    assert abs(rig.offset_hz) < 0.6  # on the reference, with the mixer at zero, but for the synthesiser's step
    rig.radio.verify()


@pytest.mark.parametrize("deaf_to", [set(), {"reports"}])
def test_an_underflow_is_counted_and_keeps_the_phase(make, deaf_to):
    rig = make()
    rig.device.ignored |= deaf_to
    rig.start()
    before = rig.radio.stream_underflows()
    for _ in range(3):
        with rig.emulator.lock:  # which holds the feeder in its write
            time.sleep(0.05)
        rig.check_phases([1.0, 2.0])
    assert 3 <= rig.radio.stream_underflows() - before <= rig.device.underflows + 3 * len(deaf_to) + 1


def test_a_burst_that_has_run_dry_is_still_seen_to_end(make):
    rig = make()
    rig.radio.open()
    wait_until(lambda: rig.emulator.catch_up() or not rig.device._playing, "the first burst to end")
    rig.radio._stream.reports()
    rig.radio._stream.write([bytes(800)], 0, 0.0, 1.0)
    wait_until(lambda: rig.device.underflows, "the underflow")
    assert end_burst(rig.radio._stream, 5.0)


def test_samples_that_a_stalled_link_has_delayed_are_waited_for(make):
    rig = make().start()
    for phase in (1.0, 2.0, 3.0):
        rig.stall_link(0.08)
        rig.check_phases([phase, -phase])
    assert rig.radio.stream_underflows() >= 3


def test_a_gap_that_is_reported_after_the_carrier_was_confirmed_is_a_failure(make):
    rig = make(queue_s=0.2, values={"queue_samples": 10**6}).start()
    rig.device.reports_stalled_until = math.inf
    rig.stall_link(0.05)
    wait_until(lambda: rig.device.underflows and time.monotonic() > rig.device.stalled_until, "the gap")
    rig.radio.emit(0.0)
    rig.device.reports_stalled_until = 0
    with pytest.raises(DeviceError, match="told of the gap late"):
        rig.radio.emit(1.0)


def test_a_link_that_stays_stalled_is_an_error(make):
    rig = make(timeout_s=0.5).start()
    rig.stall_link(3600)
    with pytest.raises(DeviceError, match=r"in 0.5 s|for 0.5 s"):
        rig.radio.emit(1.0)
    rig.stall_link(0)


@pytest.mark.parametrize("driver", ["uhd", "bladerf"])
def test_the_feeder_ends_the_carrier_with_the_lease_and_needs_no_call_for_it(make, driver):
    rig = make(driver).start()
    rig.device.ignored.add("gain")  # so that only the samples can end it
    rig.radio.silent_by = time.monotonic()
    wait_until(lambda: not rig.radio._feeder._threads[0].is_alive(), "the feeder to end")
    rig.emulator.catch_up()
    assert abs(rig.carriers[-1]) < 0.01
    rig.radio.silent_by += 3600
    with pytest.raises(DeviceError, match="lease ran out"):
        rig.radio.emit(1.0)


def test_the_feeder_is_given_the_very_end_of_the_radios_lease(make, monkeypatch):
    monkeypatch.setattr("testbed.devices.radios.soapy.radio.Feeder", partial(Feeder, lease_clock=lambda: 100.0))
    rig = make("bladerf").start()
    rig.radio.silent_by = 100.001
    rig.check_phases([1.0])
    rig.radio.silent_by = 100.0
    wait_until(rig.is_dark, "silence")


def test_the_feeder_also_lowers_the_gain_and_the_radio_can_be_armed_again(make):
    rig = make("bladerf").start()
    rig.radio.silent_by = time.monotonic()
    wait_until(rig.is_dark, "silence")
    rig.radio.set_gain(None)
    rig.radio.verify()
    rig.radio.silent_by += 3600
    rig.radio.set_gain(GAIN_DB)
    rig.check_phases([2.0])


@pytest.mark.parametrize(
    ("setting", "named"),
    [("gain", "gain"), ("clock", "clock source"), ("rate", "sample rate"), ("RF", "frequency"), ("BB", "mixer")],
)
def test_a_call_without_effect_is_noticed(make, setting, named):
    rig = make()
    rig.device.ignored.add(setting)
    with pytest.raises(DeviceError, match=f"{named} is .*, but we set"):
        rig.radio.open()


@pytest.mark.parametrize(
    ("setting", "value"), [("gain", 60.0), ("clock", "gpsdo"), ("rate", 1e6), ("RF", HZ + 1.0), ("BB", 0.5)]
)
def test_a_setting_that_changes_is_noticed(make, setting, value):
    rig = make().start()
    rig.device.values[setting] = value
    with pytest.raises(DeviceError, match="but we set"):
        rig.radio.verify()


@pytest.mark.parametrize("lock_s", [0.2, 1.3])
def test_it_waits_for_the_lock_before_it_tunes(make, lock_s):
    rig = make(timeout_s=10)
    rig.device.lock_s = lock_s
    rig.device.lose_phase = lambda: tuned_when.append(rig.device.get("ref_locked", 0, time.monotonic()))
    tuned_when = []
    rig.start()
    assert tuned_when[-2:] == ["true", "true"]


def test_with_no_reference_it_can_be_silenced_but_never_transmits(make):
    rig = make(timeout_s=0.5)
    rig.device.has_reference = False
    assert "not yet locked" in rig.radio.open()
    rig.radio.verify()
    with pytest.raises(DeviceError, match="not locked to its external reference; check the 10 MHz cable"):
        rig.radio.set_gain(GAIN_DB)
    assert not any(rig.carriers)


def test_a_reference_that_was_lost_for_a_while_is_not_forgotten(make):
    rig = make().start()
    rig.device.has_reference = False
    wait_until(lambda: rig.device.values["gain"] == 0, "the feeder to notice")
    rig.device.has_reference = True
    with pytest.raises(DeviceError, match="not locked to its external reference"):
        rig.radio.verify()


def test_its_own_clock_is_used_only_on_request(make):
    rig = make(clock="internal")
    rig.device.has_reference = False
    assert abs(rig.start().offset_hz) > 100
    assert "no sensor for its lock" in make("bladerf").radio.open()


@pytest.mark.parametrize(
    ("values", "keys", "refusal"),
    [
        ({"driver": "HackRF"}, {}, "a HackRF cannot hold a phase: its module has no timestamps"),
        ({"has_time": 0}, {}, "cannot hold a phase: its module has no timestamps"),
        ({"clocks": "internal"}, {}, "cannot hold a phase on the external clock: it offers internal"),
        ({"channels": 0}, {}, "no transmitting channel 0"),
        ({"greatest_gain": 0.0}, {}, "cannot set a gain"),
        ({"greatest_gain": 10.0}, {}, "gain_db = -20 is below its least, -10"),
        ({"gain_step": 1.0}, {}, "gain is 70, but we set 69.75"),
        ({"antenna": "NONE"}, {}, "set the key antenna to one of: TX/RX"),
        ({}, {"antenna": "RX2"}, "set the key antenna to one of: TX/RX"),
        ({"lo_locked": "false"}, {"timeout_s": 0.5}, "synthesiser is not locked"),
    ],
)
def test_a_radio_that_cannot_do_the_job_says_why(make, values, keys, refusal):
    rig = make("uhd", values, **keys)
    with pytest.raises(DeviceError, match=refusal):
        rig.start()
    assert max(map(abs, rig.carriers)) < 0.02  # LO leakage


def test_unplugged_it_fails_and_can_still_be_closed(make):
    rig = make().start()
    rig.emulator.close()
    with pytest.raises(DeviceError, match="unplugged"):
        rig.radio.emit(1.0)
    with pytest.raises(DeviceError, match="unplugged"):
        rig.radio.close()
    with pytest.raises(DeviceError, match="no such device"):
        rig.radio.open()


def test_what_is_missing_comes_with_its_apt_command(soapy, monkeypatch, tmp_path):
    # Only our own module is loaded, so this looks for nothing even where UHD's is installed.
    with pytest.raises(DeviceError, match=r"no module for driver=uhd.*apt install .* soapysdr0.8-module-uhd"):
        SoapyRadio(SoapySettings("driver=uhd", module=str(soapy)), HZ).open()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(DeviceError, match=r"needs a compiler.*apt install .* g\+\+ libsoapysdr-dev"):
        soapy_build.built_module()
    monkeypatch.setattr(library, "LIBRARY", "libNotThere.so")
    monkeypatch.setattr(library, "_library", library._library.__wrapped__)
    with pytest.raises(DeviceError, match=r"apt install --no-install-recommends libsoapysdr0\.8"):
        SoapyRadio(SoapySettings("driver=uhd"), HZ).open()
    config = load_config({"et": [{"id": 1, "radio": "soapy"}]})
    assert [finding.verdict for finding in _check_libraries(backend_for(config))] == ["ok"]
    config = load_config({"et": [{"id": 1, "radio": "soapy"}]}, "emulated")
    assert [finding.verdict for finding in _check_libraries(backend_for(config))] == ["FAIL"]


@pytest.mark.parametrize(
    ("args", "refusal"),
    [
        *((args, "args needs driver=") for args in ("", "serial=31AB", "driver=", "xdriver=uhd", "type=driver=uhd")),
        ("driver=uhd,driver= ", "args needs driver="),
        ("driver=remote", "needs remote="),
        (" driver = HackRF ", "a HackRF cannot hold a phase"),
    ],
)
def test_args_that_would_search_or_cannot_work_are_refused_in_the_config(args, refusal):
    with pytest.raises(InputError, match=refusal):
        load_config({"et": [{"id": 1, "radio": "soapy", "args": args}]})


def test_uhd_is_kept_from_broadcasting_and_a_radio_is_known_by_its_serial():
    assert SoapySettings("driver=uhd, serial=31AB").device_args() == {"driver": "uhd", "serial": "31AB", "type": "b200"}
    assert "type" not in SoapySettings("driver=uhd,addr=127.0.0.1").device_args()
    names = [SoapySettings(f"driver=uhd,{more}").names() for more in ("serial=1A", "serial=1a,x=1", "serial=1B")]
    assert names[0] == names[1] != names[2]


@pytest.mark.parametrize(("gain_db", "set_to"), [(-20, 46), (-20.25, 45)])
def test_a_bladerf_gets_whole_decibels_and_never_more_than_was_asked(make, gain_db, set_to):
    rig = make("bladerf")
    rig.radio.open()
    assert rig.device.values["gain"] == -24
    rig.radio.set_gain(gain_db)
    assert rig.device.values["gain"] == set_to


@pytest.mark.parametrize(("driver", "needed"), [("bladerf", r"SoapyBladeRF 0\.4\.2"), ("lime", r"LimeSuite 23\.10")])
def test_a_module_that_is_too_old_to_select_a_clock_is_named_by_its_version(make, driver, needed):
    with pytest.raises(DeviceError, match=f"its module is too old.*install {needed} or later"):
        make(driver, {"clocks": ""}).radio.open()


def test_a_gpsdo_with_no_fix_transmits_only_on_request(make):
    with pytest.raises(DeviceError, match="no GPS fix"):
        make(values={"gps_locked": "false"}, clock="gpsdo").start()
    make(values={"gps_locked": "false"}, clock="gpsdo", needs_gps_fix=False).start().check_phases([1.0])


@pytest.mark.parametrize(("model", "codes"), [("B205mini", ["coarse_reference"]), ("B210", [])])
def test_a_b200mini_is_said_to_follow_its_reference_coarsely(make, model, codes):
    rig = make(values={"hardware": model})
    rig.radio.open()
    assert [caveat.code for caveat in rig.radio.found_caveats] == codes
