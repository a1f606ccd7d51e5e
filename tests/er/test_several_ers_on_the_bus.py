"""Several ERs as daemons, on a simulated air."""

import json
import signal
import sqlite3
from contextlib import closing
from functools import partial

import pytest

import testbed
from testbed.bus import messages as m
from testbed.bus.peer import Peer
from testbed.config import load_config
from tests.helpers import failed, install, succeeded
from tests.support.lab import read_csv, wait_until, watched

LONG_HOLD = {"protocol": "none", "trials": 1, "hold_slots": 10**7, "settle_s": 0.01}


def statuses(lab):
    return [row["status"] for row in read_csv(lab.out / "trials.csv")]


def test_the_bus_and_simulate_agree_for_one_seed_even_beside_a_monitor(lab):
    experiments = [
        {"protocol": "sounding", "hold_slots": 30, "trials": 10},
        {"protocol": "fringe", "target": 2, "trials": 10, "frequency_hz": [915_000_000, 920_000_000]},
    ]
    lab.write_config(
        bench={"band_hz": [910e6, 925e6]},
        er=[{"id": 1}, {"id": 2, "averages": 3}, {"id": 3}],
        mock={"ets": 3, "noise_db": 0.2, "noise_floor_dbm": -70, "drift_deg_per_slot": 0.1},
        experiment=experiments,
    )
    lab.start_daemons(3, ers=3)
    lab.start("monitor", "monitor", "--seconds", 600)
    lab.wait_for_log("monitor", "ER 3")
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    assert set(statuses(lab)) == {"ok"}
    assert lab.differences_from_simulation() == []
    succeeded(lab.run("simulate", lab.config, "--out", "twin"))
    ours, simulated = (read_csv(folder / "further_slots.csv") for folder in (lab.out, lab.folder / "twin"))
    assert [row["power_w"] for row in ours] == [row["power_w"] for row in simulated]


@pytest.mark.report
def test_an_emulated_campaign_starts_its_further_ers_and_records_their_devices(lab, libiio):
    lab.write_config(
        bench={"mode": "emulated"},
        mock={"ets": 3, "ers": 3, "noise_db": 0.05, "write_latency_s": 0},
        experiment=[{"protocol": "sounding", "trials": 2}],
    )
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    assert all(float(row["efficiency"]) > 0.85 for row in read_csv(lab.out / "trials.csv"))
    receivers = read_csv(lab.out / "receivers.csv")
    assert len(receivers) == 6
    for row in receivers:
        assert float(row["power_w"]) == pytest.approx(float(row["true_power_w"]), rel=0.06)
    with closing(sqlite3.connect(lab.out / "results.sqlite")) as database:
        devices = json.loads(database.execute("SELECT devices FROM runs").fetchone()[0])
    assert devices["ER 3"]["meter"]["meter"] == "scpi"
    assert devices["ER 3"]["device"] in (lab.out / "report.html").read_text()


def test_a_further_er_starts_first_rejoins_and_is_the_only_one_with_its_id(lab):
    lab.write_config(mock={"ets": 1, "ers": 2})
    lab.start_node("er2")
    lab.wait_for_log("er2", "looking for the hub")
    lab.start_daemons(0)
    lab.wait_for_log("er2", "joined the ER")
    assert "id 2 is already in use" in failed(lab.run("er", "--id", 2), 1)
    other = lab.write_config("other.toml", bus={"lease_s": 3}, mock={"ets": 1, "ers": 3})
    assert "lease_s is 3.0 on ER 3" in failed(lab.run("er", "--id", 3, other), 1)
    assert "has no ER 3" in failed(lab.run("er", "--id", 3), 2)
    lab.processes["er"].kill()
    lab.processes["er"].wait(20)
    lab.start_node("er")
    lab.wait_for_log("er2", "joined the ER", times=2)
    lab.processes["er2"].terminate()
    assert lab.processes["er2"].wait(20) == 0
    assert "not ready: ER 2" in failed(lab.run("status"), 1)


def test_watch_and_monitor_show_each_er_and_one_that_takes_no_part_disturbs_nothing(lab):
    lab.write_config(mock={"ets": 1, "ers": 3}, experiment=[LONG_HOLD | {"ers": 2}])
    lab.start_daemons(1, ers=3)
    assert "ER 3" in succeeded(lab.run("status"))
    lab.start_node("runner")
    url = lab.start_watch(lab.out)
    lab.processes["er3"].kill()

    def receivers():
        return [(er["state"], bool(er["power_w"])) for er in watched(url)["receivers"]]

    wait_until(lambda: receivers() == [("ready", True), ("ready", True), ("missing", False)], "ER 3 to be missed")
    hub, second, third = succeeded(lab.run("monitor", "--seconds", 0)).splitlines()[1:]
    assert "dBm" in hub
    assert "dBm" in second
    assert third.split() == ["ER", "3", "no", "reading"]
    assert succeeded(lab.run("monitor", "--er", 2, "--seconds", 0)).splitlines()[1:] == [second]
    status = watched(url)
    assert status["failed_attempts"] == 0
    assert [row["node"] for row in status["daemons"]] == ["ER", "ER 2", "ER 3", "ET 1"]


