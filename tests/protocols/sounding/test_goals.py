"""The goals of sounding, their bound, and the planner on known channels."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from testbed.protocols import goals
from testbed.protocols.goals import bound, bound_with_nulls, taking_turns, value
from testbed.protocols.harvest import Harvest, from_codes
from testbed.protocols.receivers import Receiver
from testbed.protocols.rectenna import Rectenna
from testbed.protocols.sounding.planner import plan
from tests.protocols.sounding.bench import CURVE, draw_channels, served

EVERY_BEAM = np.exp(2j * np.pi / 16 * np.array([(0, *rest) for rest in itertools.product(range(16), repeat=3)])).T


def by_id(channels):
    return dict(enumerate(channels, 1))


def searched(goal, ers, channels):
    """The best value over every beam of four ETs with 16 phases, and over every way to share the time."""
    harvested_w = Harvest(ers[0].curve)(np.abs(channels @ EVERY_BEAM) ** 2)
    weights = np.array([er.weight for er in ers])
    if goal == "sum":
        return (weights @ harvested_w).max()
    worth = harvested_w / weights[:, None]
    least_time = linprog(np.ones(worth.shape[1]), A_ub=-worth / worth.max(), b_ub=-np.ones(len(ers)))
    return worth.max() / least_time.fun


def planned(goal, ers, channels):
    beams, counts = plan(goal, ers, by_id(channels), 8)
    rf_w = np.abs(channels @ from_codes(np.array(beams), 8).T) ** 2
    return {er.id: Harvest(er.curve)(row) @ counts / sum(counts) for er, row in zip(ers, rf_w, strict=True)}


def weighted(curve):
    return [Receiver(1, curve=curve), Receiver(2, weight=2.0, curve=curve), Receiver(3, weight=0.5, curve=curve)]


@pytest.mark.parametrize("curve", [None, CURVE], ids=["rf", "dc"])
@pytest.mark.parametrize("goal", ["fair", "sum"])
def test_no_schedule_of_an_exhaustive_search_beats_the_bound(goal, curve, monkeypatch):
    ers = weighted(curve)
    for seed in range(4):
        channels = draw_channels(3, 4, seed) * (0.7, 1, 2, 4)[seed]
        best = searched(goal, ers, channels)
        converged = bound(goal, ers, by_id(channels))
        assert best <= converged
        with monkeypatch.context() as patch:
            patch.setattr(goals, "_ROUNDS", 1)
            assert converged <= bound(goal, ers, by_id(channels))


@pytest.mark.parametrize(("curve", "gain"), [(None, 1), (CURVE, 4)], ids=["rf", "dc"])
@pytest.mark.parametrize("goal", ["fair", "sum"])
def test_the_bound_is_tight_away_from_a_threshold(goal, curve, gain):
    ers = weighted(curve)
    for seed in range(3):
        channels = gain * draw_channels(3, 4, seed)
        assert searched(goal, ers, channels) > 0.95 * bound(goal, ers, by_id(channels))


@pytest.mark.parametrize("curve", [None, CURVE], ids=["rf", "dc"])
@pytest.mark.parametrize("goal", ["fair", "sum"])
def test_the_planner_finds_what_an_exhaustive_search_does(goal, curve):
    ers = weighted(curve)
    for seed in range(3):
        channels = draw_channels(3, 4, seed)
        assert value(goal, ers, planned(goal, ers, channels)) > 0.99 * searched(goal, ers, channels)


def test_the_bound_for_one_er_is_its_focus():
    channels = draw_channels(1, 5)
    focus_w = np.abs(channels).sum() ** 2
    assert bound("fair", [Receiver(1, weight=2.0)], by_id(channels)) == pytest.approx(focus_w / 2)
    assert bound("sum", served(1, CURVE), by_id(channels)) == pytest.approx(Rectenna(CURVE).dc_w(focus_w))


def test_an_er_that_nothing_reaches_makes_the_fair_bound_zero_and_adds_nothing_to_a_sum():
    channels = by_id(draw_channels(3, 4) * [[1], [1], [0]])
    assert bound("fair", served(3), channels) == 0
    assert bound("sum", served(3), channels) == pytest.approx(bound("sum", served(2), channels))


def test_no_beam_with_a_null_beats_the_bound_with_nulls():
    for seed in range(4):
        channels = draw_channels(2, 4, seed)
        own, other = channels[:, np.abs(channels[1]).argsort()]
        # Whatever the other phases are, the last ET's field can close the null. It may not exceed its amplitude.
        beams = EVERY_BEAM.copy()
        beams[3] = -(other[:3] @ beams[:3]) / other[3]
        best_w = (np.abs(own @ beams) ** 2)[np.abs(beams[3]) <= 1].max()
        most_w = bound_with_nulls("fair", Receiver(1), [Receiver(2)], {1: own, 2: other})
        assert 0.8 * most_w < best_w <= most_w


def test_turns_are_as_long_as_the_weights_and_light_every_er():
    turns = taking_turns([Receiver(1), Receiver(2, weight=3.0)], {1: [1, 1j], 2: [2, -2j], 3: [1, 0]})
    assert [share for share, _ in turns] == [0.25, 0.75]
    assert turns[0][1] == pytest.approx({1: 4, 2: 0, 3: 1})
    assert turns[1][1] == pytest.approx({1: 0, 2: 16, 3: 1})


@pytest.mark.parametrize("gain", [0.05, 0.2, 0.3, 1])
def test_fair_never_plans_worse_than_taking_turns(gain):
    ers = weighted(CURVE)
    channels = gain * draw_channels(3, 16)
    fair = value("fair", ers, planned("fair", ers, channels))
    assert fair >= 0.9999 * value("fair", ers, planned("turns", ers, channels))


def test_fair_meets_needs_that_are_a_million_times_apart():
    ers = [Receiver(1, weight=1e-6), Receiver(2), Receiver(3, weight=1e6)]
    channels = draw_channels(3, 8)
    assert value("fair", ers, planned("fair", ers, channels)) > 0.99 * bound("fair", ers, by_id(channels))


def test_arrays_harvest_what_the_rectenna_does():
    rf_w = np.append(0, np.geomspace(1e-12, 1, 50))
    assert Harvest(CURVE)(rf_w) == pytest.approx([Rectenna(CURVE).dc_w(w) for w in rf_w], rel=1e-9, abs=0)
