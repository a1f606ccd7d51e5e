"""How commands take their configs and paths."""

import os

import pytest

from tests.helpers import QUICK, failed, succeeded


def test_a_command_takes_its_config_as_an_argument_or_an_option(lab):
    other = lab.write_config("other.toml", **QUICK)
    succeeded(lab.run("simulate", "--config", other))
    assert "Training can work" in succeeded(lab.run("doctor", other))
    assert "two configs" in failed(lab.run("off", other, "--config", "third.toml"), 2)


@pytest.mark.report
def test_a_config_named_in_latin_1_runs_and_an_out_that_is_too_long_is_refused(lab):
    folder = os.fsdecode(b"gr\xf6\xdfe")
    (lab.folder / folder).mkdir()
    (lab.folder / folder / "c.csv").write_text("trial,et,gain_db,phase_deg\n1,1,-50,0\n")
    config = lab.write_config(f"{folder}/{folder}.toml", mock={"channel_file": "c.csv"}, experiment=[{"trials": 1}])
    succeeded(lab.run("run-campaign", config))
    for command in (["simulate", config], ["sweep", "--id", 1, "--against", 2, "--config", config]):
        assert "too long" in failed(lab.run(*command, "--out", "o" * 300), 2)
