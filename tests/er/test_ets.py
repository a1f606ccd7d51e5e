"""The ER's knowledge of the ETs, with the time passed in."""

import pytest

from testbed.bus import messages as m
from testbed.er.ets import Ets
from testbed.protocols.events import Action, Tick
from testbed.trial.records import Setup

SHARED = m.SharedConfig("mock", 915_000_000, 2.0)
NODE = m.NodeState("pi", "", "radio")
A, B = b"a", b"b"


@pytest.fixture
def sent():
    return []


@pytest.fixture
def ets(sent):
    ets = Ets(sent, SHARED, m.Welcome(b""))
    for et, route in ((1, A), (2, B)):
        hello(ets, route, et, instance=et, now=100)
    ets.begin_run(Setup({1: -20.0}, 915_000_000, 0, {1: 1}))
    return ets


def hello(ets, route, et, instance, now):
    ets.handle(route, None, m.Hello(et, instance, SHARED, NODE), now, 0)


def test_a_lease_is_what_the_operator_has_left_and_only_for_the_runs_ets(ets, sent):
    for route in (A, B):
        ets.handle(route, None, m.Ping(5), 100, lease_left=0.7)
    assert [(lease.run, lease.seconds) for _, lease in sent[-2:]] == [(ets.run, 0.7), (0, 0.7)]
    assert sent[-2][1].gain_db == -20


def test_only_the_answer_to_the_last_command_of_this_run_counts(ets):
    ets.command([(1, Tick())])
    for route, run, sequence in ((A, ets.run, 0), (A, ets.run + 1, 1), (B, ets.run, 0)):
        ets.applied(route, m.Applied(run, sequence, Action()))
    assert ets.unanswered == {1}
    ets.applied(A, m.Applied(ets.run, 1, Action()))
    assert (ets.unanswered, ets.answers) == (set(), [(1, Action())])


def test_an_et_that_falls_silent_ends_the_run_and_may_still_be_on(ets, sent):
    ets.handle(B, None, m.Ping(5), 102, 2)
    ets.roll.drop_silent(102.9)
    assert ets.run
    ets.roll.drop_silent(103.1)
    assert (ets.run, ets.fault, ets.maybe_on, sent[-1]) == (0, "ET 1 stopped answering", {1}, (B, m.Silence()))


def test_off_needs_a_fresh_report_with_no_problem_from_each(ets):
    ets.handle(A, None, m.Report(NODE), 100, 0)  # from before it was armed
    assert ets.maybe_on == {1}
    ets.turn_off()
    ets.handle(A, None, m.Report(m.NodeState("pi", "", "radio", "unplugged")), 100, 0)
    assert (ets.maybe_on, ets.all_have_answered()) == ({1, 2}, False)
    ets.handle(B, None, m.Report(NODE), 100, 0)
    assert (ets.maybe_on, ets.all_have_answered()) == ({1}, True)


def test_a_rival_is_refused_only_if_the_first_daemon_has_spoken_since_that_rival_asked(ets, sent):
    hello(ets, b"c", 1, instance=10, now=100.1)
    ets.handle(A, None, m.Ping(5), 100.2, 2)
    hello(ets, b"d", 1, instance=11, now=100.3)
    assert sent[-1] == (b"d", m.Wait())
    hello(ets, b"c", 1, instance=10, now=100.4)
    assert "already in use" in sent[-1][1].reason
    ets.roll.drop_silent(103.3)
    hello(ets, b"d", 1, instance=11, now=103.3)
    assert sent[-1] == (b"d", m.Welcome(b""))
