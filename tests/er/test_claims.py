"""Who holds the bench, with the time passed in."""

import pytest

from testbed.bus import messages as m
from testbed.er.claims import Claims

SHARED = m.SharedConfig("mock", 915_000_000, 2.0)


def claim(instance=1, age_s=0.0):
    return m.Claim(f"operator {instance}", instance, age_s, SHARED)


@pytest.fixture
def sent():
    return []


@pytest.fixture
def claims(sent):
    return Claims(sent, SHARED)


def test_a_repeated_claim_gets_the_same_grant(claims, sent):
    for _ in range(2):
        claims.handle(b"a", claim(), 100)
    assert sent == [(b"a", m.Granted(claims.grant))] * 2


def test_a_replayed_request_is_not_carried_out(claims):
    claims.handle(b"a", claim(), 100)
    request = m.Request(claims.grant, 1, m.ReadMeters(None))
    claims.handle(b"a", request, 100)
    assert claims.take_request() == request
    claims.handle(b"a", request, 100)
    assert claims.take_request() is None
    for message in (m.Bye(), claim(), request):
        claims.handle(b"a", message, 100)
    assert claims.take_request() is None


def test_an_operator_older_than_off_stays_off(claims, sent):
    claims.turn_off("someone", 100)
    claims.handle(b"a", claim(age_s=5.0), 101)
    assert "silenced" in sent[-1][1].reason
    claims.handle(b"b", claim(instance=2), 101)
    assert claims.who == "operator 2"


def test_a_claim_lasts_one_lease_from_its_last_fresh_keep(claims):
    claims.handle(b"a", claim(), 100)
    keep = m.Keep(claims.grant, 1, 0)
    claims.handle(b"a", keep, 101)
    for route, replayed in ((b"a", keep), (b"b", m.Keep(claims.grant, 2, 0)), (b"a", m.Keep(claims.grant + 1, 3, 0))):
        claims.handle(route, replayed, 102)
    assert claims.lease_left(102.5) == 0.5
    claims.drop_silent(102.9)
    assert claims.who == "operator 1"
    claims.drop_silent(103.1)
    assert (claims.who, claims.lease_left(103.1)) == (None, 0)


def test_a_second_operator_is_refused_by_the_firsts_name(claims, sent):
    claims.handle(b"a", claim(), 100)
    claims.handle(b"b", claim(instance=2), 100)
    claims.handle(b"b", m.Bye(), 100)
    assert ("held by operator 1" in sent[-1][1].reason, claims.who) == (True, "operator 1")


def test_an_off_that_is_told_late_stops_only_those_who_were_running_then(claims):
    claims.handle(b"a", claim(age_s=1.0), 100)
    claims.turn_off("someone", 98.5)
    assert claims.who == "operator 1"
    claims.turn_off("someone", 99.5)
    assert claims.who is None


def test_a_keep_says_whether_its_request_is_still_open(claims, sent):
    claims.handle(b"a", claim(), 100)
    claims.handle(b"a", m.Request(claims.grant, 1, m.ReadMeters(None)), 100)
    claims.handle(b"a", m.Keep(claims.grant, 1, 1), 100)
    claims.tell_holder(m.Done(1))
    claims.handle(b"a", m.Keep(claims.grant, 2, 1), 100)
    assert [message.busy for _, message in sent if isinstance(message, m.Kept)] == [True, False]
