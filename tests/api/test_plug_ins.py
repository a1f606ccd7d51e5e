"""Plug-in devices and protocols, sound and unsound, in real daemons."""

import re

import pytest

import testbed
from tests.helpers import failed, install, succeeded
from tests.support.lab import read_csv


def test_no_value_from_a_plug_in_kills_a_daemon(lab):
    install(lab, radios={"odd": "mine:OddRadio"}, meters={"odd": "mine:OddMeter"}, protocols={"odd": "mine:ODD"})
    odd = ["bits", "exit", "nan", "token", "switch"]
    lab.write_config(
        bench={"mode": "hardware"},
        bus={"retries": 0},
        et=[{"id": 1, "radio": "odd"}],
        er={"meter": "odd"},
        experiment=[{"name": how, "trials": 1, "protocol": ["odd", "none"], "how": how} for how in odd],
    )
    (lab.folder / "carrier").write_text("0")
    lab.start_daemons(1)
    assert "OddMeter" in succeeded(lab.run("status"))
    failed(lab.run("run-campaign", lab.config, "--out", lab.out), 1)
    assert [row["status"] == "ok" for row in read_csv(lab.out / "trials.csv")] == [False, True] * 4 + [True, True]
    assert [lab.processes[name].poll() for name in ("er", "et1")] == [None, None]


def test_plug_in_devices_run_and_a_plug_ins_bug_turns_rf_off(lab):
    entry_points = {
        "radios": {"file": "mine:FileRadio"},
        "meters": {"file": "mine:FileMeter"},
        "protocols": {"buggy": "mine:BUGGY"},
    }
    install(lab, **entry_points)
    lab.write_config(
        bench={"mode": "hardware"},
        bus={"retries": 0},
        et=[{"id": 1, "radio": "file"}],
        er={"meter": "file"},
        experiment=[{"protocol": ["none", "buggy"], "trials": 1}],
    )
    (lab.folder / "carrier").write_text("0")
    lab.start_daemons(1)
    failed(lab.run("run-campaign", lab.config, "--out", lab.out), 1)
    good, bad = read_csv(lab.out / "trials.csv")
    assert good["power_w"] == "0.003"
    assert bad["status"].startswith("failed: ET 1 failed: RuntimeError: a bug in the plug-in (")
    assert re.search(r"mine\.py, line \d+, in on_tick\)$", bad["status"])
    assert (lab.folder / "carrier").read_text() == "0"
    assert lab.processes["et1"].poll() is None
    assert "a bug in the plug-in" in failed(lab.run("simulate", lab.config), 1)


def test_a_radio_that_cannot_scale_refuses_a_protocol_that_sets_amplitudes(lab):
    protocols = {"half": "mine:HALF", "undeclared": "mine:UNDECLARED"}
    install(lab, radios={"file": "mine:FileRadio"}, meters={"file": "mine:FileMeter"}, protocols=protocols)
    bench = {"bench": {"mode": "hardware"}, "et": [{"id": 1, "radio": "file"}], "er": {"meter": "file"}}
    lab.write_config(**bench, experiment=[{"protocol": ["none", "half"], "trials": 1}])
    (lab.folder / "carrier").write_text("0")
    lab.start_daemons(1)
    said = failed(lab.run("run-campaign", lab.config, "--out", lab.out), 1)
    assert re.search("nothing was run.*ET 1 .*cannot set an amplitude", " ".join(said.split()))
    assert not (lab.out / "results.sqlite").exists()

    lab.write_config(**bench, bus={"retries": 0}, experiment=[{"protocol": "undeclared", "trials": 1}])
    assert "sets_amplitude=True" in failed(lab.run("run-campaign", lab.config, "--out", lab.out), 1)
    assert (lab.folder / "carrier").read_text() == "0"


def test_a_bad_step_on_hardware_turns_rf_off_and_loses_no_other_trial(lab, hardware):
    install(lab, protocols={"half": "mine:HALF"})
    mistakes = ["weight", "", "et", "", "name"]
    bench = hardware({"protocol": "half", "mistake": mistakes, "trials": 1, "order": "blocked"}, bus={"retries": 0})
    failed(lab.run("run-campaign", lab.config, "--out", lab.out), 1)
    assert bench.is_silent()
    statuses = [row["status"] for row in read_csv(lab.out / "trials.csv")]
    assert statuses[1::2] == ["ok", "ok"]
    for status, said in zip(statuses[::2], ("at most 1", "no ET 99", "already a column"), strict=True):
        assert re.search(rf"{said}.*mine\.py, line \d+, in steer_at_half", status)
    assert {row["amplitude"] for row in read_csv(lab.out / "phases.csv")} == {"0.5"}


@pytest.mark.parametrize("mode", ["mock", "emulated"])
def test_a_script_sets_weights_and_they_outlast_a_change_of_gain(lab, libiio, mode):
    with testbed.connect(lab.write_config(bench={"mode": mode}, mock={"ets": 2})) as bench:
        bench.set_weights({1: 1})
        full_w = bench.read().power_w
        bench.set_weights({1: 0.5j})
        bench.set_gain({2: -30})
        for weights, said in (({1: 1.5}, "at most 1"), ({1: float("nan")}, "finite"), ({7: 1}, "no ET 7"), (3, "dict")):
            with pytest.raises(testbed.InputError, match=said):
                bench.set_weights(weights)
        assert bench.read().power_w == pytest.approx(full_w / 4, rel=0.03)
        assert "ET 1 at 90° and -20 dB, amplitude 0.5" in repr(bench)


def test_a_protocol_that_blocks_the_er_is_told_of_compute(lab):
    install(lab, protocols={"half": "mine:HALF"})
    experiment = {"protocol": "half", "mistake": "wait", "trials": 1}
    lab.write_config(bus={"lease_s": 0.5, "retries": 0}, mock={"ets": 1}, experiment=[experiment])
    lab.start_daemons(1)
    said = failed(lab.run("run-campaign", lab.config, "--out", lab.out), 1)
    (lab.folder / "go on").touch()
    assert "testbed.compute" in said
