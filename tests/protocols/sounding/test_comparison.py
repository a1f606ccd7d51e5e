"""Short versions of `python -m tools.benchmarks.compare_sounding`, through the real `simulate`."""

import pytest

from tools.benchmarks.compare_sounding import Case

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("case", "efficiency", "slots_per_et"),
    [(Case(16, 4), 0.94, 4), (Case(16, 4, "sum"), 0.98, 4), (Case(16, 1), 0.995, 3), (Case(64, 1), 0.995, 3)],
    ids=lambda value: getattr(value, "name", ""),
)
def test_sounding_reaches_its_efficiency_and_slots_on_the_papers_channel(case, efficiency, slots_per_et):
    trials = case.run(8)
    assert trials.efficiency.mean() >= efficiency
    assert trials.slots.max() == slots_per_et * case.ets


@pytest.mark.parametrize(
    ("case", "efficiency"),
    [(Case(42, 4), 0.94), (Case(42, 8), 0.92), (Case(42, 8, "sum"), 0.98), (Case(16, 4, rectenna="SMS7630"), 0.92)],
    ids=lambda value: getattr(value, "name", ""),
)
def test_sounding_reaches_its_efficiency_on_measured_channels_or_a_measured_rectenna(shared_data, case, efficiency):
    assert case.run(4, shared_data).efficiency.mean() >= efficiency


@pytest.mark.parametrize("rectenna", ["SMS7630", "P2110B"])
def test_near_a_threshold_fair_is_as_good_as_taking_turns(shared_data, rectenna):
    assert Case(42, 4, rectenna=rectenna).run(4, shared_data).over_turns.mean() >= 0.97


def test_a_null_is_deep_and_is_scored_against_the_best_beam_with_a_null():
    trials = Case(16, 2, nulls=1).run(10)
    assert trials.null_db.quantile(0.9) <= -50
    assert trials.slots.max() <= 4 * 16 + 12
    assert trials.efficiency.mean() >= 0.97


def test_a_null_that_cannot_be_made_is_not_in_the_bound():
    assert Case(1, 2, nulls=1).run(1).efficiency.mean() == pytest.approx(1)
