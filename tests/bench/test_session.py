"""A daemon may leave between any two of a session's questions to the hub."""

import itertools

from msgspec.structs import replace

from testbed.bench.connection import Connection
from testbed.campaign.engines import OnTheBus
from testbed.campaign.plan import Plan
from testbed.config import load_config


def test_a_campaign_starts_and_records_every_node_whenever_an_et_is_briefly_away(lab, monkeypatch):
    plan = Plan(load_config(lab.write_config(mock={"ets": 2}, er=[{"id": 1}, {"id": 2}], experiment=[{}])))
    lab.start_daemons(2, ers=2)
    ask = Connection.status

    def start_with_et_2_away_at(moment):
        questions = itertools.count()

        def status(connection, *args, **kwargs):
            state = ask(connection, *args, **kwargs)
            return replace(state, ets={1: state.ets[1]}) if next(questions) == moment else state

        monkeypatch.setattr(Connection, "status", status)
        with OnTheBus().start(plan, ()) as engine:
            return engine.devices().keys(), engine.code(), next(questions)

    with OnTheBus().start(plan, ()):
        pass  # by now every daemon has joined
    devices, code, questions = start_with_et_2_away_at(None)
    assert {"ER", "ER 2", "ET 1", "ET 2"} <= devices
    for moment in range(questions):
        assert start_with_et_2_away_at(moment)[:2] == (devices, code)
