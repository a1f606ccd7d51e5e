"""What tools/deploy makes of a config. The playbook itself runs in tools/drills/deploy.py."""

import re
import socket
import tomllib
import zipfile
from importlib import metadata

import pytest

from testbed import InputError, TestbedError
from testbed.bench.connection import how_to_start
from testbed.bus.keys import make_keys
from testbed.config import load_config
from tests.helpers import CHECKOUT, failed, install, succeeded
from tests.support.lab import to_toml
from tools.fleet import bench
from tools.fleet.hosts import hosts_of, require_reachable_hub
from tools.fleet.node_files import dropped_nodes, files_of, make_missing_keys
from tools.fleet.wheels import requirements

PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
TABLE = "raw,rf_dbm\n-90,-90\n-40,-40\n10,10\n"


@pytest.fixture
def fleet(tmp_path):
    """Never opened: it is only read."""
    make_keys(tmp_path / "secrets", ["er", "er-2", "et-1", "et-2", "et-3", "operator", "viewer"])
    for name in ("a", "b"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "meter.csv").write_text(f"{TABLE}# {name}\n")
    return {
        "bench": {"mode": "hardware"},
        "bus": {"address": "tcp://hub.invalid:5555", "keys": "secrets"},
        "er": [
            {"id": 1, "host": "hub.invalid", "calibration_file": "a/meter.csv"},
            {"id": 2, "host": "pi@far.invalid:2222", "calibration_file": str(tmp_path / "b" / "meter.csv")},
        ],
        "et": [
            {"id": 1, "host": "HUB.invalid"},
            {"id": 2, "host": "pi@far.invalid"},
            {"id": 3, "host": "pi@far.invalid"},
        ],
        "experiment": [{"protocol": "fringe"}],
    }


def loaded(tmp_path, document):
    (tmp_path / "lab.toml").write_text(to_toml(document))
    return load_config(tmp_path / "lab.toml")


def test_nodes_on_one_machine_share_a_host(fleet, tmp_path):
    hub, far_er, far_ets = (host.variables() for host in hosts_of(loaded(tmp_path, fleet)))
    assert [node["unit"] for node in hub["testbed_nodes"]] == ["testbed-er.service", "testbed-et@1.service"]
    assert "ansible_user" not in hub
    assert far_er["ansible_port"] == 2222
    assert far_er["testbed_nodes"] == [{"name": "ER 2", "role": "er-2", "unit": "testbed-er@2.service"}]
    assert far_ets["ansible_user"] == "pi"
    assert [node["name"] for node in far_ets["testbed_nodes"]] == ["ET 2", "ET 3"]


def test_a_host_gets_only_its_own_secrets_and_tables_and_a_config_that_finds_them(fleet, tmp_path):
    config = loaded(tmp_path, fleet)
    hub, far_er, far_ets = (files_of(host, config) for host in hosts_of(config))
    assert sorted(name for name in hub if name.endswith(".secret")) == ["keys/er.secret", "keys/et-1.secret"]
    assert sum(name.endswith(".public") for name in hub) == 7
    assert sorted(far_ets) == ["keys/er.public", "keys/et-2.secret", "keys/et-3.secret", "lab.toml"]
    for name, content in far_er.items():
        (tmp_path / "etc" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "etc" / name).write_bytes(content)
    there = load_config(tmp_path / "etc" / "lab.toml")
    assert there.bus.keys == str(tmp_path / "etc" / "keys")
    assert there.ers[2].own_keys() == config.ers[2].own_keys()
    assert [content for name, content in far_er.items() if name.endswith(".csv")] == [f"{TABLE}# b\n".encode()]
    assert there.calibration_digest(er=2) == config.calibration_digest(er=2)
    assert there.calibration_digest(er=1) is None


def test_the_hub_gets_no_key_of_a_node_that_was_dropped(fleet, tmp_path):
    make_keys(tmp_path / "secrets", ["operator-ann"])
    config = loaded(tmp_path, fleet | {"et": fleet["et"][:2], "er": fleet["er"][:1]})
    public = sorted(name for name in files_of(hosts_of(config)[0], config) if name.endswith(".public"))
    assert public == [f"keys/{role}.public" for role in ("er", "et-1", "et-2", "operator-ann", "operator", "viewer")]
    assert [node.unit for node in dropped_nodes(config)] == ["testbed-er@2.service", "testbed-et@3.service"]