def test_a_stalled_er_that_a_monitor_waits_for_does_not_hold_up_the_bench(lab):
    lab.write_config(bus={"lease_s": 30}, mock={"ets": 1, "ers": 2})
    lab.start_daemons(1, ers=2)
    lab.processes["er2"].send_signal(signal.SIGSTOP)
    with (
        testbed.connect(lab.config, ers=[1]) as bench,
        closing(Peer(load_config(lab.config), "", m.ToOperator)) as peer,
    ):
        wait_until(partial(peer.send, m.ReadPower()), "a connection")
        peer.send(m.Status())
        assert isinstance(peer.receive(20), m.State)  # so the hub has the monitor's question, and waits
        bench.read()
        assert list(peer.receive(20).readings) == [1]
    assert "ER 2 stopped answering" not in lab.log("er")


def test_a_further_ers_key_acts_as_that_er_and_no_other_key_does(lab):
    lab.write_config(bus={"keys": "keys"}, mock={"ets": 1, "ers": 3})
    assert "er-2, er-3" in succeeded(lab.run("keys"))
    lab.start_daemons(1, ers=2)
    config = load_config(lab.config)
    shared = m.SharedConfig.of(config)
    node = m.NodeState("", "", "")

    def refusal(role, message):
        with closing(Peer(config, role, m.ToOperator)) as peer:
            wait_until(partial(peer.send, message), "a connection")
            return peer.receive(5).reason

    for message in (m.Claim("x", 1, 0, shared), m.Request(1, 1, m.TryMeter()), m.Off("x")):
        assert "cannot operate the bench" in refusal("er-3", message)
    for message in (m.LocalOff(0), m.Hello(3, 1, shared, node)):
        assert "cannot act as an ET" in refusal("er-3", message)
    for role in ("er-2", "et-1", "operator"):
        assert "cannot act as ER 3" in refusal(role, m.ErHello(3, 1, shared, m.ErState(node)))
    assert "allows only status" in refusal("viewer", m.ErHello(3, 1, shared, m.ErState(node)))
    assert "silenced the bench" not in lab.log("er")


SLOW_PLANNER = """
import time

import testbed


def plan():
    import scipy.optimize

    until = time.monotonic() + 2
    while time.monotonic() < until:
        pass


def receive(training):
    yield training.start()
    yield from testbed.compute(plan)
    yield testbed.slot()


SLOW = testbed.Protocol(receive, testbed.Transmitter, lambda *_: 1)
"""


def test_planning_that_takes_several_leases_stalls_none(lab):
    install(lab, protocols={"slow": "slow_planner:SLOW"})
    (lab.folder / "site" / "slow_planner.py").write_text(SLOW_PLANNER)
    experiment = {"protocol": ["slow", "sounding"], "trials": 1}
    lab.write_config(bus={"lease_s": 0.5, "retries": 0}, mock={"ets": 4, "ers": 3}, experiment=[experiment])
    lab.start_daemons(4, ers=3)
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))


def test_a_script_trains_on_several_ers_and_reads_each(lab):
    lab.write_config(mock={"ets": 6, "ers": 3})
    with testbed.connect(lab.config) as bench:
        assert bench.ers == (1, 2, 3)
        beam = bench.train(protocol="sounding", target=2, protect=[1, 3])
        assert beam.null_db < -25
        assert bench.read(er=2).power_w == pytest.approx(beam.powers_w[2])
        assert bench.read().power_w < 0.01 * beam.powers_w[2]

        beam = bench.train(protocol="sounding", ers=[2, 3])
        assert sum(share for share, _ in beam.schedule) == pytest.approx(1)
        left_on_w = bench.read(er=3).power_w
        bench.set_phases(beam.schedule[0][1])
        assert bench.read(er=3).power_w == pytest.approx(left_on_w)

        bench.train(protocol="fringe", ers=[2])
        assert bench.read(er=3).power_w > 0
        with pytest.raises(testbed.InputError, match="cannot read ER 4"):
            bench.read(er=4)
    with pytest.raises(testbed.InputError, match="has no ER 4"):
        testbed.connect(lab.config, ers=[4])
