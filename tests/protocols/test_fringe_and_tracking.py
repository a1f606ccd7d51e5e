"""Short versions of `python -m tools.benchmarks.compare_fringe`, and the tracker's behaviour in trouble."""

import itertools
import math
from statistics import fmean, median

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.config.recordings import read_channels, read_rectenna
from testbed.protocols.agent import Agent, Half
from testbed.protocols.events import Clock, Start, Tick
from testbed.protocols.fringe.fit import fit_fringe
from testbed.protocols.fringe.training import probe_phase
from testbed.protocols.holds.track import TrackingEt, _encode
from testbed.protocols.phases import wrap
from testbed.sim.world.meter import SimulatedMeter
from testbed.sim.world.world import World
from tests.helpers import mean, simulate
from tests.support.lab import read_csv

HOLD = {"protocol": "fringe", "hold_slots": 3000, "maintain": "track"}


@given(st.floats(-math.pi, math.pi), st.floats(0.05, 1), st.sampled_from([4, 8, 12, 16]), st.sampled_from([1, 2]))
def test_the_fit_is_exact_for_a_linear_meter_and_a_square_law(peak, depth, count, exponent):
    probes = [probe_phase(index) for index in range(count)]
    fit = fit_fringe(probes, [(1 + depth * math.cos(probe - peak)) ** exponent for probe in probes])
    assert wrap(fit.phase - peak) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("ets", "noise_db", "efficiency", "slots"), [(5, 0, 0.995, 4), (64, 0, 0.995, 4), (64, 0.2, 0.98, 5)]
)
def test_fringe_reaches_its_efficiency_and_slots_on_the_papers_channel(ets, noise_db, efficiency, slots):
    results = simulate(ets, 40, protocol="fringe", mock={"noise_db": noise_db})
    assert mean(results) >= efficiency
    assert max(result.slots for result in results) <= slots * ets


@pytest.mark.parametrize(("dbm", "efficiency", "slots"), [(37, 0.98, 5), (30, 0.95, 10), (20, 0.9, 30)])
@pytest.mark.slow
def test_fringe_reaches_its_efficiency_and_slots_on_measured_channels_and_a_rectenna(
    shared_data, dbm, efficiency, slots
):
    results = simulate(
        42,
        50,
        protocol="fringe",
        mock={"tx_power_dbm": dbm, "noise_db": 0.15, "noise_floor_dbm": -71},
        rectenna=read_rectenna(shared_data / "rectenna-sms7630.csv"),
        channels=read_channels(shared_data / "channels-techtile.csv"),
    )
    assert mean(results) >= efficiency
    assert mean(results, "slots") <= slots * 42


def test_fringe_starts_from_all_ets_when_each_alone_is_below_the_floor():
    faint = {"ets": 16, "trials": 20, "mock": {"noise_floor_dbm": -11, "noise_db": 0.1}}
    assert mean(simulate(**faint, protocol="fringe")) > 0.9
    assert mean(simulate(**faint, protocol="sequential")) < 0.8


def test_a_dead_first_et_does_not_matter():
    assert mean(simulate(6, 20, protocol="fringe", mock={"dead_ets": (1,)})) > 0.99


def test_fringe_ends_even_when_the_meter_hears_nothing():
    (result,) = simulate(8, protocol="fringe", mock={"noise_floor_dbm": 30})
    assert result.slots < 50 * 8
    assert all(output.on for output in result.outputs)


@pytest.mark.slow
def test_tracking_follows_drift_and_backs_off_without_it():
    drifting = simulate(8, 5, mock={"noise_db": 0.05, "drift_deg_per_slot": 1.0}, **HOLD)
    still = simulate(8, 5, mock={"noise_db": 0.05}, **HOLD)
    assert mean(drifting, "hold_efficiency") >= 0.975
    assert mean(still, "hold_efficiency") >= 0.997
    assert mean(still, "hold_feedback_bits") < 0.6 * mean(drifting, "hold_feedback_bits")


@pytest.mark.slow
def test_tracking_nears_the_kalman_limit_with_many_ets_and_leaves_a_still_beam_alone():
    assert mean(simulate(32, 2, mock={"noise_db": 0.2, "drift_deg_per_slot": 1.0}, **HOLD), "hold_efficiency") > 0.875
    assert mean(simulate(32, 3, mock={"noise_db": 0.2}, **HOLD), "hold_efficiency") > 0.99


@pytest.mark.slow
def test_tracking_follows_a_steady_rate():
    records = []
    simulate(8, 3, mock={"noise_db": 0.1, "frequency_offset_hz": 0.1}, settle_s=0.01, record=records.append, **HOLD)
    assert fmean(record.efficiency for record in records if record.slot > 2000) > 0.98


