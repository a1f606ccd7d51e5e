"""The ER's loop, turn by turn, with a scripted hub and the time passed in."""

import tempfile
from contextlib import closing
from types import SimpleNamespace

import pytest

from testbed.bus import messages as m
from testbed.config import load_config
from testbed.er import daemon as er_daemon
from testbed.modes import backend_for
from testbed.protocols.events import Action, Steer
from tests.support.lab import wait_until

ET, OPERATOR = b"et", b"operator"


class Rig:
    """ET 1 is armed for an operator that was last heard at 100."""

    def __init__(self, backend):
        self.now, self.sent, self._inbox = 100.0, [], []
        self._backend = backend

    def start(self):
        hub = SimpleNamespace(
            report_failed_handshakes=lambda: None, send=lambda _, message: not self.sent.append(message)
        )
        hub.receive = lambda *_: self._inbox.pop() if self._inbox else None
        self._daemon = er_daemon._ErDaemon(self._backend, hub)
        shared = self.shared = m.SharedConfig.of(self._backend.config)
        self.step(100, ET, m.Hello(1, 1, shared, m.NodeState("", "", "")))
        self.step(100, OPERATOR, m.Claim("a test", 1, 0.0, shared))
        self.grant = self.last(m.Granted).grant
        self.step(100, OPERATOR, m.Request(self.grant, 1, m.Arm(self._backend.setup([1]))))
        self.step(100, ET, m.Applied(self.lease(100).run, 0, Action()))
        assert self.last(m.Done) == m.Done(1)
        self.sent.clear()

    def step(self, now, route=None, message=None):
        self.now, self._inbox = now, [(route, None, message)] * (message is not None)
        self._daemon.step()

    def lease(self, now):
        self.step(now, ET, m.Ping(1))
        return self.last(m.Lease)

    def last(self, kind):
        return next((message for message in reversed(self.sent) if isinstance(message, kind)), None)


@pytest.fixture
def er(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "c.toml").write_text("[mock]\nets = 1")
    with closing(backend_for(load_config(tmp_path / "c.toml"))) as backend:
        rig = Rig(backend)
        monkeypatch.setattr(er_daemon, "time", SimpleNamespace(monotonic=lambda: rig.now))
        rig.start()
        yield rig


def test_a_status_during_a_request_wakes_no_et(er):
    er.step(100, b"viewer", m.Status())
    assert er.last(m.PingNow)
    er.step(100, OPERATOR, m.Request(er.grant, 2, m.SetWeights({1: Steer(0.0)})))
    er.sent.clear()
    er.step(100, b"viewer", m.Status())
    assert list(map(type, er.sent)) == [m.State]


@pytest.mark.parametrize(("spoiled", "failure"), [(0, ""), (19, ""), (20, "an underflow in each of 20 tries")])
def test_a_reading_is_taken_again_until_the_carrier_has_held_through_one(er, spoiled, failure):
    def answer(underflows):
        command = wait_until(lambda: er.step(100) or er.last(m.Command), "a command")
        er.sent.clear()
        er.step(100, ET, m.Applied(command.run, command.sequence, Action(), underflows))

    er.step(100, OPERATOR, m.Request(er.grant, 2, m.SetWeights({1: Steer(0.0)})))
    answer(0)
    er.step(100, OPERATOR, m.Request(er.grant, 3, m.ReadMeters(0.0)))
    for underflows in [*range(1, spoiled + 1), *[spoiled] * (not failure)]:
        assert er.last(m.Done) in (None, m.Done(2))
        answer(underflows)
    done = er.last(m.Done)
    assert failure in done.failure and (not done.readings) == bool(failure)


def test_an_off_that_is_asked_again_keeps_the_confirmations_that_it_has(er):
    er.step(100, b"other", m.Hello(2, 1, er.shared, m.NodeState("", "", "")))
    er.step(100, b"off", m.Off("x"))
    er.step(100, ET, m.Report(m.NodeState("", "", "")))
    er.step(101, b"off", m.Off("x"))
    er.step(102.1)
    assert er.last(m.State).armed == [2]


def test_no_lease_outlasts_the_operators_claim(er):
    assert er.lease(101.25).seconds == 0.75
    er.step(101.9)
    assert er.last(m.Silence) is None
    er.step(102.1)
    assert (er.last(m.Silence), er.lease(102.1).run) == (m.Silence(), 0)


@pytest.mark.parametrize("message", [m.Bye(), m.Off("someone")])
def test_a_request_is_abandoned_and_the_run_ended_when_its_operator_goes(er, message):
    er.step(100, OPERATOR, m.Request(er.grant, 2, m.ReadMeters(60.0)))
    er.step(100, OPERATOR, message)
    assert (er.last(m.Silence), er.lease(100).run, er.last(m.Done)) == (m.Silence(), 0, None)


def test_off_is_answered_when_the_et_confirms_or_else_after_a_lease_with_it_still_armed(er):
    er.step(100, OPERATOR, m.Off("someone"))
    er.step(101.9)
    assert er.last(m.State) is None
    er.step(102.1)
    assert er.last(m.State).armed == [1]
    er.step(102.1, OPERATOR, m.Off("someone"))
    er.step(102.1, ET, m.Report(m.NodeState("", "", "")))
    er.step(102.2)
    assert er.last(m.State).armed == []
