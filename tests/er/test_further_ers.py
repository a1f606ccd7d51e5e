"""The hub's knowledge of the further ERs, with the time passed in."""

import pytest

from testbed import Reading
from testbed.bus import messages as m
from testbed.er.further_ers import FurtherErs
from testbed.errors import BenchError

SHARED = m.SharedConfig("mock", 915_000_000, 2.0)
STATE = m.ErState(m.NodeState("pi", "", "meter"))
READ = m.Read(915_000_000, 1, 0.0)
RUN = 7
TWO, THREE = b"2", b"3"


@pytest.fixture
def faults():
    return []


@pytest.fixture
def ers(faults):
    """ER 2 takes part, and ER 3 does not. Both were last heard at 100."""
    ers = FurtherErs([], SHARED, faults.append)
    ers.handle(TWO, "er-2", m.ErHello(2, 20, SHARED, STATE), 100)
    ers.handle(THREE, "er-3", m.ErHello(3, 30, SHARED, STATE), 100)
    ers.take_part([2])
    return ers


def answer(run, sequence, level=1.0):
    return m.Answer(run, sequence, Reading(level, level, level))


def test_only_the_first_answer_to_the_last_question_of_this_run_counts(ers):
    ers.ask(RUN, {2: READ})
    ers.ask(RUN, {2: READ})
    ers.handle(TWO, "er-2", answer(RUN, 1), 100)
    ers.handle(TWO, "er-2", answer(RUN + 1, 2), 100)
    ers.handle(THREE, "er-3", answer(RUN, 2), 100)
    assert ers.answers == {}
    ers.handle(TWO, "er-2", answer(RUN, 2, level=2.0), 100)
    ers.handle(TWO, "er-2", answer(RUN, 2, level=3.0), 100)
    assert ers.answers == {2: answer(RUN, 2, level=2.0)}


@pytest.mark.parametrize("role", ["er-3", "et-2", "operator"])
def test_no_other_key_answers_for_an_er_even_by_its_route(ers, role):
    ers.ask(RUN, {2: READ})
    ers.handle(TWO, role, answer(RUN, 1), 100)
    assert ers.unanswered == {2}


def test_one_that_takes_part_and_falls_silent_breaks_the_run_within_a_lease(ers, faults):
    ers.drop_silent(101.4)
    assert faults == []
    ers.drop_silent(101.6)
    assert faults == ["ER 2 stopped answering"]
    assert list(ers.states) == [3]


def test_one_that_comes_back_by_another_route_has_still_broken_the_run(ers, faults):
    ers.handle(b"new", "er-2", m.ErHello(2, 20, SHARED, STATE), 100)
    assert faults == ["ER 2 reconnected"]
    assert 2 in ers.states


def test_one_that_takes_no_part_may_go_but_then_cannot_take_part(ers, faults):
    ers.roll.disconnected(THREE)
    assert faults == []
    with pytest.raises(BenchError, match="ER 3 is not connected"):
        ers.take_part([2, 3])
