"""What `off` concludes, from a scripted ER and radios that only note being written to."""

from types import SimpleNamespace

import pytest

from testbed import DeviceError
from testbed.backend import Backend
from testbed.bench import off
from testbed.bus import messages as m
from testbed.config.salvage import salvage_config
from testbed.errors import InputError, RefusedError
from tests.support.lab import free_port

RADIOS = "[[et]]\nid = 1\nuri = 'ip:127.0.0.1:1'\n[[et]]\nid = 2\nuri = 'ip:127.0.0.1:2'\n"
ONE_RADIO = "[[et]]\nid = 1\nuri = 'ip:127.0.0.1:1'\n[[et]]\nid = 2\nsecond_channel_of = 1\n"
HARDWARE = "[bench]\nmode = 'hardware'\n"
CONFIRMED, WRITTEN = "its daemon confirms", "written"


def er(mode="hardware", problems=("", ""), armed=()):
    nodes = {et: m.NodeState("pi", "", "", problem) for et, problem in enumerate(problems, 1)}
    return m.State(m.SharedConfig(mode, 1, 2.0), {}, nodes, list(armed), None)


@pytest.fixture
def run_off(tmp_path, monkeypatch):
    def run(text=HARDWARE + RADIOS, state=None, host="127.0.0.1", dead=()):
        def answer(wait_s):
            if isinstance(state, Exception):
                raise state
            return state

        def force_off(backend, et):
            backend.radio(et)
            if et in dead:
                raise DeviceError("unplugged")
            return WRITTEN

        monkeypatch.setattr(off, "er_is_listening", lambda _: state is not None)
        monkeypatch.setattr(off, "Connection", lambda *_: SimpleNamespace(off=answer, close=lambda: None))
        monkeypatch.setattr(Backend, "force_off", force_off)
        (tmp_path / "c.toml").write_text(f"[bus]\naddress = 'tcp://{host}:{free_port()}'\n{text}")
        result = off.silence_bench(salvage_config(tmp_path / "c.toml", None))
        return [outcome.silent and outcome.how for _, outcome in sorted(result.outcomes.items())], result.dangers

    return run


@pytest.mark.parametrize(("answer", "outcome"), [("hardware", CONFIRMED), ("mock", False), (None, False)])
def test_a_radio_that_its_daemon_holds_is_confirmed_by_that_daemon_alone(run_off, monkeypatch, answer, outcome):
    monkeypatch.setattr(off.presence, "ask_off", lambda *_, wait_s=0: wait_s and answer)
    assert run_off(dead=[2])[0] == [WRITTEN, outcome]


@pytest.mark.parametrize(
    ("case", "outcomes"),
    [
        ({"state": er()}, [CONFIRMED, CONFIRMED]),
        ({"state": er(problems=("", "unplugged")), "dead": [2]}, [CONFIRMED, False]),
        ({"state": er(armed=[2])}, [CONFIRMED, WRITTEN]),
        ({"state": er(problems=("", "hangs")), "text": HARDWARE + ONE_RADIO}, [WRITTEN, False]),
        ({"state": er(armed=[3])}, [CONFIRMED, CONFIRMED, False]),
        ({"state": er("mock")}, [WRITTEN, WRITTEN]),
        ({"state": er(armed=[2]), "text": RADIOS}, [CONFIRMED, WRITTEN]),
        ({"text": HARDWARE + RADIOS.replace(":2'", ":1'")}, [False, False]),
        ({"text": HARDWARE + RADIOS.replace("uri = 'ip:127.0.0.1:2'", "")}, [WRITTEN, False]),
        ({"text": "[bench]\nmode = 'hardwear'\n" + RADIOS}, [WRITTEN, WRITTEN]),
        ({"text": "[bnech]\nmode = 'hardware'\n" + RADIOS}, [WRITTEN, WRITTEN]),
        ({"text": "[bench]\nmode: 'hardware'\n" + RADIOS}, [WRITTEN, WRITTEN]),
        ({"text": "[bench]\nmode = hardware\n" + RADIOS}, [WRITTEN, WRITTEN]),
        (
            {"text": "[[experiment]]\nbits = [1,\n" + HARDWARE + RADIOS + "timeout_s = 0\ncarrier = 3\n[er\n"},
            [WRITTEN] * 2,
        ),
        ({"text": HARDWARE + RADIOS.replace("\n[[et]]\nid = 2", "\nid = 2")}, [WRITTEN, WRITTEN]),
    ],
)
def test_a_radio_is_silent_only_if_its_daemon_or_a_write_says_so(run_off, case, outcomes):
    assert run_off(**case) == (outcomes, [])


@pytest.mark.parametrize(
    ("case", "danger"),
    [
        ({"state": RefusedError("no key")}, "to stop whoever holds"),
        ({"host": "0.0.0.0"}, "to stop whoever holds"),
        ({"host": "no host"}, "[bus] address cannot be read"),
        ({"text": HARDWARE + RADIOS + "serial = 1044"}, "serial = 1044 is not valid"),
        ({"text": HARDWARE + RADIOS.replace("[[et]]\nid = 2", "[[ett]]\nid = 2")}, "misspelt [[et]]"),
        ({"text": HARDWARE + RADIOS.replace("id = 2", "id = 1")}, "two [[et]] tables have id = 1"),
        ({"text": HARDWARE + RADIOS.replace("[[et]]\nid = 2", "[[er]]\nid = 2")}, "misspelt [[et]]"),
        ({"text": HARDWARE}, "lists no radio"),
    ],
)
def test_what_is_not_known_is_a_failure(run_off, case, danger):
    assert danger in "".join(run_off(**case)[1])


def test_a_local_off_refuses_an_unknown_id_and_tells_of_radios_that_it_may_have_missed(tmp_path, monkeypatch):
    def salvage(text):
        (tmp_path / "c.toml").write_text(f"[bus]\naddress = 'tcp://127.0.0.1:{free_port()}'\n{HARDWARE}{text}")
        return salvage_config(tmp_path / "c.toml", None)

    monkeypatch.setattr(Backend, "force_off", lambda *_: WRITTEN)
    with pytest.raises(InputError, match="3"):
        off.silence_local(salvage(RADIOS), (3,))
    misspelt = salvage(RADIOS + "[[ett]]\nid = 3\nargs = 'driver=none'\n")
    assert "misspelt [[et]]" in "".join(off.silence_local(misspelt, ()).dangers)
    assert off.silence_local(misspelt, (1,)).dangers == []


ERS = "[[er]]\nid = 1\nresource = 'x'\n[[er]]\nid = 2\nmeter = 'pluto'\nuri = 'ip:127.0.0.1:3'\n"


@pytest.mark.parametrize("damage", ["", "oops\n"])
def test_the_tables_of_several_ers_are_not_taken_for_radios(run_off, damage):
    assert run_off(HARDWARE + RADIOS + ERS + damage) == ([WRITTEN, WRITTEN], [])


@pytest.mark.parametrize("header", ["[[er]]\n", ""])
def test_a_radio_that_has_slipped_among_the_ers_is_a_danger(run_off, header):
    _, dangers = run_off(f"{HARDWARE}{RADIOS}{ERS}{header}id = 3\nuri = 'ip:127.0.0.1:4'\n")
    assert "may be a misspelt [[et]]" in dangers[0]
