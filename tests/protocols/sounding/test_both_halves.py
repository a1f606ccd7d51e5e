"""Sounding's two halves together: the fit, the goals, nulls and the hold."""

import numpy as np
import pytest

from testbed.config.recordings import read_rectenna
from testbed.protocols.goals import bound_with_nulls
from testbed.protocols.receivers import Receiver
from testbed.protocols.rectenna import Rectenna
from testbed.protocols.sounding import SOUNDING
from testbed.protocols.sounding.nulls import Nuller
from tests.protocols.sounding.bench import CURVE, Bench, draw_channels, served


def error_db(bench, er=1):
    true = bench.channels[er - 1]
    fitted = np.array(bench.training.schedule.channels[er])
    turn = np.exp(1j * np.angle(np.vdot(fitted, true)))
    return 20 * np.log10(np.linalg.norm(fitted * turn - true) / np.linalg.norm(true))


def with_nulls(nulls=1, ets=16, seed=0, curve=None, **keys):
    ers = [Receiver(1), *(Receiver(er, "protected", curve=curve) for er in range(2, nulls + 2))]
    return Bench(draw_channels(nulls + 1, ets, seed), ers, seed=seed, **keys)


def scramble(bench, degrees):
    bench.channels *= np.exp(1j * np.radians(degrees) * np.random.default_rng(1).normal(size=len(bench.roster)))


@pytest.mark.parametrize(("ers", "slots"), [(1, 48), (3, 64)])
def test_a_sound_bench_is_fitted_from_the_first_probes(ers, slots):
    bench = Bench(draw_channels(ers, 16))
    schedule = bench.train()
    assert len(bench.rf_w) == slots
    assert error_db(bench, ers) < -24
    assert schedule.poorly_fitted == ()


def test_a_noisy_meter_gets_more_probes():
    bench = Bench(draw_channels(1, 16), noise_db=1.0)
    assert bench.train().poorly_fitted == ()
    assert len(bench.rf_w) > 48
    assert bench.efficiency() > 0.96


def test_bursts_do_not_mislead_the_fit():
    for seed in range(5):
        bench = Bench(draw_channels(1, 16, seed), seed=seed)
        bench.disturb = lambda slot, rf_w: rf_w + 0.01 * (slot % 33 == 5)
        assert bench.train().poorly_fitted == ()
        assert error_db(bench) < -18


@pytest.mark.parametrize(("limit", "share"), [("ceiling_w", 1.2), ("flags_below_w", 0.5), ("floor_w", 0.1)])
def test_readings_beyond_the_meters_range_do_not_mislead_the_fit(limit, share):
    for seed in range(3):
        bench = Bench(draw_channels(1, 16, seed), seed=seed)
        setattr(bench, limit, share * np.linalg.norm(bench.channels) ** 2)
        bench.train()
        assert error_db(bench) < -17


def test_a_dc_meter_is_read_through_its_curve():
    bench = Bench(draw_channels(1, 16), served(1, CURVE), dc=True)
    bench.train()
    assert error_db(bench) < -24


def test_probes_close_in_on_a_rectenna_that_hears_few_random_ones():
    bench = Bench(0.1 * draw_channels(1, 24), served(1, CURVE), dc=True)
    bench.flags_below_w = Rectenna(CURVE).dc_w(3 * np.linalg.norm(bench.channels) ** 2)  # one random probe in 20
    assert bench.train().poorly_fitted == ()
    assert len(bench.rf_w) <= 16 * 24
    assert bench.efficiency() > 0.97


def near_threshold(shared_data, seed, rf_dbm):
    """Random probes bring this much RF. The P2110B's DC leaves the floor at -19 dBm."""
    channels = draw_channels(1, 24, seed)
    channels *= 10 ** (rf_dbm / 20 - 1.5) / np.linalg.norm(channels)
    curve = read_rectenna(shared_data / "rectenna-p2110b.csv")
    bench = Bench(channels, served(1, curve), seed=seed, dc=True)
    bench.floor_w = 10**-10.1
    return bench


