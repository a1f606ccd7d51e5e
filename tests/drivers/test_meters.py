"""Each meter's wire format against transcripts, and the way from volts to power."""

import math
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed import DeviceError, Meter, MeterSettings, Sample
from testbed.config.recordings import read_rectenna
from testbed.devices.meters import METERS
from testbed.devices.meters.calibration import Calibration
from testbed.devices.meters.profiler import FrameParser
from testbed.devices.meters.reading import to_dbm
from testbed.devices.meters.scale import ScaleSettings, make_scale
from testbed.devices.meters.scpi_answer import to_sample
from testbed.devices.meters.serial_board import parse_reply
from testbed.devices.worker import Worker
from testbed.sim.emulated.serial_meters import profiler_frame
from tests.drivers.emulation import emulated_meter
from tools.lab import wait_until

VOLTMETER = SimpleNamespace(unit="V", frequency_hz=915_000_000)


def read(volts, **keys):
    return make_scale(ScaleSettings(**keys), VOLTMETER).read(Sample(volts))


def test_ads1115_transcript():
    written = []
    meter = METERS["ads1115"](METERS["ads1115"].Settings(address=0x49, channel=2, range_v=2.048, rate_sps=860), 0)
    meter.open_bus = lambda: SimpleNamespace(
        write_i2c_block_data=lambda *args: written.append(args),
        read_i2c_block_data=lambda _address, register, _length: [0xE5, 0xE3] if register else [0xC0, 0x00],
    )
    meter.open()
    assert meter.sample() == Sample(-1.024)
    assert written == [(0x49, 1, [0b1110_0101, 0b1110_0011])]


def test_serial_reply_transcript():
    assert parse_reply(b"V 7 1250000 0*47\r") == (7, Sample(1.25))
    assert parse_reply(b"V 7 1250001 0*47\r") is None


def test_profiler_transcript_with_an_echo_and_a_damaged_frame():
    old = bytes.fromhex("020d 000003e8 00002710 000f4240 de")
    stream = b"\x02\x11echo" + old + old.replace(b"\x42", b"\x43") + profiler_frame(2e-6) + bytes(20)
    parser = FrameParser()
    assert [power for byte in stream for power in parser.feed(bytes([byte]))] == [1_000_000, 2_000_000]


@given(st.binary(max_size=300))
def test_arbitrary_bytes_crash_no_parser_and_the_stream_recovers(noise):
    assert parse_reply(noise) is None or noise.strip().startswith(b"V ")
    assert FrameParser().feed(noise + profiler_frame(1e-6, old_firmware=True) * 4)[-1] == 1_000_000


def test_a_garbled_reply_is_an_error():
    with emulated_meter("serial", lambda: 1.0) as (meter, device):
        meter.open()
        device.send(b"V 1 10\xff0 0*00\r\n")
        with pytest.raises(DeviceError, match="garbled"):
            meter.sample()


@pytest.mark.parametrize("answer", [9.91e37, math.nan])
def test_scpi_not_a_number_is_an_error(answer):
    with emulated_meter("scpi", lambda: answer) as (meter, _):
        meter.open()
        with pytest.raises(DeviceError, match="not a number"):
            meter.sample()


def test_a_driver_that_ignores_its_timeout_cannot_hang_a_daemon():
    released = threading.Event()

    class Stuck(Meter):
        def open(self):
            return "stuck meter"

        def sample(self):
            released.wait(20)

        def close(self):
            pass

    worker = Worker("the meter", instant=False)
    worker.open(lambda: Stuck(MeterSettings(), 0), limit_s=20)
    wait_until(worker.is_done, "the meter to open")
    assert worker.result() == "stuck meter"
    worker.start(Stuck.sample, limit_s=0.05)
    wait_until(worker.is_done, "the limit")
    with pytest.raises(DeviceError, match="the meter hung"):
        worker.result()
    assert worker.driver is None
    released.set()