def test_another_experiment_changes_nothing_on_a_host(fleet, tmp_path):
    first = loaded(tmp_path, fleet)
    second = loaded(tmp_path, fleet | {"experiment": [{"trials": 7}], "notes": {"room": "B"}})
    assert files_of(hosts_of(first)[0], first) == files_of(hosts_of(second)[0], second)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"et": [{"id": 4}]}, "the table of ET 4 needs its machine, as in host ="),
        ({"et": [{"id": 1, "host": "-oProxyCommand=x"}]}, "a host must look like"),
        ({"et": [{"id": 1, "host": "root@hub.invalid"}]}, "ER and ET 1 are both on hub.invalid"),
        ({"bus": {"address": "tcp://*:5555", "keys": "secrets"}}, 'as in "tcp://hub.invalid:5555"'),
        ({"er": {"host": "hub.invalid", "calibration_file": "absent.csv"}}, "a table is deployed from this machine"),
        ({"er": {"host": "hub.invalid", "calibration_file": "lab.toml"}}, "no header line"),
        ({"bus": {"address": "tcp://hub.invalid:5555", "keys": "/etc/testbed/keys"}}, "deploy from a copy"),
    ],
)
def test_a_config_that_cannot_be_deployed_is_refused_with_the_remedy(fleet, tmp_path, change, words):
    with pytest.raises(InputError, match=re.escape(words)):
        config = loaded(tmp_path, fleet | change)
        require_reachable_hub(config, hosts_of(config))
        files_of(hosts_of(config)[0], config)


def test_keys_are_made_for_a_new_node_but_not_beside_a_laptops_copy_of_some(fleet, tmp_path):
    fleet["et"].append({"id": 4, "host": "pi@far.invalid"})
    config = loaded(tmp_path, fleet)
    assert make_missing_keys(config, hosts_of(config)) == ["et-4"]
    laptops = {tmp_path / "secrets" / name for name in ("er.public", "operator.secret")}
    for path in set((tmp_path / "secrets").iterdir()) - laptops:
        path.unlink()
    with pytest.raises(InputError, match="deploy from the machine that made them"):
        make_missing_keys(config, hosts_of(config))
    assert set((tmp_path / "secrets").iterdir()) == laptops


def wheel(folder, name, needs):
    with zipfile.ZipFile(folder / f"{name}.whl", "w") as file:
        lines = [f"Name: {name}", *(f"Requires-Dist: {need}" for need in needs)]
        file.writestr(f"{name}-1.dist-info/METADATA", "\n".join(lines))
    return folder / f"{name}.whl"


def test_an_et_gets_its_own_libraries_and_those_of_the_plug_ins(tmp_path):
    wheels = [
        wheel(tmp_path, "sdr-testbed", ["pyzmq>=26", "scipy", "bokeh", "pytest; extra == 'dev'"]),
        wheel(tmp_path, "mine", ["sdr_testbed", "scipy>=1.12"]),
    ]
    assert requirements(wheels, ets_only=True) == ["pyzmq>=26", "scipy>=1.12"]
    assert requirements(wheels, ets_only=False) == ["bokeh", "pyzmq>=26", "scipy", "scipy>=1.12"]


def only_an_ets_libraries(lab):
    """A prefix for a command, which then cannot import the other dependencies."""
    names = {re.match(r"[\w-]+", need)[0] for need in PROJECT["project"]["dependencies"]}
    left_out = names - set(PROJECT["tool"]["testbed"]["et-needs"])
    owners = metadata.packages_distributions()
    modules = [module for module in owners if left_out & {name.lower().replace("_", "-") for name in owners[module]}]
    assert {"scipy", "rich", "usb"} <= set(modules)
    (lab.folder / "thin").mkdir()
    (lab.folder / "thin" / "sitecustomize.py").write_text(f"import sys\nsys.modules.update(dict.fromkeys({modules}))")
    return ("env", f"PYTHONPATH={lab.folder / 'thin'}")


def test_an_et_runs_every_protocol_and_reads_any_config_with_its_own_libraries_alone(lab, libiio):
    thin = only_an_ets_libraries(lab)
    protocols = ["sequential", "parallel", "rpp", "fringe", "sounding"]
    lab.write_config(bench={"mode": "emulated"}, mock={"ets": 2}, experiment=[{"protocol": protocols, "trials": 1}])
    lab.start_node("er")
    for name in ("et1", "et2"):
        lab.start_node(name, thin)
        lab.wait_for_log(name, "joined the ER")
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    assert lab.start("off", "off", "--local", "--id", 1, prefix=thin).wait(60) == 0
    assert lab.start("simulate", "simulate", lab.config, prefix=thin).wait(60) == 1
    assert "this command needs the library" in lab.log("simulate")

    meters = ("serial", "ads1115", "iio", "profiler", "scpi", "pluto", "soapy")
    ers = [{"id": number, "meter": meter} for number, meter in enumerate(meters, 1)]
    everything = lab.write_config(
        "all.toml",
        er=ers,
        et=[{"id": 3}, {"id": 4, "radio": "soapy"}],
        positioner={"limits": {"x_m": [0, 1], "y_m": [0, 1]}},
    )
    assert lab.start("keys", "keys", everything, prefix=thin).wait(60) == 0, lab.log("keys")


