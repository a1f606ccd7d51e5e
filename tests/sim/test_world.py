import cmath
import math
from statistics import fmean, stdev

import numpy as np
import pytest

from testbed.devices.meters.reading import to_dbm, to_watts
from testbed.protocols.rectenna import Rectenna
from testbed.sim.world.world import READING_S, BeatingCarriers
from tests.helpers import mean, simulate

TWO_IN_PHASE = [{1: (-50, 0), 2: (-50, 0)}]


def held(slots, ets=2, **mock):
    records = []
    simulate(ets, protocol="none", channels=TWO_IN_PHASE, hold_slots=slots, mock=mock, record=records.append)
    return [record.ers[1].power_w for record in records]


def test_the_field_is_the_sum_of_the_phasors():
    channel = {1: (-48, 10), 2: (-55, 200), 3: (-51, -70)}
    (result,) = simulate(3, channels=[channel], mock={"tx_power_dbm": 23}, own={"windows": 2})
    field = sum(
        cmath.rect(10 ** ((23 + gain_db) / 20), math.radians(phase_deg + output.phase_deg))
        for (gain_db, phase_deg), output in zip(channel.values(), result.outputs, strict=True)
    )
    assert result.ers[1].power_w == pytest.approx(abs(field) ** 2 / 1000)


def test_one_seed_gives_every_point_the_same_channels():
    def gains(ets, **settings):
        return [[output.alone_w for output in result.outputs[:3]] for result in simulate(ets, 2, **settings)]

    first, second = gains(3, protocol="none")
    assert gains(8, protocol="rpp") == [pytest.approx(first), pytest.approx(second)]
    assert first != pytest.approx(second)
    assert gains(3, protocol="none", seed=2)[0] != pytest.approx(first)


def test_noise_db_is_the_deviation_of_the_readings_in_decibels():
    assert stdev(map(to_dbm, held(4000, noise_db=0.2))) == pytest.approx(0.2, rel=0.05)


def test_the_floor_is_additive_and_clipped():
    assert stdev(held(4000, noise_floor_dbm=-40)) == pytest.approx(to_watts(-40), rel=0.05)
    assert min(held(100, noise_floor_dbm=10)) == 0


def test_drift_is_a_random_walk():
    results = simulate(2, 300, protocol="none", channels=TWO_IN_PHASE, hold_slots=100, mock={"drift_deg_per_slot": 3})
    expected = fmean((1 + math.exp(-(math.radians(3) ** 2) * slot)) / 2 for slot in range(2, 102))
    assert mean(results, "hold_efficiency") == pytest.approx(expected, abs=0.012)


def test_a_small_frequency_offset_beats_and_a_large_one_leaves_no_fringe():
    slow = held(200, frequency_offset_hz=(0, 5))
    assert (slow[99], slow[199]) == pytest.approx((0, 4e-5), abs=1e-8)
    assert held(20, frequency_offset_hz=(0, 23_456)) == pytest.approx([2e-5] * 21, rel=0.02)


@pytest.mark.parametrize("spread_hz", [3, 3000])
def test_many_beating_carriers_average_as_their_pairs_do(spread_hz):
    rng = np.random.default_rng(1)
    offsets_hz, fields = rng.normal(0, spread_hz, 300), rng.normal(size=300) + 1j * rng.normal(size=300)
    pairs = fields.conj() @ np.sinc(np.subtract.outer(offsets_hz, offsets_hz) * READING_S) @ fields
    assert BeatingCarriers(offsets_hz).mean_power(fields) == pytest.approx(pairs.real, rel=1e-6)


def test_an_unknown_lo_phase_spoils_only_the_untrained_beam():
    bench = {"ets": 2, "trials": 100, "channels": TWO_IN_PHASE, "mock": {"unknown_lo_phase": True}}
    assert mean(simulate(**bench, protocol="none")) == pytest.approx(0.5, abs=0.1)
    assert mean(simulate(**bench)) > 0.999


def test_the_meter_settles_with_its_time_constant():
    assert held(2, meter_time_constant_s=0.001) == pytest.approx([4e-5 * (1 - math.exp(-n)) for n in (1, 2, 3)])


@pytest.mark.parametrize(("rf_dbm", "dc_dbm"), [(-15, -30), (-25, -50), (-7, -17)])
def test_a_rectenna_converts_both_ways_within_below_and_above_its_curve(rf_dbm, dc_dbm):
    rectenna = Rectenna([(-20, -40), (-10, -20)])
    assert to_dbm(rectenna.dc_w(to_watts(rf_dbm))) == pytest.approx(dc_dbm)
    assert to_dbm(rectenna.rf_w(to_watts(dc_dbm))) == pytest.approx(rf_dbm)


def read_with(**mock):
    """One ET at -20 dBm, read 400 times."""
    records = []
    channels = [{1: (-50.0, 0.0)}]
    (result,) = simulate(1, mock=mock, channels=channels, protocol="none", hold_slots=400, record=records.append)
    return result, [10 * math.log10(record.ers[1].power_w) + 30 for record in records]


def test_bursts_add_their_power_to_their_share_of_the_readings_and_are_doubted():
    result, dbm = read_with(burst_probability=0.25, burst_dbm=-20)
    assert sorted({round(level, 2) for level in dbm}) == [-20, -16.99]
    assert sum(level > -19 for level in dbm) == pytest.approx(100, abs=25)
    assert [doubt.code for doubt in result.doubts] == ["interference"]
    assert result.hold_efficiency == pytest.approx(1)


@pytest.mark.parametrize(
    ("mock", "reads_dbm"),
    [
        ({"slope_error": 0.05}, -19.5),
        ({"ripple_db": 1, "ripple_period_db": 40}, -19),
        ({"meter_step_db": 3}, -21),
    ],
)
def test_a_meters_scale_can_be_bent_or_coarse(mock, reads_dbm):
    assert read_with(**mock)[1][0] == pytest.approx(reads_dbm)