@pytest.mark.slow
def test_probes_do_not_stay_near_a_peak_of_the_floors_noise(shared_data):
    for seed in range(8):
        bench = near_threshold(shared_data, seed, -26)
        bench.train()
        assert bench.efficiency() > 0.8


@pytest.mark.slow
def test_a_floors_noise_through_a_steep_curve_is_not_believed(shared_data):
    for seed in range(3):
        assert near_threshold(shared_data, seed, -60).train().poorly_fitted == (1,)


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_the_scale_of_a_relative_meter_does_not_matter(scale):
    bench = Bench(scale * draw_channels(1, 8))
    bench.train()
    assert bench.efficiency() > 0.99


@pytest.mark.parametrize("floor_w", [0.0, 1e-10])
@pytest.mark.parametrize("goal", ["fair", "sum", "turns"])
def test_an_er_that_hears_nothing_is_named(goal, floor_w):
    bench = Bench(draw_channels(3, 6) * [[1], [0], [1]], goal=goal, max_slots_per_et=12)
    bench.floor_w = floor_w
    assert bench.train().poorly_fitted == (2,)
    assert len(bench.rf_w) == 12 * 6


def test_a_bench_on_which_nothing_is_heard_still_ends():
    for bench in (Bench(np.zeros((2, 3))), Bench(np.zeros((2, 3)), with_nulls().receivers)):
        assert bench.train().poorly_fitted == (1, 2)


@pytest.mark.parametrize(("ers", "ets"), [(1, 1), (2, 1), (1, 2), (2, 2), (3, 3), (16, 6)])
def test_few_ets_serve_many_ers_efficiently(ers, ets):
    bench = Bench(draw_channels(ers, ets))
    bench.train()
    assert bench.efficiency() > 0.9


def test_dead_ets_cost_nothing_more():
    bench = Bench(draw_channels(2, 8) * [0, 1, 1, 0, 1, 1, 1, 1])
    assert bench.train().poorly_fitted == ()
    assert bench.efficiency() > 0.93


def test_a_recorded_er_is_ignored():
    bench = Bench(draw_channels(2, 8), [Receiver(1, "recorded"), Receiver(2)])
    assert list(bench.train().channels) == [2]
    assert len(bench.rf_w) == 24


@pytest.mark.parametrize("goal", ["fair", "sum", "turns"])
def test_the_ets_end_on_at_the_beam_with_the_largest_share(goal):
    bench = Bench(draw_channels(3, 8), [Receiver(1), Receiver(2, weight=3.0), Receiver(3)], goal=goal)
    shares, beams = zip(*bench.train().beams, strict=True)
    assert sum(shares) == pytest.approx(1)
    assert shares[0] == max(shares)
    assert bench.training.weights == beams[0]


def test_fair_gives_power_in_proportion_to_the_weights():
    bench = Bench(draw_channels(2, 16), [Receiver(1), Receiver(2, weight=3.0)])
    bench.train()
    assert bench.mean_w()[2] / bench.mean_w()[1] == pytest.approx(3, rel=0.08)


def test_a_sum_favours_the_heavy_er():
    bench = Bench(draw_channels(2, 16), [Receiver(1), Receiver(2, weight=100.0)], goal="sum")
    bench.train()
    assert bench.mean_w()[2] > 0.99 * np.abs(bench.channels[1]).sum() ** 2


def test_one_seed_gives_one_schedule():
    assert Bench(draw_channels(3, 6)).train() == Bench(draw_channels(3, 6)).train()


def test_the_ets_are_muted_while_the_hub_fits_and_plans():
    bench = with_nulls()
    bench.train()
    assert bench.on_while_computing[:3] == [False] * 3