def test_a_bench_that_is_held_is_never_deployed_to(lab):
    config = load_config(lab.write_config(mock={"ets": 1}))
    bench.require_free(config, hub_may_run=False, force=False)
    lab.start_daemons(1)
    bench.require_free(config, hub_may_run=True, force=False)
    lab.start("set", "set", "--id", 1, "--phase", 0)
    lab.wait_for_log("er", "holds the bench")
    with pytest.raises(TestbedError, match="the bench is held by set"):
        bench.require_free(config, hub_may_run=True, force=True)


def test_a_campaign_that_waits_for_its_hub_is_not_deployed_to(lab):
    experiment = {"hold_slots": 10**7, "trials": 1}
    config = load_config(lab.write_config(mock={"ets": 1}, bus={"rejoin_s": 120}, experiment=[experiment]))
    lab.start_daemons(1)
    lab.start_node("runner")
    lab.wait_for_log("runner", "0/1 trials")
    lab.processes["er"].terminate()
    lab.processes["er"].wait(30)
    with pytest.raises(TestbedError, match="on this machine is waiting for the bench"):
        bench.require_free(config, hub_may_run=False, force=True)


def test_a_missing_daemon_with_a_host_is_not_to_be_started_on_this_machine(fleet, tmp_path):
    config = loaded(tmp_path, fleet)
    assert how_to_start(config, "ER").startswith("it belongs on hub.invalid")
    assert how_to_start(config, "ET", 2).startswith("it belongs on far.invalid")


def test_a_hub_that_cannot_be_asked_needs_force(lab):
    config = load_config(lab.write_config())
    with pytest.raises(TestbedError, match="deploy with --force"):
        bench.require_free(config, hub_may_run=True, force=False)
    bench.require_free(config, hub_may_run=True, force=True)


def test_a_bench_is_ready_only_with_the_deployed_daemons(lab):
    config = load_config(lab.write_config(mock={"ets": 2}))
    lab.start_daemons(1)
    here = socket.gethostname()
    version = succeeded(lab.run("--version")).split()[-1]
    bench.wait_until_ready(config, version, {"ER": here, "ET 1": here}, wait_s=20)
    with pytest.raises(TestbedError, match=f"^another daemon is ET 1: version .* on {here}; stop it; ET 2 has not"):
        bench.wait_until_ready(config, version, {"ET 1": "another", "ET 2": here}, wait_s=0)
    with pytest.raises(TestbedError, match="another daemon is ER"):
        bench.wait_until_ready(config, "0.3", {"ER": here}, wait_s=0)


def test_a_driver_keeps_its_own_host_and_a_new_host_does_not_stop_a_resume(lab):
    install(lab, radios={"generator": "generator:Generator"})
    for trials, machine in enumerate(("one.invalid", "two.invalid"), 1):
        ets = [{"id": 1, "host": machine}, {"id": 2, "radio": "generator", "host": "::1", "node_host": machine}]
        lab.write_config(et=ets, er={"host": machine}, experiment=[{"trials": trials}])
        succeeded(lab.run("simulate", lab.config, "--out", lab.out, "--resume"))
    lab.write_config(et=[{"id": 1, "host": "one.invalid", "node_host": "two.invalid"}])
    assert "give host or node_host, not both" in failed(lab.run("simulate", lab.config), 2)


def test_a_second_channel_gets_its_key_on_the_firsts_host_and_no_unit(fleet, tmp_path):
    fleet["et"][2] = {"id": 3, "second_channel_of": 2}
    config = loaded(tmp_path, fleet)
    host = hosts_of(config)[2]
    assert [(node.name, node.unit) for node in host.nodes] == [(f"ET {et}", "testbed-et@2.service") for et in (2, 3)]
    assert {"keys/et-2.secret", "keys/et-3.secret"} < files_of(host, config).keys()
    assert dropped_nodes(config) == []
