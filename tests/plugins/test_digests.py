import importlib
import sys
from importlib import metadata
from types import ModuleType

import numpy as np
import pytest

from testbed import InputError
from testbed.plugins import Registry, pinned
from testbed.plugins.object_digest import digest_of_object

FILES = {
    "climb/__init__.py": "from . import _version\n",
    "climb/main.py": "import json\nimport neighbour\nfrom . import steps\nTHING = 1\ndef later():\n    import shared\n",
    "climb/steps.py": (
        "from .deep.er import SIZE\nFILE = 'data/gains.json'\nif __name__ == '__main__':\n    import plots\n"
    ),
    "climb/data/gains.json": "",
    "climb/data/unnamed.json": "",
    "climb/_version.py": "",
    "plots.py": "",
    "climb/deep/er.py": "SIZE = 1\n",
    "climb/unused.py": "",
    "shared.py": "",
    "neighbour.py": "",
}


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """Gives a registry that finds the plug-in `climb` in a new folder. `record` lists its files, as a wheel does."""
    before = set(sys.modules)

    def forget():
        for name in sys.modules.keys() - before:
            if name.startswith(("climb", "neighbour", "shared")):
                del sys.modules[name]

    def install(files, record=()):
        site = tmp_path / str(len(list(tmp_path.iterdir())))
        info = {
            "climb-1.dist-info/METADATA": "Name: climb\nVersion: 1\n",
            "climb-1.dist-info/entry_points.txt": "[testbed.things]\nclimb = climb.main:THING\n",
            "climb-1.dist-info/RECORD": "".join(f"{name},,\n" for name in record),
        }
        for name, text in (files | info).items():
            (site / name).parent.mkdir(parents=True, exist_ok=True)
            (site / name).write_bytes(text.encode())
        forget()
        monkeypatch.syspath_prepend(site)
        importlib.invalidate_caches()
        assert metadata.distribution("climb").locate_file("") == site
        return Registry("thing", {"ours": "json:dumps"}), site

    monkeypatch.setattr(pinned._FINDER, "modules", {})
    yield install
    forget()


def digest(registry_and_site):
    return registry_and_site[0].code("climb")["thing climb"]


@pytest.mark.parametrize("name", FILES)
def test_a_digest_changes_with_each_file_that_the_plug_in_uses_and_with_no_other(installed, name):
    is_same = digest(installed(FILES)) == digest(installed(FILES | {name: f"{FILES[name]}EDIT = 1\n"}))
    assert is_same == (name in ("climb/unused.py", "climb/data/unnamed.json", "climb/_version.py", "plots.py"))


def test_a_digest_is_the_same_from_a_wheel_and_from_a_windows_checkout(installed):
    checkout = {name: text.replace("\n", "\r\n") for name, text in FILES.items()}
    assert digest(installed(checkout)) == digest(installed(FILES, record=FILES))


def test_a_library_of_another_distribution_is_no_part_of_a_plug_in(installed):
    own = FILES.keys() - {"neighbour.py"}
    assert digest(installed(FILES, own)) == digest(installed(FILES | {"neighbour.py": "NEW = 1\n"}, own))


def test_a_program_keeps_the_digest_of_what_it_loaded_and_notices_an_edit(installed):
    registry, site = installed(FILES)
    loaded = registry.code("climb")
    registry.require_unchanged("climb")
    (site / "climb" / "steps.py").write_text("")
    assert registry.code("climb") == loaded
    with pytest.raises(InputError, match="'climb' has changed since this program loaded it"):
        registry.require_unchanged("climb")
    assert registry.code("ours") == {}


def test_a_module_that_is_imported_late_is_the_one_whose_digest_was_taken(installed):
    registry, site = installed(FILES | {"shared.py": "STEP = 1\n"})
    registry.code("climb")
    (site / "shared.py").write_text("STEP = 200\n")
    shared = importlib.import_module("shared")
    assert shared.STEP == 1
    assert importlib.reload(shared).STEP == 200


def test_two_plug_ins_with_one_name_are_refused_and_one_with_a_built_in_name_is_noticed(installed):
    copy = {
        "copy-1.dist-info/METADATA": "Name: copy\nVersion: 1\n",
        "copy-1.dist-info/entry_points.txt": "[testbed.things]\nclimb = shared:THING\nours = shared:THING\n",
    }
    registry, _ = installed(FILES | copy)
    with pytest.raises(InputError, match=r"two plug-ins are named 'climb': (?=.*shared:THING)(?=.*climb.main:THING)"):
        registry["climb"]
    assert registry.is_shadowed("ours")
    assert not registry.is_shadowed("climb")


def test_a_plug_in_that_does_not_load_is_named_with_its_line(installed):
    registry, _ = installed(FILES | {"neighbour.py": "\n1 / 0\n"})
    with pytest.raises(InputError, match=r"ZeroDivisionError: .*neighbour.py, line 2\)"):
        registry["climb"]


CELL = """
import functools, testbed
STEP = 1.0
GAINS = np.array([1, 2])
log = []
calls = 0
start = np.random.random()
pick = np.argmax
LIMITS = {"top": [20]}
class Choice:
    def __init__(self, sign): self.sign = sign
CHOICE = Choice(-1)
def helper(bits): return bits in {"a", "b", "c"}
class Keys(testbed.Settings, frozen=True):
    size: int = 3
class Et(testbed.Transmitter):
    turn = 5
    def on_tick(self, bits):
        super().on_tick(bits)
        self.phase = STEP * GAINS[0] if helper(bits) else 0
def receiver_of(rounds):
    def receive(training, first=6):
        global calls
        calls += 1
        log.append(rounds * pick(LIMITS) * CHOICE.sign * helpers.STEP)
        yield training.start()
    return receive
protocol = testbed.Protocol(functools.partial(receiver_of(7), first=8), Et, lambda keys, ets: 9, Keys)
"""


def digest_of_cell(text, helpers=np):
    names = {"__name__": "notebook", "np": np, "helpers": helpers}
    exec(text, names)
    return digest_of_object(names["protocol"]), names


@pytest.mark.parametrize("old", ["1.0", "[1, 2]", '"c"', "= 5", "=6", "(7)", "=8", "else 0", "[20]", "(-1)", "argmax"])
def test_the_digest_of_an_object_changes_with_its_code_and_its_constants(old):
    new = old.translate(str.maketrans("0125678c", "4444444z")).replace("max", "min")
    assert digest_of_cell(CELL.replace(old, new))[0] != digest_of_cell(CELL)[0]


def test_the_digest_of_an_object_outlasts_running_it_and_moving_its_cell():
    before, names = digest_of_cell(CELL)
    names["log"].append("ran")
    names["calls"] += 1
    assert digest_of_object(names["protocol"]) == before
    assert digest_of_cell(f"\n\n# a comment\n{CELL}")[0] == before


def test_the_digest_of_an_object_changes_with_a_module_of_the_users_own(tmp_path):
    helpers = ModuleType("helpers")
    helpers.__file__ = str(tmp_path / "helpers.py")
    digests = set()
    for step in (1, 2):
        (tmp_path / "helpers.py").write_text(f"STEP = {step}")
        digests.add(digest_of_cell(CELL, helpers)[0])
    assert len(digests) == 2
