import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed import efficiency_bound, phase_error_bound, required_slots
from testbed.protocols.paper.search import Judge, Search, SearchSettings
from testbed.protocols.phases import wrap
from tests.helpers import CHECKOUT, simulate

VECTORS = [json.loads(line) for line in (CHECKOUT / "tests/data/search-vectors.jsonl").read_text().splitlines()]
ALGORITHMS = st.sampled_from(["a1", "a2"])


def degrees(phases):
    return pytest.approx([math.degrees(phase) for phase in phases], abs=1e-6)


def find(target, settings):
    search, judge = Search(settings), Judge(settings)
    while not search.done:
        search.narrow(judge.feedback([-abs(wrap(probe - target)) for probe in search.probes]))
    return search.best


@pytest.mark.parametrize("vector", VECTORS, ids=lambda v: f"{v['algorithm']}-{v['bits']}-{v['target_deg']}")
def test_the_search_matches_the_papers_set_definitions(vector):
    settings = SearchSettings(vector["algorithm"], vector["bits"], len(vector["windows"]))
    search, judge = Search(settings), Judge(settings)
    for window in vector["windows"]:
        assert window["probes_deg"] == degrees(search.probes)
        feedback = judge.feedback([math.cos(probe - math.radians(vector["target_deg"])) for probe in search.probes])
        extra = str(int(window["improved"])) if "improved" in window else ""
        assert feedback == format(window["best_index"], f"0{vector['bits']}b") + extra
        search.narrow(feedback)
        assert window["set_after_deg"] == degrees([search.low, search.high])
    assert [vector["final_deg"]] == degrees([search.best])


@given(ALGORITHMS, st.integers(1, 8), st.integers(1, 6), st.floats(-math.pi, math.pi))
def test_error_stays_within_its_bound(algorithm, bits, windows, target):
    settings = SearchSettings(algorithm, bits, windows)
    assert abs(wrap(find(target, settings) - target)) <= phase_error_bound(algorithm, bits, windows << bits) + 1e-12


@pytest.mark.parametrize("algorithm", ["a1", "a2"])
def test_the_error_bound_is_attained(algorithm):
    error = abs(find(math.pi - 1e-9, SearchSettings(algorithm, 2, 3)) - math.pi)
    assert error == pytest.approx(phase_error_bound(algorithm, 2, 12))


@given(st.integers(1, 4), st.randoms(use_true_random=False))
def test_any_feedback_leaves_a_smaller_set_around_the_best_phase(bits, random):
    search = Search(SearchSettings("a2", bits, 6))
    for window in range(6):
        low, high = search.low, search.high
        search.narrow("".join(random.choice("01") for _ in range(bits + (window > 0))))
        assert low - 1e-12 <= search.low <= search.best <= search.high <= high + 1e-12
        assert 0 < search.high - search.low < high - low


@given(ALGORITHMS, st.integers(1, 3), st.integers(1, 4), st.integers(2, 9), st.integers(0, 1000))
def test_efficiency_stays_above_its_bound(algorithm, bits, windows, ets, seed):
    (result,) = simulate(ets, seed=seed, own={"algorithm": algorithm, "bits": bits, "windows": windows})
    gains = [output.alone_w for output in result.outputs]
    assert result.efficiency >= efficiency_bound(algorithm, bits, windows << bits, gains) - 1e-12


def test_required_slots_match_the_papers_example():
    assert required_slots("a1", 1, 0.99, [1] * 5) == pytest.approx(9.6189, abs=1e-4)
    assert required_slots("a1", 1, 0.999, [1] * 5) == pytest.approx(12.9462, abs=1e-4)


@given(ALGORITHMS, st.integers(1, 3), st.floats(0.96, 0.99999), st.lists(st.floats(0.1, 1), min_size=4, max_size=9))
def test_required_slots_inverts_the_efficiency_bound(algorithm, bits, target, gains):
    slots = required_slots(algorithm, bits, target, gains)
    assert efficiency_bound(algorithm, bits, slots, gains) == pytest.approx(target)


def test_required_slots_run_from_one_window_to_infinity_and_refuse_decibels():
    assert required_slots("a2", 1, 0.1, [1, 1]) == 2
    assert required_slots("a2", 1, 1.0, [1, 1]) == math.inf
    with pytest.raises(ValueError, match="linear power gains"):
        required_slots("a1", 1, 0.9, [-50, -53])
