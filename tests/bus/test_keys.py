import shutil
from contextlib import closing
from functools import partial

import pytest

from testbed.bus import messages as m
from testbed.bus.peer import Peer
from testbed.config import load_config
from tests.helpers import failed, succeeded
from tests.support.lab import wait_until, watched

BENCH = {"mock": {"ets": 2}, "experiment": [{"trials": 2}]}


@pytest.fixture
def keys(lab):
    lab.write_config(bus={"keys": "keys"}, **BENCH)
    succeeded(lab.run("keys"))
    return lab.folder / "keys"


def config_with_other_keys(lab, keys, **copies):
    """A copy of the keys in which each role named has the secret of another."""
    shutil.copytree(keys, lab.folder / "other")
    for role, source in copies.items():
        shutil.copy(source, lab.folder / "other" / f"{role.replace('_', '-')}.secret")
    return lab.write_config("other.toml", bus={"keys": "other"}, **BENCH)


def test_a_campaign_under_curve_leaks_no_secret(lab, keys):
    before = {path: path.read_bytes() for path in keys.iterdir()}
    assert {path.stat().st_mode & 0o777 for path in before} == {0o600}
    succeeded(lab.run("keys"))
    assert {path: path.read_bytes() for path in keys.iterdir()} == before
    lab.start_daemons(2)
    written = succeeded(lab.run("run-campaign", lab.config, "--out", lab.out)).encode()
    written += b"".join(path.read_bytes() for path in (*lab.out.iterdir(), *lab.folder.glob("*.log")))
    assert not any(key.strip() in written for path, key in before.items() if path.suffix == ".secret")


def test_an_unknown_key_is_reported_at_both_ends(lab, keys):
    succeeded(lab.run("keys", "--out", "unknown"))
    other = config_with_other_keys(lab, keys, et_1=lab.folder / "unknown" / "et-1.secret")
    lab.start_daemons(0)
    assert "rejected our key" in failed(lab.run("et", "--id", 1, "--config", other), 1)
    lab.wait_for_log("er", "rejected a key")


def test_an_ets_key_acts_only_as_that_et(lab, keys):
    other = config_with_other_keys(lab, keys, et_1=keys / "et-2.secret", operator=keys / "et-2.secret")
    lab.start_daemons(0)
    assert "cannot act as ET 1" in failed(lab.run("et", "--id", 1, "--config", other), 1)
    assert "cannot operate the bench" in failed(lab.run("run-campaign", other), 1)


def test_a_viewer_sees_the_bench_and_its_campaign_and_can_change_nothing(lab, keys):
    experiments = [{"trials": 1}, {"hold_slots": 10**8, "settle_s": 0.02}]
    lab.write_config(bus={"keys": "keys"}, mock={"ets": 1}, experiment=experiments)
    (lab.folder / "laptop").mkdir()
    for name in ("er.public", "viewer.secret"):
        shutil.copy(keys / name, lab.folder / "laptop")
    laptop = lab.write_config("laptop.toml", bus={"keys": "laptop"}, mock={"ets": 1})
    lab.start_daemons(1)
    lab.start_node("runner")
    wait_until(lab.completed, "the hold")
    url = lab.start_watch(lab.out, "--config", laptop)
    config = load_config(laptop)
    shared = m.SharedConfig.of(config)
    hello = m.Hello(2, 1, shared, m.NodeState("", "", ""))
    with closing(Peer(config, "viewer", m.ToOperator)) as peer:
        for message in (m.Off("x"), m.LocalOff(0), m.Claim("x", 1, 0, shared), m.Request(1, 1, m.TryMeter()), hello):
            wait_until(partial(peer.send, message), "a connection")
            assert "allows only status, monitor and watch" in peer.receive(20).reason
    assert "allows only status, monitor and watch" in failed(lab.run("set", "--id", 1, laptop), 2)
    assert "dBm" in succeeded(lab.run("monitor", laptop, "--seconds", 0))
    assert wait_until(lambda: watched(url)["daemons"], "the ER's answer")[1]["state"] == "armed"
    lab.processes["et1"].terminate()
    wait_until(lambda: "Last failure: ET 1" in (said := lab.run("status", laptop).stdout) and said, "the failure")
    assert f"Campaign {lab.out}: 1/11 trials, running" in lab.run("status", laptop).stdout
    lab.run("off")
    assert lab.processes["runner"].wait(60)
    said = lab.run("status", laptop).stdout
    assert "1/11 trials, not running" in said and "silenced the bench" in said


def test_a_peer_with_no_key_or_the_wrong_ers_is_told_why(lab, keys):
    other = config_with_other_keys(lab, keys)
    shutil.copy(keys / "et-1.public", lab.folder / "other" / "er.public")
    lab.start_daemons(0)
    lab.start("plain", "et", "--id", 1, "--config", lab.write_config("plain.toml"))
    lab.start("mistaken", "et", "--id", 2, "--config", other)
    lab.wait_for_log("plain", "only one of us has [bus] keys")
    lab.wait_for_log("mistaken", "our er.public is not its key")
    lab.wait_for_log("er", "rejected a peer")
    assert "joined" not in lab.log("er")


def test_a_secret_that_others_can_read_is_refused(lab, keys):
    (keys / "er.secret").chmod(0o644)
    assert "chmod 600" in failed(lab.run("er"), 2)


def test_another_address_needs_keys_or_an_explicit_insecure(lab):
    # No ER is started, so nothing listens on this address; a client takes it for loopback.
    lab.write_config(bus={"address": f"tcp://0.0.0.0:{lab.port}"}, **BENCH)
    assert "insecure = true" in failed(lab.run("run-campaign", lab.config, "--dry-run"), 2)
    assert "Made keys" in succeeded(lab.run("keys"))
    lab.write_config(bus={"address": f"tcp://0.0.0.0:{lab.port}", "insecure": True}, **BENCH)
    assert "insecure: anyone on that network" in failed(lab.run("status"), 1)
