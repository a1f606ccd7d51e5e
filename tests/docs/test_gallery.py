"""The gallery's protocols: each makes its point in `simulate`, and as a plug-in on an emulated bench."""

import ast
import re
import shlex
import sys
import tomllib
from contextlib import chdir
from functools import partial
from itertools import chain

import pytest
from click.testing import CliRunner

import testbed
from testbed.cli import main
from tests.helpers import CHECKOUT, install_examples, succeeded

EXAMPLE = CHECKOUT / "docs" / "example"
PAGE = (EXAMPLE / "README.md").read_text(encoding="utf-8")
PROJECT = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())


def split_beams_leave_more_in_the_emptiest_store(table):
    slots = table("slots").dropna(subset="least_stored_j")
    turns_j, split_j = slots.groupby("point").least_stored_j.mean()
    assert split_j > 1.05 * turns_j
    assert table("trials").empty_s.isna().any()


def changing_phases_wake_an_er_that_fixed_ones_do_not(table):
    trials = table("trials")
    woken = trials.groupby("phases").wake_s.count()
    assert woken["changing"] > woken["fixed"]
    assert trials.wake_s.isna().any()
    assert set(trials.feedback_bits) == {0}


def amplitudes_make_a_null_where_phases_have_none(table):
    trials = table("trials")
    shallowest_db = trials.groupby("protocol").null_db.max()
    assert shallowest_db["sounding"] > -20
    assert shallowest_db["amplitude-null"] < -30
    assert trials[trials.protocol == "amplitude-null"].efficiency.min() > 0.8


def one_bit_a_slot_follows_a_moving_er(table):
    trials = table("trials")
    held = trials.groupby("experiment").hold_efficiency.mean()
    assert held["one-bit"] > held["frozen"] + 0.1
    assert held["track"] > held["frozen"] + 0.1
    one_bit = trials[trials.experiment == "one-bit"]
    assert list(one_bit.hold_feedback_bits) == list(one_bit.hold_slots)


CLAIMS = {
    "stored_energy": split_beams_leave_more_in_the_emptiest_store,
    "wake_up": changing_phases_wake_an_er_that_fixed_ones_do_not,
    "amplitude_null": amplitudes_make_a_null_where_phases_have_none,
    "one_bit": one_bit_a_slot_follows_a_moving_er,
}
# The keys that make each config's experiments short.
IN_SIMULATION = {
    "stored_energy": {"trials": 4, "hold_slots": 100},
    "wake_up": {"trials": 20},
    "amplitude_null": {"trials": 12},
    "one_bit": {"trials": 2, "hold_slots": 200},
}
# Starting the daemons takes most of the time, so all four share one small bench.
BENCH = {"bench": {"mode": "emulated"}, "mock": {"ets": 4, "ers": 3}}
# With no settle_s a slot is a tenth as long, so the stores are smaller and the ER is faster.
ON_THE_BUS = {
    "stored_energy": {"trials": 2, "hold_slots": 40, "capacity_j": 2e-6, "load_w": 60e-6},
    "wake_up": {"trials": 10, "patience_slots": 20, "dwell_slots": 1, "needed_j": 1e-8},
    "amplitude_null": {"trials": 6},
    "one_bit": {"trials": 1, "hold_slots": 120, "er_velocity_m_s": {"x": 1.0}},
}


def config_of(example, keys):
    config = tomllib.loads((EXAMPLE / f"{example}.toml").read_text())
    for experiment in config["experiment"]:
        experiment.update(keys)
    return config


def experiments_on_the_bench(example):
    """The example's [mock] becomes keys of its own experiments."""
    config = config_of(example, ON_THE_BUS[example])
    room = {"ers": 1} | config["mock"]
    room["ets"] = min(room["ets"], BENCH["mock"]["ets"])
    room["ers"] = min(room["ers"], BENCH["mock"]["ers"])
    return [room | experiment for experiment in config["experiment"]]


def rows_of(results, experiments, name):
    table = results.table(name)
    return table[table.experiment.isin([experiment["name"] for experiment in experiments])]


@pytest.mark.parametrize("example", CLAIMS)
def test_it_makes_its_point_in_simulate_and_the_printed_command_draws_it(example, lab):
    install_examples(lab)
    lab.write_config(**config_of(example, IN_SIMULATION[example]))
    succeeded(lab.run("simulate", lab.config, "--out", f"results/{example}", "--jobs", 1))
    CLAIMS[example](testbed.load_results(lab.folder / "results" / example).table)

    assert f"testbed simulate docs/example/{example}.toml --out results/{example}\n" in PAGE
    (command,) = re.findall(f"^testbed (plot results/{example} .*)", PAGE.replace("\\\n", ""), re.MULTILINE)
    (lab.folder / "docs").symlink_to(EXAMPLE.parent)
    with chdir(lab.folder):
        outcome = CliRunner().invoke(main, shlex.split(command))
    assert outcome.exit_code == 0, outcome.output
    assert (lab.folder / "results" / f"{example}.png").exists()


def test_each_makes_its_point_as_a_plug_in_on_an_emulated_bench(lab, libiio):
    install_examples(lab)
    experiments = {example: experiments_on_the_bench(example) for example in CLAIMS}
    lab.write_config(**BENCH, experiment=list(chain(*experiments.values())))
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    results = testbed.load_results(lab.out)
    assert set(results.table("trials").status) == {"ok"}
    for example, claim in CLAIMS.items():
        claim(partial(rows_of, results, experiments[example]))


@pytest.mark.parametrize("example", CLAIMS)
def test_it_imports_only_public_names(example):
    allowed = {"numpy", "msgspec", *sys.stdlib_module_names}
    for node in ast.walk(ast.parse((EXAMPLE / f"{example}.py").read_text())):
        if isinstance(node, ast.Import):
            assert {alias.name for alias in node.names} <= allowed
        elif isinstance(node, ast.ImportFrom) and node.module == "testbed":
            assert {alias.name for alias in node.names} <= set(testbed.__all__)
        elif isinstance(node, ast.ImportFrom):
            assert node.module.partition(".")[0] in allowed


def test_every_example_is_packaged_and_on_the_page_and_its_figure_is_small():
    files = {path.name for path in EXAMPLE.glob("*.py")}
    assert set(PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["only-include"]) == files
    assert [name for name in files if f"]({name})" not in PAGE] == []
    for example in CLAIMS:
        assert f"]({example}.png)" in PAGE
        assert (EXAMPLE / f"{example}.png").stat().st_size < 60_000