def test_a_null_is_deep_within_twelve_slots_and_costs_little():
    for seed in range(5):
        bench = with_nulls(seed=seed)
        assert bench.train().beyond_a_null == ()
        assert len(bench.rf_w) <= 64 + 12
        assert bench.depths_db()[1] < -50
        most_w = bound_with_nulls("fair", bench.receivers[0], bench.receivers[1:], dict(enumerate(bench.channels, 1)))
        assert bench.now_w()[0] > 0.97 * most_w


def test_three_nulls_at_once_are_all_deep():
    bench = with_nulls(3)
    bench.train()
    assert bench.depths_db()[1:].max() < -45


def test_a_dc_meter_can_be_protected():
    bench = with_nulls(curve=CURVE, dc=True)
    bench.train()
    assert bench.depths_db()[1] < -50


def test_refining_stops_when_the_null_is_below_the_floor():
    bench = with_nulls()
    bench.flags_below_w = 0.005 * np.linalg.norm(bench.channels[1]) ** 2
    bench.train()
    assert len(bench.rf_w) == 64 + 1


def test_a_floors_noise_is_not_taken_for_a_field_to_cancel():
    for seed in range(10):
        bench = with_nulls(seed=seed)
        floor_w = 0.03 * np.linalg.norm(bench.channels[1]) ** 2
        bench.disturb = lambda slot, rf_w, floor_w=floor_w: rf_w + floor_w * (slot > 64) * (slot % 3 + 9) / 10
        bench.train()
        assert bench.now_w()[1] == bench.rf_w[64][1]


def test_refining_never_ends_on_a_worse_beam_than_it_has_seen(monkeypatch):
    monkeypatch.setattr(Nuller, "cancel", lambda _self, beams, _rf_w: [0] * len(beams[0]))
    bench = with_nulls(noise_db=0.01)
    bench.train()
    assert bench.now_w()[1] == min(rf_w[1] for rf_w in bench.rf_w[64:])


@pytest.mark.parametrize(
    "channels",
    [[[1], [1]], [[1, 1, 1], [5, 1j, 1]], [[1, 1j, 1, -1], [1, 1j, 1, -1]]],
    ids=["one ET", "one ET outweighs the rest", "both ERs in one place"],
)
def test_a_null_that_the_channel_does_not_allow_is_named(channels):
    assert Bench(channels, with_nulls().receivers).train().beyond_a_null == (2,)


def test_a_hold_gives_each_er_what_the_schedule_promises():
    bench = Bench(draw_channels(4, 8))
    bench.train()
    assert not bench.drive(bench.hold(None), 1000)
    assert np.mean(bench.rf_w[-1000:], axis=0) == pytest.approx(list(bench.mean_w().values()), rel=0.01)


@pytest.mark.parametrize("goal", ["fair", "sum", "turns"])
def test_a_hold_ends_only_when_the_goal_is_lost_and_the_ets_can_be_trained_again(goal):
    bench = Bench(draw_channels(3, 12), goal=goal)
    bench.train()
    trained = bench.efficiency()
    steps = bench.hold(0.8)
    bench.disturb = lambda slot, rf_w: rf_w + 0.01 * (slot % 40 == 0)
    assert not bench.drive(steps, 300)

    scramble(bench, 60)
    assert bench.drive(steps, 100)

    again = SOUNDING.receiver(bench.training)
    bench.drive([next(again)])
    bench.drive(again)
    assert bench.efficiency() == pytest.approx(trained, abs=0.05)


def test_noise_alone_does_not_end_a_hold():
    for seed in range(3):
        bench = Bench(draw_channels(1, 4, seed), noise_db=1.0, seed=seed)
        bench.train()
        assert not bench.drive(bench.hold(0.9), 300)


def test_a_null_that_has_become_shallow_is_mended_in_place():
    bench = with_nulls()
    bench.train()
    steps = bench.hold(0.5)
    assert not bench.drive(steps, 50)
    scramble(bench, 15)
    shallow_db = bench.depths_db()[1]
    assert not bench.drive(steps, 50)
    assert bench.depths_db()[1] < shallow_db - 15
