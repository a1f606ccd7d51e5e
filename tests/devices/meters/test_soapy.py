"""A SoapySDR receiver as the meter, through the real library and our module."""

import time
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from testbed.config import load_config
from testbed.devices.meters.sample_clock import SampleClock
from testbed.devices.radios.soapy.library import Stream
from testbed.errors import DeviceError, InputError
from tests.devices.emulation import emulated_meter

LEVEL_DBFS = -30.0
NOISE_DB = 0.3  # the most that eight bits add to a weak carrier


@pytest.fixture
def make(soapy):
    """The emulated receiver is 30 ppm off, and hears a signal of -12 dBFS that is 200 kHz from the carrier."""
    with ExitStack() as stack:

        def rig_of(driver="rtlsdr", ways=(), **keys):
            rig = SimpleNamespace(level=LEVEL_DBFS)
            keys = {"args": f"driver={driver}", "timeout_s": 10} | keys
            rig.meter, rig.device = stack.enter_context(emulated_meter("soapy", lambda: rig.level, **keys))
            vars(rig.device).update(ways)
            return rig

        yield rig_of


def follows_every_change(rig, before_each=lambda: None):
    for rig.level in (-20.0, -35.0) * 3:
        before_each()
        assert rig.meter.sample().value == pytest.approx(rig.level, abs=NOISE_DB)


@pytest.mark.parametrize("driver", ["rtlsdr", "uhd"])
@pytest.mark.parametrize("error_ppm", [-58.0, 0.0, 58.0])
def test_it_reads_the_carrier_alone_anywhere_within_a_crystals_error(make, driver, error_ppm):
    rig = make(driver, {"error_ppm": error_ppm, "other_dbfs": -3.0})
    rig.meter.open()
    assert rig.meter.sample().value == pytest.approx(LEVEL_DBFS, abs=NOISE_DB)
    rig.level = -200.0
    assert rig.meter.sample().value < -50


def test_a_worse_crystal_needs_a_wider_tolerance(make):
    narrow = make(ways={"error_ppm": 100.0})
    narrow.meter.open()
    assert narrow.meter.sample().value < -50
    wide = make(ways={"error_ppm": 100.0, "other_away_hz": 300e3}, tolerance_ppm=120)
    wide.meter.open()
    assert wide.meter.sample().value == pytest.approx(LEVEL_DBFS, abs=NOISE_DB)


@pytest.mark.parametrize(
    "ways",
    [
        pytest.param({}, id="a queue that has filled"),
        pytest.param({"tells_time": False}, id="no timestamps"),
        pytest.param({"delay_s": 0.03}, id="a slow link"),
        pytest.param({"ignored": {"args"}}, id="packets of 128 ms", marks=pytest.mark.slow),
    ],
)
def test_a_sample_is_taken_after_the_call_began(make, ways):
    rig = make(ways=ways)
    rig.meter.open()
    follows_every_change(rig, lambda: time.sleep(0.04))


def test_a_stall_while_the_stream_starts_makes_no_sample_look_fresher(make, monkeypatch):
    activate = Stream.activate
    stalls_s = [0.15]

    def stalling(stream):
        activate(stream)
        time.sleep(stalls_s.pop() if stalls_s else 0)

    monkeypatch.setattr(Stream, "activate", stalling)
    rig = make()
    rig.meter.open()
    follows_every_change(rig, lambda: time.sleep(0.04))


@pytest.mark.parametrize("tells_time", [True, False])
def test_samples_that_a_stalled_link_held_back_are_not_used(make, tells_time):
    rig = make(ways={"tells_time": tells_time})
    rig.meter.open()

    def stall():
        rig.device.stalled_until = time.monotonic() + 0.05
        time.sleep(0.02)

    follows_every_change(rig, stall)


@pytest.mark.parametrize("tells_time", [True, False])
def test_an_overflow_between_two_readings_does_no_harm(make, tells_time):
    rig = make("uhd", {"tells_time": tells_time})
    rig.meter.open()
    rig.device.values["packets"] = 20
    follows_every_change(rig, lambda: time.sleep(0.06))


def test_a_stream_that_always_overflows_is_an_error(make):
    rig = make(timeout_s=0.5)
    rig.meter.open()
    rig.device.drops_every = 2
    with pytest.raises(DeviceError, match="overflows again and again"):
        rig.meter.sample()


def test_clipping_by_another_transmitter_is_flagged(make):
    rig = make(ways={"other_dbfs": 1.0})
    rig.meter.open()
    assert rig.meter.sample().saturated


@pytest.mark.parametrize(
    ("setting", "named"), [("automatic", "automatic gain"), ("gain", "gain"), ("RF", "frequency"), ("rate", "rate")]
)
def test_a_setting_without_effect_is_noticed(make, setting, named):
    rig = make(ways={"ignored": {setting}})
    with pytest.raises(DeviceError, match=f"{named} is .*, but we set"):
        rig.meter.open()


def test_a_gain_that_changes_is_noticed(make):
    rig = make()
    rig.meter.open()
    rig.device.values["automatic"] = 1.0
    with pytest.raises(DeviceError, match="automatic gain is 1, but we set 0"):
        rig.meter.sample()


