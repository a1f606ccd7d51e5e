"""Fringe training and tracking where each ET has its own clock."""

import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.protocols.fringe.fit import beat_probe, fit_beat
from testbed.protocols.phases import wrap
from testbed.sim.world.world import World
from tests.helpers import mean, simulate

SEPARATE = {"protocol": "fringe", "own": {"clocks": "separate"}, "settle_s": 0.01}
OFFSETS = {"noise_db": 0.1, "frequency_offset_hz": 3.0}


@given(st.floats(-math.pi, math.pi), st.floats(-0.35, 0.35), st.integers(0, 99))
def test_the_fit_finds_phase_and_rate_from_uneven_slots(peak, turns_a_slot, seed):
    jitter, rate = random.Random(seed).uniform, turns_a_slot * math.tau / 0.01
    probes, times = [beat_probe(n) for n in range(12)], [0.01 * (n - 5.5 + jitter(-0.15, 0.15)) for n in range(12)]
    fit, found = fit_beat(
        probes, [2 + math.cos(p - peak - rate * t) for p, t in zip(probes, times, strict=True)], times
    )
    assert (wrap(fit.phase - peak), found - rate, fit.amplitude - 1) == pytest.approx((0, 0, 0), abs=0.02)


@pytest.mark.parametrize(("ets", "trials"), [(1, 1), (2, 10), (8, 20), (40, 2)])
def test_training_aligns_carriers_that_are_hertz_apart_in_at_most_25_slots_an_et(ets, trials):
    results = simulate(ets, trials, mock=OFFSETS, **SEPARATE)
    assert mean(results) > 0.99
    assert max(result.slots for result in results) <= 25 * ets


def test_the_beam_is_lost_if_separate_clocks_are_taken_for_one():
    assert mean(simulate(8, 10, mock=OFFSETS, protocol="fringe", settle_s=0.01, hold_slots=50), "hold_efficiency") < 0.3


def test_each_et_goes_on_turning_with_no_feedback():
    results = simulate(8, 10, mock=OFFSETS, hold_slots=100, **SEPARATE)
    assert (mean(results, "hold_efficiency") > 0.99, mean(results, "hold_feedback_bits")) == (True, 0)


@pytest.mark.parametrize(("walk_hz", "least"), [(0, 0.97), (0.05, 0.94)])
@pytest.mark.slow
def test_tracking_holds_the_beam(walk_hz, least):
    mock = OFFSETS | {"frequency_walk_hz": walk_hz}
    assert mean(simulate(8, 4, mock=mock, hold_slots=3000, maintain="track", **SEPARATE), "hold_efficiency") > least


def test_tracking_holds_the_beam_through_uneven_slots_and_stalls(monkeypatch):
    draw, advance = random.Random(1), World.advance

    def unevenly(world, settle_s):
        advance(world, settle_s + draw.uniform(0, 0.003) + 0.05 * (draw.random() < 0.01))

    monkeypatch.setattr(World, "advance", unevenly)
    mock = OFFSETS | {"frequency_offset_hz": 1.0}
    assert mean(simulate(6, 6, mock=mock, hold_slots=1000, maintain="track", **SEPARATE), "hold_efficiency") > 0.97


def test_the_walk_is_per_root_second():
    """Two carriers' phase difference then has the variance 2 (2 pi w)^2 t^3 / 3."""
    in_phase = [{1: (-50, 0), 2: (-50, 0)}]
    records = []
    held = {"protocol": "none", "hold_slots": 99, "settle_s": 0.009, "record": records.append}
    simulate(2, 300, mock={"frequency_walk_hz": 0.1}, channels=in_phase, **held)
    last = [record.efficiency for record in records[99::100]]
    assert sum(last) / 300 == pytest.approx((1 + math.exp(-((math.tau * 0.1) ** 2) / 3)) / 2, abs=0.015)
