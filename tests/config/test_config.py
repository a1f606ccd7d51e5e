import re

import pytest

from testbed import InputError
from testbed.campaign.plan import Plan
from testbed.config import load_config, schema
from testbed.config.tables import key_types
from testbed.devices.meters import METERS
from testbed.devices.meters.scale import ScaleSettings
from testbed.devices.radios import RADIOS
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import TrialSettings
from tests.helpers import CHECKOUT, failed


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, mode=None):
        (tmp_path / "my.toml").write_text(text)
        return load_config(tmp_path / "my.toml", mode)

    return write_and_load


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[experiment]]\nwindwos = 3", "unknown key 'windwos'; the nearest valid one is 'windows'"),
        ("[mok]", "unknown key 'mok'; the nearest valid one is 'mock'"),
        ("[er]\nmeter = 'serial'\nprot = 'x'", "nearest valid one is 'port'"),
        ("[er]\nmeter = 'ads115'", "nearest valid one is 'ads1115'"),
        ("[[experiment]]\nprotocol = 'paralel'", "nearest valid one is 'parallel'"),
        ("[bench]\nmode = 'hardwear'", "nearest valid one is 'hardware'"),
        ("[[experiment]]\nbits = [1, 9]", "bits = 9 is not valid; it must be a whole number, at least 1 and at most 8"),
        ("[[experiment]]\nbits = true", "bits = True is not valid"),
        ("[[experiment]]\ntrials = '20'", "trials = '20' is not valid"),
        ("[[experiment]]\nprobability = 1.5", "probability = 1.5 is not valid"),
        ("[[experiment]]\nwindows = []", "windows is an empty list"),
        ("[[experiment]]\nstrongest = 6", "only 5 ETs"),
        ("[[experiment]]\nname = 'a'\n[[experiment]]\nname = 'a'", "two experiments"),
        ('[[experiment]]\nname = "a\\u001b[2J"', "control character"),
        (f"[[experiment]]\nseed = {list(range(500))}\nslots = {list(range(1, 500))}", "limit of 10,000"),
        ("[experiment]", "double brackets"),
        ("[mock]\nnoise_db = nan", "noise_db = nan is not valid"),
        ("[mock]\nets = 100000", "at most 1000"),
        ("[mock]\nfrequency_offset_hz = [1, 2]", "one value for each of the 5 ETs"),
        ("[[et]]\nid = 1\n[[et]]\nid = 1", "id = 1 is already taken"),
        ("[[et]]\ngain_db = -3", "the key id is missing"),
        ("[[et]]\nid = 1\ngain_db = 3", "gain_db = 3 is not valid"),
        ("[[et]]\nid = 1\ngain_db = -90", "gain_db = -90 is not valid; ET 1 takes -89.75 to 0"),
        ("[bench]\nfrequency_hz = 915", "frequency_hz = 915 is not valid; ET 1 takes 46875001 to 6000000000"),
        ("[[et]]\nid = 1\nuri = 'ip:'", "uri = 'ip:' is not valid"),
        ("[er]\nmeter = 'serial'\ndetector = 'ad8318'\nload_ohm = 50", "only one of"),
        ("[bus]\naddress = 'localhost'", "address must look like"),
        ("[bus]\naddress = 'tcp://0.0.0.0:5555'", "is not loopback"),
        ("[bench]\nmode = 'hardware'", "needs an [[et]] table"),
        ("[bench\n", "line 1"),
    ],
)
def test_bad_input_names_the_file_and_the_key(load, text, message):
    with pytest.raises(InputError, match=rf"my\.toml.*{re.escape(message)}"):
        load(text)


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("[er]\ngain_db = -3", "it belongs in [[et]]"),
        ("gain_db = -3", "it belongs in [[et]]"),
        ("[bus]\nname = 'a'", "it belongs in [[experiment]]"),
        ("[bench]\nets = 3", "it belongs in [mock], or in [[experiment]]"),
        ("[er]\nmeter = 'scpi'\nrate_sps = 8", 'it belongs in [er] with meter = "ads1115"'),
        ("[er]\nxo_correction = 1", "it belongs in [[et]]"),
        ("[mock]\nstep_deg = 1", 'it belongs in [[experiment]] with protocol = "rpp"'),
        ("[er.mock]", "[mock] is a table of its own"),
        ("[[ets]]\nid = 1", "the nearest valid one is 'et'"),
    ],
)
def test_a_misplaced_key_names_its_table(load, text, advice):
    with pytest.raises(InputError, match=f"unknown key '\\w+'; {re.escape(advice)}"):
        load(text)


@pytest.mark.slow
def test_every_key_has_a_home(load):
    sections = {
        "[bench]": [schema.BenchSection],
        "[bus]": [schema.BusSection],
        "[mock]": [schema.MockSection],
        "[[et]]": [schema.EtSection, *(RADIOS[name].Settings for name in RADIOS.built_in)],
        "[er]": [schema.ErSection, ScaleSettings, *(METERS[name].Settings for name in METERS.built_in)],
        "[[experiment]]": [TrialSettings, *(PROTOCOLS[name].settings for name in PROTOCOLS.built_in)],
    }
    for table, own in sections.items():
        for key in {key for section in own for key in key_types(section)}:
            with pytest.raises(InputError, match=f"belongs in .*{re.escape(table)}"):
                load(f"{key} = 1")


def test_a_config_name_that_is_too_long_is_not_found():
    with pytest.raises(InputError, match="no such config file"):
        load_config("a" * 300)


def test_the_command_line_refuses_before_anything_starts(lab):
    lab.write_config(experiment=[{"windwos": 3}])
    assert "'windows'" in failed(lab.run("run-campaign", lab.config, "--out", lab.out), 2)
    assert "testbed init" in failed(lab.run("er", "--config", "absent.toml"), 2)
    assert not lab.out.exists()


def test_a_sweep_numbers_its_combinations(load):
    points = load("[[experiment]]\nalgorithm = ['A1', 'a2']\nwindows = [3, 5.0]").points
    chosen = [(point.number, point.parameters["algorithm"], point.parameters["windows"]) for point in points]
    assert chosen == [(1, "a1", 3), (2, "a1", 5), (3, "a2", 3), (4, "a2", 5)]


def test_paths_are_relative_to_the_config_and_the_channel_file_can_name_the_ets(load, tmp_path):
    (tmp_path / "c.csv").write_text("trial,et,gain_db,phase_deg\n1,2,-50,0\n1,7,-50,0\n")
    assert list(load("[mock]\nchannel_file = 'c.csv'").ets) == [2, 7]
    with pytest.raises(InputError, match="no rows for ET 1"):
        Plan(load("[mock]\nets = 2\nchannel_file = 'c.csv'\n[[experiment]]"))


def test_the_oracle_is_refused_on_hardware(load):
    with pytest.raises(InputError, match="oracle"):
        Plan(load("[[et]]\nid = 1\n[[experiment]]\nprotocol = 'optimal'", "hardware"))


def test_the_shipped_configs_load_and_radiate_nothing():
    assert {Plan(load_config(path)).config.bench.mode for path in (CHECKOUT / "configs").glob("*.toml")} == {"mock"}
