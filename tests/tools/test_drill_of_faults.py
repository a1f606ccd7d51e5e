"""What the drill of faults excuses: the slots of a fault that docs/checks.md says is missed, and nothing else."""

import pytest

from tests.support.faulty_bench import Truth
from tools.drills.faults import Stored, judge_trial

STAGES = ["survey"] * 10 + ["train"] * 10 + ["check"] * 10 + ["hold"] * 10 + ["check"] * 10
TRUE_W = 1e-5
TRUTHS = dict.fromkeys(range(len(STAGES)), Truth(TRUE_W, 0.9))  # a reading's raw value is its place
WRONG_POWER = ["stored 1e-12 W for a true 1e-05 W"]


def judged(dark, lies, **trial):
    """The readings at the places `dark` are wrong. The trial's own power is that of place 28, unless `raw` says."""
    readings = [Stored(stage, place, 1e-12 if place in dark else TRUE_W) for place, stage in enumerate(STAGES)]
    trial = {"raw": 28, "efficiency": 0.9, "doubts": ""} | trial
    return judge_trial(trial | {"power_w": readings[trial["raw"]].power_w}, readings, TRUTHS, lies)


@pytest.mark.parametrize(
    ("fault", "slots"), [(range(12, 15), 3), (range(10, 26), 10), (range(35, 42), 5), (range(8, 15), 5)]
)
def test_the_slots_of_a_short_fault_are_counted_apart(fault, slots):
    assert judged(fault, [fault]) == ([], slots)


def test_a_fault_that_reaches_further_into_a_check_must_leave_a_doubt():
    assert judged(range(15, 27), [range(15, 27)], doubts="interference") == ([], 5)


def test_only_the_readings_that_a_fault_made_wrong_count():
    assert judged([12], [range(8, 20)]) == ([], 1)


@pytest.mark.parametrize("fault", [range(7, 15), range(15, 27), [15, 35], [27, *range(29, 35)]])
def test_a_fault_that_a_check_should_have_caught_excuses_nothing(fault):
    assert judged(fault, [fault]) == (WRONG_POWER, 0)


def test_a_slot_that_no_fault_touched_is_not_excused():
    assert judged([12], []) == (WRONG_POWER, 0)
    assert judged([12, 13, 14], [[12, 14]]) == (WRONG_POWER, 2)


def test_a_trials_own_numbers_are_never_excused():
    fault = range(18, 22)
    assert judged(fault, [fault], raw=21) == (WRONG_POWER, 2)
    assert judged(fault, [fault], efficiency=0.5) == (["stored an efficiency of 0.5000 for a true 0.9000"], 2)
