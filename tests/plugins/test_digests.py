import importlib
import sys
from importlib import metadata

import numpy as np
import pytest

from testbed import InputError
from testbed.plugins import Registry
from testbed.plugins.object_digest import digest_of_object

FILES = {
    "climb/__init__.py": "",
    "climb/main.py": "import json\nimport neighbour\nfrom . import steps\nTHING = 1\ndef later():\n    import shared\n",
    "climb/steps.py": "from .deep.er import SIZE\n",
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
            if name.startswith(("climb", "neighbour")):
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

    yield install
    forget()


def digest(registry_and_site):
    return registry_and_site[0].code("climb")["thing climb"]


@pytest.mark.parametrize("name", FILES)
def test_a_digest_changes_with_each_module_that_the_plug_in_imports_and_with_no_other(installed, name):
    is_same = digest(installed(FILES)) == digest(installed(FILES | {name: f"{FILES[name]}EDIT = 1\n"}))
    assert is_same == (name == "climb/unused.py")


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


CELL = """
import functools, testbed
STEP = 1.0
GAINS = np.array([1, 2])
log = []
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
        log.append(rounds)
        yield training.start()
    return receive
protocol = testbed.Protocol(functools.partial(receiver_of(7), first=8), Et, lambda keys, ets: 9, Keys)
"""


def digest_of_cell(text):
    names = {"__name__": "notebook", "np": np}
    exec(text, names)
    return digest_of_object(names["protocol"]), names


@pytest.mark.parametrize("old", ["1.0", "[1, 2]", '"c"', "= 5", "=6", "(7)", "=8", "else 0"])
def test_the_digest_of_an_object_changes_with_its_code_and_its_constants(old):
    new = old.translate(str.maketrans("0125678c", "4444444z"))
    assert digest_of_cell(CELL.replace(old, new))[0] != digest_of_cell(CELL)[0]


def test_the_digest_of_an_object_outlasts_running_it_and_moving_its_cell():
    before, names = digest_of_cell(CELL)
    names["log"].append("ran")
    assert digest_of_object(names["protocol"]) == before
    assert digest_of_cell(f"\n\n# a comment\n{CELL}")[0] == before
