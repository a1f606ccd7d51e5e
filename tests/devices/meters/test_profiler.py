"""The profiler's frames and firmwares."""

from contextlib import closing, contextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed import DeviceError
from testbed.devices.meters.profiler import FrameParser, Profiler, ProfilerSettings
from testbed.devices.meters.serial_board import parse_reply
from testbed.sim.emulated.serial_meters import EmulatedProfiler, profiler_frame
from tests.devices.emulation import HZ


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


def test_the_parser_passes_over_an_echo_and_a_damaged_frame():
    old = bytes.fromhex("020d 000003e8 00002710 000f4240 de")
    stream = b"\x02\x11echo" + old + old.replace(b"\x42", b"\x43") + profiler_frame(2e-6) + bytes(20)
    parser = FrameParser()
    assert [power for byte in stream for power in parser.feed(bytes([byte]))] == [1_000_000, 2_000_000]


@given(st.binary(max_size=300))
def test_arbitrary_bytes_crash_no_parser_and_the_stream_recovers(noise):
    assert parse_reply(noise) is None or noise.strip().startswith(b"V ")
    assert FrameParser().feed(noise + profiler_frame(1e-6, old_firmware=True) * 4)[-1] == 1_000_000
