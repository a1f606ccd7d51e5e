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
    request = m.Request(claims.grant, 1, m.Measure(None))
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
