"""Comparing the scale that a campaign began with, and today's."""

from testbed.results.scales import StoredScale, changed_scales
from testbed.results.upgrades import first_release_scale


def test_a_meters_key_named_unit_is_not_taken_for_the_unit_of_its_raw_readings():
    facts = {"power_kind": "rf", "raw_unit": "W"}
    mock = first_release_scale(facts, {"meter": "scpi", "unit": "dBm"})  # it stored the keys of a meter it did not use
    assert changed_scales({1: mock}, {1: StoredScale("rf", "W")}) == ""

    before = StoredScale("rf", "W", {"unit": "dBm"})
    now = StoredScale("rf", "V", {"unit": "dBm"})
    assert changed_scales({1: before}, {1: now}) == "unit of raw was W and is now V"
