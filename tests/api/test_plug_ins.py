"""Plug-in devices and protocols, sound and unsound, in real daemons."""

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
    assert (good["power_w"], bad["status"]) == ("0.003", "failed: ET 1 failed: RuntimeError: a bug in the plug-in")
    assert (lab.folder / "carrier").read_text() == "0"
    assert lab.processes["et1"].poll() is None
    assert "a bug in the plug-in" in failed(lab.run("simulate", lab.config), 1)