@pytest.mark.parametrize(
    ("keys", "volts", "dbm"),
    [
        ({"detector": "ad8318"}, 1.0, -20),
        ({"detector": "ad8317"}, 1.1, -35),
        ({"detector": "adl5513"}, 1.05, -38),
        ({"detector": "ad8318", "intercept_dbm": 22}, 1.0, -18),
        ({"slope_mv_per_db": 20, "intercept_dbm": -90}, 1.0, -40),
        ({"load_ohm": 1000}, 1.0, 0),
    ],
)
def test_volts_to_power(keys, volts, dbm):
    reading = read(volts, **keys)
    assert (to_dbm(reading.power_w), reading.raw, reading.flags) == (pytest.approx(dbm), volts, 0)


def test_flags_and_nan():
    assert read(0.4, detector="ad8318").saturated
    assert read(2.1, detector="ad8318").below_floor
    assert read(1.0, detector="ad8318", floor_dbm=-10).below_floor
    with pytest.raises(DeviceError, match="nan"):
        read(math.nan)


def test_f_the_ad8317_reads_0_dbm_at_0_33_volts():
    assert to_dbm(read(0.33, detector="ad8317").power_w) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("sample", "shown"),
    [
        (None, "returned None, not a Sample"),
        (1.5, "returned 1.5, not a Sample"),
        (Sample("1.5"), "'1.5', not one real number"),
        (Sample(None), "None"),
        (Sample(True), "True"),
        (Sample(np.complex64(1j)), "1j"),
        (Sample(np.ones(2)), "array"),
        (Sample(np.ma.masked), "masked"),
        (Sample(10**5000), "huge int"),
        (Sample(1e200), r"1e\+200"),
        (Sample(-9.9e37), r"-9.9e\+37"),
        (Sample(1.0, saturated="False"), "saturated = 'False'"),
        (Sample(1.0, below_floor=np.ones(2)), "below_floor = array"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a7_a_senseless_sample_is_an_error_that_shows_it(sample, shown):
    with pytest.raises(DeviceError, match=shown):
        make_scale(ScaleSettings(load_ohm=50), VOLTMETER).read(sample)


@pytest.mark.parametrize("value", [2, np.float64(2), np.float32(2), np.int16(2)])
@pytest.mark.parametrize("flag", [np.True_, 0x80, np.uint8(2)])
def test_a7_other_numbers_and_flags_come_out_plain(value, flag):
    reading = make_scale(ScaleSettings(load_ohm=4), VOLTMETER).read(Sample(value, saturated=flag))
    fields = [reading.level, reading.power_w, reading.raw, reading.flags]
    assert (fields, list(map(type, fields))) == ([1, 1, 2, 1], [float, float, float, int])


def test_an_uncalibrated_level_rises_with_power_and_claims_no_watts():
    assert read(1.0).level < read(1.1).level
    assert read(1.0, detector="falling").level > read(1.1, detector="falling").level
    assert read(1.0).power_w is None


@pytest.mark.parametrize("sign", [1, -1])
def test_a_calibration_with_a_dip_and_a_flat_end_is_monotonic(sign):
    points = [(0.1, -40), (0.1, -35), (0.2, -30), (0.41, -25), (0.40, -20), (0.8, -15)]
    table = Calibration([(sign * volts, dbm) for volts, dbm in points], "rf_dbm")
    decibels = [table.to_db(sign * millivolts / 1000) for millivolts in range(0, 1000, 5)]
    assert decibels == sorted(set(decibels))
    assert table.to_db(sign * 0.2) == pytest.approx(-30)


def test_a_measured_curve_calibrates_despite_its_dip(shared_data):
    curve = read_rectenna(shared_data / "rectenna-sms7630.csv")
    table = Calibration([(dc, rf) for rf, dc in curve], "rf_dbm")
    assert [table.to_db(dc) for _, dc in curve] == pytest.approx([rf for rf, _ in curve], abs=0.35)


def test_a_decimal_comma_is_not_taken_for_two_fields():
    with pytest.raises(DeviceError, match="decimal comma"):
        to_sample("-22,05", 1, "dBm")
