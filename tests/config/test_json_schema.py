"""The config's JSON Schema, judged by an independent validator."""

import json
import subprocess
import sys
import tomllib

import pytest
from jsonschema import Draft7Validator

from testbed import InputError
from testbed.config import load_config
from testbed.config.json_schema import config_schema
from tests.helpers import CHECKOUT, install, install_examples, succeeded

SHIPPED = sorted(CHECKOUT.glob("configs/**/*.toml"))


@pytest.fixture(scope="module")
def validator():
    schema = config_schema()
    Draft7Validator.check_schema(schema)
    return Draft7Validator(schema)


def faults(validator, text):
    return [error.message for error in validator.iter_errors(tomllib.loads(text))]


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.name)
def test_every_shipped_config_passes(validator, path):
    assert faults(validator, path.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    "text",
    [
        "[bnech]",
        "[bus]\nleese_s = 2",
        "[bus]\nlease_s = '2'",
        "[bus]\nlease_s = 0",
        "[bench]\nmode = 'real'",
        "[[et]]\ngain_db = -20",
        "[[et]]\nid = 1\nqueue_s = 0.02",
        "[[et]]\nid = 1\n[[et]]\nid = 2\nsecond_channel_of = 1\nuri = 'ip:127.0.0.1'",
        "[er]\nmeter = 'serial'\nquery = 'READ?'",
        "[[er]]\nmeter = 'ads1115'\nchannel = 4",
        "[mock]\nets = 2.5",
        "[[experiment]]\nprotocol = 'frnige'",
        "[[experiment]]\nnoise_db = [0, 'loud']",
        "[[experiment]]\nnoise_db = []",
        "[[experiment]]\nname = ['a', 'b']",
    ],
)
def test_a_wrong_key_type_or_value_fails_it_as_it_fails_the_loader(validator, tmp_path, text):
    assert faults(validator, text)
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(InputError):
        load_config(tmp_path / "c.toml")


def test_a_key_has_its_description_default_and_range(validator):
    lease = validator.schema["properties"]["bus"]["properties"]["lease_s"]
    assert (lease["default"], lease["minimum"], lease["maximum"]) == (2, 0.1, 600)
    assert "silent within" in lease["description"]


def test_installed_plug_ins_bring_their_keys(lab, validator):
    install_examples(lab)
    with_plug_ins = Draft7Validator(json.loads(succeeded(lab.run("schema"))))
    for path in set(CHECKOUT.glob("docs/example/*.toml")) - {CHECKOUT / "docs/example/pyproject.toml"}:
        assert faults(with_plug_ins, path.read_text(encoding="utf-8")) == []
        assert faults(validator, path.read_text(encoding="utf-8"))
    assert faults(with_plug_ins, "[[experiment]]\nprotocol = 'hill-climb'\nprobe_bits = 'two'")


def test_init_puts_the_schema_where_the_config_says(lab):
    config = lab.folder / "new" / "mine.toml"
    succeeded(lab.run("init", config))
    directive, name = config.read_text(encoding="utf-8").splitlines()[0].split()
    assert directive == "#:schema"
    assert json.loads((config.parent / name).read_text(encoding="utf-8")) == config_schema()


def test_a_plug_in_that_prints_and_fails_is_named_and_spoils_no_schema(lab):
    install(lab, protocols={"noisy": "noisy:PROTOCOL"})
    (lab.folder / "site" / "noisy.py").write_text("print('loading')\nimport absent_library")
    command = [sys.executable, "-m", "testbed", "schema"]
    printed = subprocess.run(command, env=lab.environment, capture_output=True, text=True, timeout=60, check=True)
    assert json.loads(printed.stdout) == config_schema()
    assert "'noisy' does not load" in printed.stderr
