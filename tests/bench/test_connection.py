"""The operator's side of a request, against an ER that is only a script."""

import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from testbed.bench import connection
from testbed.bus import messages as m
from testbed.config import load_config
from testbed.errors import BenchError
from testbed.results.quantities import ErSlot, SlotRecord

BATCH = m.Records(1, [SlotRecord("hold", 1, 0.0, {1: ErSlot(1.0, 1.0)})] * 2)


@pytest.fixture
def request_answered_by(tmp_path, monkeypatch):
    def run(*answers, on_records=len):
        script = [m.Granted(5), *answers]

        class ScriptedPeer:
            send = check_handshake = close = reconnect = __init__ = lambda *_: None

            def receive(self, _wait_s=None):
                return script.pop(0) if script else None

        monkeypatch.setattr(connection, "Peer", ScriptedPeer)
        (tmp_path / "c.toml").write_text("[bus]\nlease_s = 0.1")
        with closing(connection.Connection(load_config(tmp_path / "c.toml"), "test")) as link:
            link.claim(5)
            return link.request(m.ReadMeters(None), on_records)

    return run


def test_an_answer_to_another_request_is_passed_over(request_answered_by):
    assert request_answered_by(m.Done(0), m.Kept(1, True), BATCH, BATCH, m.Done(1, 4)) == m.Done(1, 4)


def test_a_stall_of_our_own_is_not_blamed_on_the_er(request_answered_by, monkeypatch):
    frozen_s = [0]
    monkeypatch.setattr(connection, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + frozen_s[0]))
    with pytest.raises(BenchError, match=r"this program was frozen or busy for \d+ s"):
        request_answered_by(m.Done(0), on_records=lambda _: frozen_s.insert(0, 8))


@pytest.mark.parametrize(
    ("answers", "cause"),
    [
        ((BATCH, m.Done(1, 4)), "was lost"),
        ((m.Kept(1, False),), "was lost"),
        ((m.Done(1, failure="the meter hung"),), "the meter hung"),
        ((m.ClaimLost(5), m.Done(1)), "let the bench go"),
        ((), "stopped answering"),
    ],
)
def test_a_lost_answer_a_failure_or_a_lost_claim_fails_the_request_with_its_cause(request_answered_by, answers, cause):
    with pytest.raises(BenchError, match=cause):
        request_answered_by(*answers)
