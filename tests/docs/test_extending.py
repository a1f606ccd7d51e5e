"""The examples and the names of docs/extending.md."""

import tomllib

import pytest

import testbed
from tests.helpers import CHECKOUT, failed, install_examples, succeeded
from tests.support.lab import read_csv


def test_the_example_protocol_runs_unchanged_in_simulate_and_on_the_bus(lab):
    install_examples(lab)
    lab.write_config(experiment=[{"protocol": "hill-climb", "probe_bits": [3, 4], "trials": 3}])
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    assert lab.differences_from_simulation() == []
    assert min(float(row["efficiency"]) for row in read_csv(lab.out / "trials.csv")) > 0.9
    lab.write_config(experiment=[{"protocol": "hill-climb", "probe_bitz": 3}])
    assert "'probe_bits'" in failed(lab.run("simulate", lab.config), 2)


@pytest.mark.report
def test_the_example_devices_work_with_the_config_that_the_manual_prints(lab):
    manual = (CHECKOUT / "docs" / "extending.md").read_text()
    assert all(f"](example/{name})" in manual for name in ("generator.py", "sensor.py"))
    install_examples(lab)
    printed = tomllib.loads(manual.partition("```toml")[2].partition("```")[0])
    succeeded(lab.run("run-campaign", lab.write_config(**printed), "--out", lab.out))
    assert [float(row["efficiency"]) for row in read_csv(lab.out / "trials.csv")] == pytest.approx([1] * 3, abs=1e-3)
    assert "generator at 127.0.0.1" in (lab.out / "report.html").read_text()
    printed["et"][0]["gain_db"] = -70
    assert "ET 1 takes -60 to 0" in failed(lab.run("doctor", lab.write_config(**printed)), 2)


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (CHECKOUT / "docs" / "extending.md").read_text()
    assert [name for name in testbed.__all__ if not getattr(testbed, name) or f"`{name}" not in manual] == []
