"""A Protocol object, from a notebook or a script, in `simulate`."""

import importlib
import multiprocessing
import pickle
import subprocess
import sys
import threading
import tomllib
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Annotated, ClassVar, Literal

import msgspec
import pytest

import testbed
from testbed.campaign.workers import parcel
from testbed.trial.protocols import PROTOCOLS
from tests.helpers import CHECKOUT, succeeded

READER = """
import testbed

class Et(testbed.Transmitter):
    def on_start(self):
        self.on = True
        self.phase = PHASE

def reader(training):
    yield training.start()
    for _ in range(SLOTS):
        yield testbed.slot()

SLOTS = {slots}
PHASE = 0.0
PROTOCOL = testbed.Protocol(reader, Et, lambda settings, ets: SLOTS)
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def idler(extra=0, name=None):
    """It trains for `waits` slots, and `extra` more."""

    class IdleSettings(testbed.Settings, frozen=True):
        waits: Annotated[int, msgspec.Meta(ge=1)] = 2

        def total(self):
            return self.waits + extra

    class IdleEt(testbed.Transmitter):
        def on_start(self):
            self.on = self.settings.total() > 0

    def idle(training):
        yield training.start()
        for _ in range(training.settings.total()):
            yield testbed.slot()

    return testbed.Protocol(idle, IdleEt, lambda settings, _ets: settings.total(), IdleSettings, name)


def study(protocol, **keys):
    return {"mock": {"ets": 2}, "experiment": [{"protocol": protocol, "trials": 2} | keys]}


def slots_of(protocol, **options):
    return {trial["slots"] for trial in testbed.simulate(study(protocol), **options).trials()}


def cell(slots):
    """As a notebook runs one."""
    namespace = {"__name__": "__main__"}
    exec(READER.format(slots=slots), namespace)
    return namespace


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.mark.parametrize("jobs", [1, 2])
def test_objects_run_beside_a_built_in_and_their_settings_are_swept(jobs):
    protocols = [idler(), idler(10, "Slow Idle"), "none"]
    results = testbed.simulate(study(protocols, waits=[1, 3]), jobs=jobs)
    slots = {(trial["protocol"], trial["slots"]) for trial in results.trials()}
    assert slots == {("idle", 1), ("idle", 3), ("slow idle", 11), ("slow idle", 13), ("none", 0)}


@pytest.mark.slow
def test_a_script_runs_the_manuals_example_on_workers(tmp_path):
    call = "\nimport testbed\nstudy = {'experiment': [{'protocol': PROTOCOL, 'probe_bits': [2, 4], 'trials': 3}]}\n"
    call += "testbed.simulate(study, jobs=2, out='workers')\ntestbed.simulate(study, jobs=1, out='here')\n"
    (tmp_path / "script.py").write_text((CHECKOUT / "docs" / "example" / "hill_climb.py").read_text() + call)
    subprocess.run([sys.executable, "script.py"], check=True, timeout=100)
    assert (tmp_path / "workers" / "phases.csv").read_text() == (tmp_path / "here" / "phases.csv").read_text()


def test_workers_that_are_used_again_run_the_new_code(processes):
    assert slots_of(idler(1), executor=processes) == {3}
    assert slots_of(idler(2), executor=processes) == {4}
    notebook = cell(5)
    assert slots_of(notebook["PROTOCOL"], executor=processes) == {5}
    notebook["SLOTS"] = 6
    assert slots_of(notebook["PROTOCOL"], executor=processes) == {6}


def test_workers_run_a_reloaded_file_as_it_is_now(processes, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "beside", None)  # so that it is forgotten afterwards
    for slots in (7, 11):
        (tmp_path / "beside.py").write_text(READER.format(slots=slots))
        del sys.modules["beside"]
        importlib.invalidate_caches()
        assert slots_of(importlib.import_module("beside").PROTOCOL, executor=processes) == {slots}


def test_threads_leave_the_notebooks_classes_as_they_are():
    notebook = cell(1)
    with ThreadPoolExecutor(2) as threads:
        assert slots_of(notebook["PROTOCOL"], executor=threads) == {1}
    assert notebook["Et"].on_start.__globals__ is notebook


@pytest.mark.slow
def test_a_dask_cluster_runs_each_definition():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert slots_of(idler(1), executor=client.get_executor()) == {3}
        assert slots_of(idler(2), executor=client.get_executor()) == {4}


def test_settings_arrive_with_their_limits_defaults_and_methods():
    class Window(msgspec.Struct, frozen=True):
        width: int = 2

    class Base(testbed.Settings, frozen=True):
        low: Annotated[int, msgspec.Meta(ge=1)] = 1
        MOST: ClassVar[int] = 9

        def __post_init__(self):
            if self.low > self.MOST:
                raise ValueError("low is too high")

    class Own(Base, frozen=True, kw_only=True):
        kind: Literal["a", "b"]
        window: Window = Window()
        steps: list[int] = msgspec.field(default_factory=lambda: [1, 2])

        def __post_init__(self):
            super().__post_init__()

        @property
        def twin(self):
            return Own(self.low + 1, kind=self.kind)

    with parcel.packed({"own": replace(idler(), settings=Own)}) as pickled:
        arrived = pickle.loads(pickled)["own"].settings
    assert arrived is not Own
    settings = msgspec.convert({"kind": "a"}, arrived)
    assert msgspec.to_builtins(settings.twin) == {"low": 2, "kind": "a", "window": {"width": 2}, "steps": [1, 2]}
    for bad in ({"low": 0}, {"low": 10}, {"kind": "c"}, {"other": 1}):
        with pytest.raises(msgspec.ValidationError):
            msgspec.convert({"kind": "a"} | bad, arrived)


def test_nothing_stays_registered():
    with ThreadPoolExecutor(1) as thread:
        slots_of(idler(), executor=thread)
        assert isinstance(thread.submit(PROTOCOLS.__getitem__, "idle").exception(), testbed.InputError)
    slots_of(idler())
    assert not parcel._at_home
    with pytest.raises(testbed.InputError, match="unknown protocol 'idle'"):
        slots_of("idle")


def test_the_results_resume_with_the_object_and_report_without_it(lab):
    testbed.simulate(study(idler()), out=lab.out)
    testbed.simulate(study(idler(), trials=3), out=lab.out, resume=True)
    succeeded(lab.run("report", lab.out))
    assert "idle" in (lab.out / "report.html").read_text()
    assert tomllib.loads((lab.out / "config-used.toml").read_text())["experiment"][0]["protocol"] == "idle"
    assert [trial["protocol"] for trial in testbed.load_results(lab.out).trials()] == ["idle"] * 3


def test_a_receiver_with_no_name_takes_its_transmitters():
    protocol = idler()
    results = testbed.simulate(study(replace(protocol, receiver=partial(protocol.receiver))))
    assert next(results.trials())["protocol"] == "idleet"


@pytest.mark.parametrize(
    ("protocol", "said"),
    [
        ([idler(1), idler(2)], "two protocols are named 'idle'"),
        (idler(name="Fringe"), "built-in or installed"),
        (replace(idler(), hold=3), "hold must be a function"),
        (replace(idler(), stages=[print]), "each of stages must be a subclass"),
        (idler(name=""), "cannot be a protocol's name"),
        (idler(name=3), "cannot be a protocol's name"),
        (replace(idler(), slots=5), "slots must be a function"),
        (replace(idler(), transmitter=print), "subclass of testbed.Transmitter"),
        (replace(idler(), settings="mine"), "subclass of testbed.Settings"),
        (replace(idler(), settings=msgspec.defstruct("S", [("a", "Lost")], bases=(testbed.Settings,))), "Lost"),
    ],
)
def test_an_object_that_is_unsound_or_could_be_mistaken_is_refused(protocol, said):
    with pytest.raises(testbed.InputError, match=said):
        testbed.simulate(study(protocol))


def test_an_object_that_cannot_be_sent_runs_on_one_core(tmp_path):
    lock = threading.Lock()
    protocol = replace(idler(), slots=lambda *_: int(lock.locked()))
    with pytest.raises(testbed.InputError, match="jobs=1"):
        slots_of(protocol, jobs=2, out="out")
    assert slots_of(protocol, jobs=1, out="out") == {2}


def test_a_bench_asks_for_a_plug_in(lab):
    config = study(idler()) | {"bus": {"address": f"tcp://127.0.0.1:{lab.port}"}}
    for start in (testbed.run_campaign, testbed.connect):
        with pytest.raises(testbed.InputError, match="as a plug-in"):
            start(config)
    with testbed.connect(config | {"experiment": []}) as bench, pytest.raises(testbed.InputError, match="as a plug-in"):
        bench.train(protocol=idler())
