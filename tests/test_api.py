import tomllib

import pytest

import testbed
from tests.helpers import CHECKOUT, failed, install, succeeded
from tools.lab import read_csv

EXAMPLE = CHECKOUT / "docs" / "example"


def install_examples(lab):
    groups = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]["entry-points"]
    install(lab, **{group.removeprefix("testbed."): names for group, names in groups.items()})


def test_the_example_protocol_runs_unchanged_in_simulate_and_on_the_bus(lab):
    install_examples(lab)
    lab.write_config(experiment=[{"protocol": "hill-climb", "probe_bits": [3, 4], "trials": 3}])
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    assert lab.differences_from_simulation() == []
    assert min(float(row["efficiency"]) for row in read_csv(lab.out / "trials.csv")) > 0.9
    lab.write_config(experiment=[{"protocol": "hill-climb", "probe_bitz": 3}])
    assert "'probe_bits'" in failed(lab.run("simulate", lab.config), 2)


@pytest.mark.report
def test_the_example_devices_work_as_the_manual_prints_them(lab):
    manual = (CHECKOUT / "docs" / "extending.md").read_text()
    assert all((EXAMPLE / name).read_text() in manual for name in ("generator.py", "sensor.py"))
    install_examples(lab)
    printed = tomllib.loads(manual.partition("```toml")[2].partition("```")[0])
    succeeded(lab.run("run-campaign", lab.write_config(**printed), "--out", lab.out))
    assert [float(row["efficiency"]) for row in read_csv(lab.out / "trials.csv")] == pytest.approx([1] * 3, abs=1e-3)
    assert "generator at 127.0.0.1" in (lab.out / "report.html").read_text()
    printed["et"][0]["gain_db"] = -70
    assert "ET 1 takes -60 to 0" in failed(lab.run("doctor", lab.write_config(**printed)), 2)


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


def test_a_script_can_steer_read_and_run_a_campaign(lab):
    (lab.folder / "c.csv").write_text("trial,et,gain_db,phase_deg\n1,1,-50,0\n1,2,-50,90\n")
    lab.write_config(mock={"channel_file": "c.csv"}, experiment=[{"trials": 2}])
    lab.start_daemons(2)
    with testbed.connect(lab.config) as bench:
        assert (bench.ets, bench.mode, bench.read().power_w) == ((1, 2), "mock", 0)
        bench.set_phases({1: 0, 2: 270})
        assert bench.read().power_w == pytest.approx(4e-5)
        bench.set_phases({1: None})
        assert bench.read().power_w == pytest.approx(1e-5)
        with pytest.raises(testbed.InputError, match="ET 3"):
            bench.set_phases({3: 0})
    results = testbed.run_campaign(lab.config, out=lab.out)
    assert [trial["efficiency"] for trial in results.trials()] == pytest.approx([1, 1], abs=1e-3)


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (CHECKOUT / "docs" / "extending.md").read_text()
    assert [name for name in testbed.__all__ if not getattr(testbed, name) or f"`{name}" not in manual] == []
