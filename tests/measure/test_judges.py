import cmath
import math
import random

import pytest

from testbed import Reading
from testbed.measure import stimulus
from testbed.measure.beat import judge_beat
from testbed.measure.level import Noise, judge_level, judge_scatter
from testbed.measure.repeats import Repeats
from testbed.measure.response import judge_response
from testbed.protocols.fringe.fit import beat_probe


def readings(levels):
    return [Reading(level, level, level) for level in levels]


def test_noise_is_never_taken_for_a_response_or_for_a_fault():
    gauss = random.Random(1).gauss
    samples = [[gauss(0, 1) for _ in range(count)] for count in (6, 32, 64, 128) for _ in range(100)]
    assert {judge_response(readings(levels), 0).verdict for levels in samples} == {"unsure", "silent"}


def test_two_meters_can_judge_one_stimulus():
    lit = [float(bool(pattern)) for pattern in stimulus.switching(stimulus.solo(1), stimulus.DARK)]
    assert judge_response(readings(lit), 0.03).verdict == "follows"
    assert judge_response(readings([0.0, *lit[:-1]]), 0.03).verdict == "behind"


@pytest.mark.parametrize("ets", [1, 2, 5, 16])
def test_a_beam_and_its_tilted_patterns_have_the_mean_power_of_the_ets_alone(ets):
    draw = random.Random(ets).uniform
    fields = {et: cmath.rect(draw(0, 1), draw(0, math.tau)) for et in range(ets)}
    beam = {et: cmath.rect(draw(0, 1), draw(-3, 3)) for et in fields}
    patterns = [beam, *stimulus.tilted(beam)]
    powers = [abs(sum(fields[et] * weight for et, weight in one.items())) ** 2 for one in patterns]
    assert sum(powers) / ets == pytest.approx(sum(abs(fields[et] * beam[et]) ** 2 for et in fields))


@pytest.mark.parametrize(
    ("levels", "value", "is_confirmed"),
    [
        ([1.0], 1, False),
        ([1.0, 1.1], 1.05, True),
        ([9.0, 1.0], 1, False),
        ([9.0, 1.0, 1.0], 1, True),
        ([9.0, 9.0, 1.0], 9, False),
        ([9.0] * 5 + [1.0], 9, True),
    ],
)
def test_a_level_is_confirmed_by_readings_that_agree_with_none_far_below(levels, value, is_confirmed):
    level = judge_level(readings(levels), Noise())
    assert level.value == pytest.approx(value)
    assert level.is_confirmed == is_confirmed


def test_noise_that_is_clipped_at_zero_has_no_bursts():
    gauss = random.Random(1).gauss
    for _ in range(50):
        assert judge_scatter(readings([max(0.0, gauss(0, 1)) for _ in range(64)]), 0.0).bursts == []


def test_bursts_hardly_move_a_beat():
    turns = [beat_probe(index) for index in range(24)]
    levels = [2 + 2 * math.cos(turn - 1 - 0.5 * (time - 11.5)) for time, turn in enumerate(turns)]
    for index in (2, 9, 17):
        levels[index] += 100
    beat = judge_beat(turns, levels, range(24), None)
    assert beat.rate == pytest.approx(0.5, abs=0.02)
    assert beat.fit.phase == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("before", "after", "is_stuck"),
    [
        (range(20), range(30, 50), True),
        ([1, 1, 2, 2, 2, 3, 3, 3, 3], range(30, 50), False),
        (range(20), [30, 30, 30, 31, 31, *range(32, 50)], False),
        (range(20), range(20), False),
    ],
    ids=["abrupt", "came to rest", "left slowly", "the top of its range"],
)
def test_a_long_repeat_is_stuck_only_between_lively_readings(before, after, is_stuck):
    repeats = Repeats()
    for reading in readings([*before, *[25] * 30, *after]):
        repeats.note(reading)
    assert bool(repeats.stuck_at()) == is_stuck


def test_dark_readings_that_repeat_a_noisy_lit_one_are_stale_and_not_bursts():
    gauss = random.Random(1).gauss
    levels = [1e-4 + is_on * gauss(1, 0.01) for is_on in stimulus.IS_ON]
    after_lit = [index for index in range(1, 128) if levels[index] < 0.5 < levels[index - 1]]
    for index in after_lit[::10]:
        levels[index] = levels[index - 1]
    assert judge_response(readings(levels), 0.03).verdict == "sometimes"
