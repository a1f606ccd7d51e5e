"""Means of fewer trials than were completed."""

import pytest

from tests.hardware_mode import TWO, campaign


@pytest.mark.report
def test_a_mean_shows_how_many_trials_it_rests_on(lab, hardware):
    bench = hardware({"trials": 5}, channel=TWO)

    def raise_the_floor_after_two_trials(answer):
        bench.dark_mw = 0.004 if lab.completed() >= 2 else bench.dark_mw
        return answer

    bench.fault = raise_the_floor_after_two_trials
    output, trials = campaign(lab)
    assert [bool(trial["efficiency"]) for trial in trials if trial["status"] == "ok"] == [True] * 2 + [False] * 3
    assert all("(n = 2)" in text for text in (output, (lab.out / "report.html").read_text()))
