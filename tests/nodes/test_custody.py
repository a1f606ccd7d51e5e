from types import SimpleNamespace

import pytest

from testbed.bus import messages as m
from testbed.nodes.custody import Custody

TERMS = m.Terms("mock", 915_000_000, 60.0)


def claim(instance=1, age_s=0.0):
    return m.Claim(f"operator {instance}", instance, age_s, TERMS, None, 0.0, 1)


@pytest.fixture
def desk():
    sent = []
    hub = SimpleNamespace(send=lambda _route, message: sent.append(message) or True)
    return SimpleNamespace(custody=Custody(hub, TERMS, on_release=lambda: None), sent=sent)


def test_a_repeated_claim_gets_the_same_grant(desk):
    for _ in range(2):
        desk.custody.handle(b"a", claim())
    assert len({message.grant for message in desk.sent if isinstance(message, m.Granted | m.Lapsed)}) == 1


def test_a_replayed_request_is_not_carried_out(desk):
    desk.custody.handle(b"a", claim())
    request = m.Request(desk.sent[-1].grant, 1, m.Arm({1: -20}, None))
    desk.custody.handle(b"a", request)
    assert desk.custody.holder.waiting == request
    desk.custody.holder.waiting = None
    desk.custody.handle(b"a", request)
    assert desk.custody.holder.waiting is None
    for message in (m.Bye(), claim(), request):
        desk.custody.handle(b"a", message)
    assert desk.custody.holder.waiting is None


def test_an_operator_older_than_off_stays_off(desk):
    desk.custody.turn_off("someone")
    desk.custody.handle(b"a", claim(age_s=5.0))
    assert "silenced" in desk.sent[-1].reason
    desk.custody.handle(b"b", claim(instance=2))
    assert isinstance(desk.sent[-1], m.Granted)