@pytest.mark.parametrize("law", [lambda w: 2 + 0.2 * math.log10(w + 1e-15), lambda w: w**2, lambda w: w - 1])
@pytest.mark.slow
def test_tracking_needs_no_calibrated_meter(law, monkeypatch):
    clean = SimulatedMeter.sample_w
    monkeypatch.setattr(SimulatedMeter, "sample_w", lambda world: law(clean(world)))
    held = HOLD | {"protocol": "optimal", "hold_slots": 1500}
    assert mean(simulate(8, 3, mock={"noise_db": 0.1, "drift_deg_per_slot": 1.0}, **held), "hold_efficiency") > 0.96


def test_tracking_improves_a_beam_that_training_left_poor():
    records = []
    held = HOLD | {"protocol": "sequential", "own": {"windows": 2, "algorithm": "a1"}, "hold_slots": 1000}
    results = simulate(8, 5, mock={"noise_db": 0.05}, record=records.append, **held)
    assert mean(results) < 0.92 < 0.96 < fmean(record.efficiency for record in records if record.slot > 900)


@pytest.mark.slow
def test_tracking_rides_out_a_real_meters_spikes_and_dip(shared_data, monkeypatch):
    recording = [float(row["pwr_pw"]) for row in read_csv(shared_data / "meter-hold.csv")]
    typical, errors, clean = median(recording), itertools.cycle(recording), SimulatedMeter.sample_w
    monkeypatch.setattr(SimulatedMeter, "sample_w", lambda world: clean(world) * next(errors) / typical)
    results = simulate(8, 3, **HOLD | {"hold_slots": len(recording)})
    assert mean(results, "retrains") == 0
    assert mean(results, "hold_efficiency") > 0.98


def test_tracking_retrains_when_the_beam_is_lost(monkeypatch):
    records, advance = [], World.advance

    def bump_the_antennas_once(world, settle_s):
        if len(records) == 500:
            world.ers[1].paths[::2] *= -1
        advance(world, settle_s)

    monkeypatch.setattr(World, "advance", bump_the_antennas_once)
    (result,) = simulate(8, record=records.append, **HOLD | {"hold_slots": 600})
    assert result.retrains == 1
    assert records[-1].efficiency > 0.98


def test_a_meter_with_no_noise_does_not_upset_the_tracker():
    results = simulate(4, 8, protocol="fringe", maintain="track", hold_slots=1000, settle_s=0.01)
    assert min(result.hold_efficiency for result in results) > 0.99


@pytest.mark.slow
def test_tracking_mends_a_poor_beam_that_the_noise_hides():
    results = simulate(8, 4, mock={"noise_db": 0.5}, maintain="track", hold_slots=2000, settle_s=0.01)
    assert mean(results) < 0.92 < 0.95 < mean(results, "hold_efficiency")


def test_an_et_that_stops_tracking_forgets_its_rate():
    agent = Agent(1, lambda _: Half(TrackingEt, None, False))
    agent.handle(Start("track", {}, (1, 2), 1))
    for time_s, bits in enumerate(["000" + _encode(0.1, 0.1, 0.1), "", "", "111"]):
        agent.handle(Tick(bits, float(time_s)))
    assert agent.handle(Clock(4.0)).phase != agent.handle(Clock(5.0)).phase
    agent.handle(Tick("0", 6.0))
    assert agent.handle(Clock(7.0)).phase == agent.handle(Clock(8.0)).phase


def phases_after_new_sizes(*announcements):
    """Those of one tracking ET in the next pair of slots, and after the feedback on it. They show all three sizes."""
    agent = Agent(1, lambda _: Half(TrackingEt, None, False))
    agent.handle(Start("track", {}, (1, 2), 1))
    for sizes in announcements:
        agent.handle(Tick("000" + sizes, 0.0))
    return [agent.handle(Tick(bits, float(time_s))).phase for time_s, bits in enumerate(["", "", "111", ""])]


@pytest.mark.parametrize("index", range(24))
def test_a_tracking_et_keeps_its_sizes_when_the_new_ones_have_a_wrong_bit(index):
    old, new = _encode(0.1, 0.1, 0.1), _encode(0.4, 0.3, 0.5)
    garbled = new[:index] + str(1 - int(new[index])) + new[index + 1 :]
    assert phases_after_new_sizes(old, new) != phases_after_new_sizes(old)
    assert phases_after_new_sizes(old, garbled) == phases_after_new_sizes(old)