def test_a_gain_beyond_its_range_is_refused(make):
    with pytest.raises(DeviceError, match=r"rx_gain_db = 60 is not within its range, 0 to 49\.6"):
        make(rx_gain_db=60).meter.open()


def test_the_level_of_full_scale_makes_it_read_dbm(make):
    rig = make(full_scale_dbm=-10.0)
    rig.meter.open()
    assert (rig.meter.unit, rig.meter.sample().value) == ("dBm", pytest.approx(LEVEL_DBFS, abs=NOISE_DB))


@pytest.mark.parametrize(("args", "refusal"), [("serial=1", "args needs driver="), ("driver=remote", "needs remote=")])
def test_args_that_would_search_are_refused(args, refusal):
    with pytest.raises(InputError, match=refusal):
        load_config({"et": [{"id": 1}], "er": {"meter": "soapy", "args": args}})


def test_a_carrier_that_it_would_not_hear_is_refused_with_the_remedy():
    ets = [{"id": 1, "carrier": "offset-tone"}]
    with pytest.raises(InputError, match=r"would not hear ET 1.*set offset_hz = 960000 in"):
        load_config({"et": ets, "er": {"meter": "soapy"}})
    load_config({"et": ets, "er": {"meter": "soapy", "offset_hz": 960_000}})


def test_an_rtl_sdr_takes_one_of_its_tuners_own_gains(make):
    rig = make(rx_gain_db=19.7)
    rig.meter.open()
    assert rig.meter.sample().value == pytest.approx(LEVEL_DBFS, abs=NOISE_DB)


@pytest.mark.parametrize(("asked_db", "real_db"), [(4, 7.7), (0.9, 0), (20, 20.7), (43.9, 43.4), (49.6, 49.6)])
def test_it_names_the_gain_that_an_rtl_sdr_really_has(make, asked_db, real_db):
    rig = make(rx_gain_db=asked_db)
    assert rig.meter.open().endswith(f"gain {real_db:g} dB")
    assert rig.device.real_gain_db(asked_db) == real_db


def test_the_gain_of_another_tuner_is_called_unknown(make):
    rig = make()
    rig.device.values["hardware"] = "E4000"
    assert rig.meter.open().endswith("an unknown gain near 20 dB")


def test_a_frequency_beyond_an_rtl_sdr_is_refused_though_it_would_tune(make):
    rig = make()
    rig.meter.frequency_hz = 2_425_000_000
    with pytest.raises(DeviceError, match="cannot tune to 2425 MHz; its range is 24 to 1764 MHz"):
        rig.meter.open()


def test_gaps_that_only_the_times_show_spoil_a_reading(make):
    rig = make("uhd", timeout_s=0.5, samples=65_536)
    rig.meter.open()
    vars(rig.device).update(drops_every=8, tells_drops=False)
    with pytest.raises(DeviceError, match="overflows again and again"):
        rig.meter.sample()


@pytest.mark.slow
def test_it_goes_on_after_a_loss_of_samples_that_nothing_counts(make):
    rig = make(timeout_s=1.0)
    rig.meter.open()
    with rig.device.lock:
        time.sleep(2.1)  # longer than a reading may wait
        rig.device.lose_samples(2.1)
    follows_every_change(rig)


def deliver(clock, backlog_s, stall_s=0.0):
    """Blocks of 2 ms, read in 0.1 ms each, and one read in 40 stalls. Yields the time at which each was taken."""
    now = backlog_s
    for block in range(1, 1000):
        stream_s = 0.002 * block
        now = max(now + 0.0001 + stall_s * (block % 40 == 0), stream_s)
        clock.arrived(stream_s, now)
        yield stream_s


@pytest.mark.parametrize("stall_s", [0.0, 0.012, 0.06])
def test_a_queue_that_empties_by_fits_and_starts_is_not_taken_for_empty(stall_s):
    clock = SampleClock()
    errors_s = [clock.taken_at(taken_at) - taken_at for taken_at in deliver(clock, 0.3, stall_s) if clock.is_known()]
    assert errors_s and max(errors_s) < 0.002


def test_staying_level_behind_a_queue_is_no_loss_of_samples():
    clock = SampleClock()
    clock.awaited(0.002, now=0.002)
    for block in range(1, 300):
        behind_s = 0.1 if block >= 100 else 0.0
        clock.arrived(0.002 * block, now=0.002 * block + behind_s + 0.0001 * (block % 2))
    assert clock.taken_at(0.6) == pytest.approx(0.6)


@pytest.mark.parametrize("says_when_empty", [True, False])
def test_samples_that_are_lost_in_mid_reading_are_allowed_for(says_when_empty):
    clock = SampleClock()
    for block in range(1, 300):
        lost_s = 3.0 if block > 100 else 0.0
        if says_when_empty:
            clock.awaited(0.002 * block, now=0.002 * block + lost_s)
        clock.arrived(0.002 * block, now=0.002 * block + lost_s + 0.0001 * (block % 2))
    assert clock.taken_at(0.6) == pytest.approx(3.6)
    assert clock.least_ever_s == pytest.approx(0.0)
