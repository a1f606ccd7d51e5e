"""What the hub takes from other nodes, and what it forgets of them. Its loop runs turn by turn, with no sockets."""

import tempfile
from contextlib import closing
from types import SimpleNamespace

import pytest

from testbed.bus import messages as m
from testbed.config import load_config
from testbed.er.daemon import _ErDaemon
from testbed.er.further_ers import FurtherErs
from testbed.er.meter import MeterReader
from testbed.er.meters import Meters
from testbed.modes import backend_for

CAMPAIGN = m.CampaignState("results/one", 3, 10, 0.3, None, "")


@pytest.fixture
def backend(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with closing(backend_for(load_config({"mock": {"ets": 1, "ers": 3}}))) as opened:
        yield opened


@pytest.mark.parametrize(
    ("role", "campaign"),
    [("operator", CAMPAIGN), (None, CAMPAIGN), ("et-1", None), ("er-2", None), ("viewer", None)],
    ids=["an operator", "no keys", "an ET", "a further ER", "a viewer"],
)
def test_only_an_operators_bye_tells_of_the_campaign(backend, role, campaign):
    inbox = [(b"leaving", role, m.Bye(CAMPAIGN)), (b"asking", "viewer", m.Status())]
    sent = {}
    hub = SimpleNamespace(
        receive=lambda *_: inbox.pop(0) if inbox else None,
        send=lambda route, message: sent.update({route: message}) or True,
        report_failed_handshakes=lambda: None,
    )
    with closing(_ErDaemon(backend, hub)) as daemon:
        while inbox:
            daemon.step()
    assert sent[b"asking"].campaign == campaign


def test_a_further_ers_meter_history_ends_with_its_daemon_and_not_with_its_connection(backend):
    shared = m.SharedConfig.of(backend.config)
    further = FurtherErs([], shared, lambda _: None)
    meters = Meters(backend, MeterReader(backend), further)

    def join(er, route, instance):
        further.handle(route, None, m.ErHello(er, instance, shared, m.ErState(m.NodeState("pi", "", "meter"))), 100)

    join(2, b"first", instance=20)
    join(3, b"other", instance=30)
    for er in (1, 2, 3):
        meters.history(er).has_heard = True
        meters.history(er).found_fault()

    join(2, b"reconnected", instance=20)
    assert meters.history(2).has_heard

    further.roll.disconnected(b"reconnected")
    join(2, b"restarted", instance=21)
    assert [meters.history(er).has_heard for er in (1, 2, 3)] == [True, False, True]
    assert [meters.history(er).is_wary() for er in (1, 2, 3)] == [True, False, True]
