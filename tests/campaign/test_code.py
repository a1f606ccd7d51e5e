"""Which code ran: nodes that differ, plug-ins that change, and upgrades."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

import testbed
from tests.helpers import CHECKOUT, failed, install, succeeded
from tests.support.lab import read_csv, wait_until

CLIMB = {"hill-climb": "hill_climb:PROTOCOL"}


def config(lab, trials=2, protocol="hill-climb", **keys):
    return lab.write_config(mock={"ets": 2}, experiment=[{"protocol": protocol, "trials": trials, **keys}])


def runs(lab):
    with closing(sqlite3.connect(lab.out / "results.sqlite")) as database:
        return [json.loads(software) for (software,) in database.execute("SELECT software FROM runs ORDER BY id")]


def edit(path):
    path.write_text(f"{path.read_text()}\nEDITED = True\n")


def with_other_plug_in(lab):
    """A prefix for a command, which then finds an edited copy."""
    edit(shutil.copytree(lab.folder / "site", lab.folder / "other") / "hill_climb.py")
    return ("env", f"PYTHONPATH={lab.folder / 'other'}")


def with_other_build(lab, version, edited=None):
    """Likewise, for a copy of this package."""
    package = shutil.copytree(CHECKOUT / "testbed", lab.folder / version / "testbed")
    (package / "version.txt").write_text(version)
    if edited:
        edit(package / edited)
    return ("env", f"PYTHONPATH={package.parent}{os.pathsep}{lab.environment.get('PYTHONPATH', '')}")


def start(lab, odd, prefix, *arguments):
    for name in ("er", "et1", "et2"):
        command = ["er"] if name == "er" else ["et", "--id", name[2:]]
        lab.start(name, *command, *(arguments if name == odd else ()), prefix=prefix if name == odd else ())
    for name in ("et1", "et2"):
        lab.wait_for_log(name, "joined the ER")


def restart(lab, name, prefix):
    lab.processes[name].kill()
    lab.processes[name].wait(15)
    lab.start_node(name, prefix)


def python(lab, script):
    """What it prints to standard error."""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=lab.folder, env=lab.environment, capture_output=True, timeout=60
    )
    return done.stderr.decode()


def run(lab, command="run-campaign"):
    return lab.run(command, lab.config, "--out", lab.out, "--resume")


@pytest.mark.parametrize(("odd", "named"), [("et2", "ET 2"), ("er", "the ER")])
def test_a_node_with_another_copy_of_a_plug_in_is_refused_by_name_before_any_trial(lab, odd, named):
    install(lab, protocols=CLIMB)
    config(lab)
    start(lab, odd, with_other_plug_in(lab))
    refusal = failed(run(lab), 1)
    assert f"nothing was run, as the code of the protocol 'hill-climb' on {named} at " in refusal
    assert "on this machine, in hill_climb.py. " in refusal
    assert "ET 1" not in refusal
    assert not (lab.out / "results.sqlite").exists()
    assert f"'hill-climb' on {named} at " in failed(lab.run("doctor"), 1)

    config(lab, protocol="fringe")
    succeeded(run(lab))
    assert runs(lab)[0]["plugins"] == {}


def test_a_node_that_lacks_a_plug_in_is_refused_only_if_it_takes_part(lab):
    install(lab, protocols=CLIMB)
    config(lab)
    start(lab, "et2", ("env", "PYTHONPATH="), lab.write_config("plain.toml", mock={"ets": 2}))
    assert "'hill-climb' is not installed on ET 2 at " in failed(run(lab), 1)
    assert not (lab.out / "results.sqlite").exists()
    config(lab, ets=1)
    succeeded(run(lab))


def test_daemons_that_still_run_the_plug_in_as_it_was_before_an_edit_are_refused(lab):
    install(lab, protocols=CLIMB)
    config(lab, protocol="none")
    lab.start_daemons(2)
    edit(lab.folder / "site" / "hill_climb.py")
    config(lab)
    assert "restart what runs it" in failed(run(lab), 1)


def test_the_hub_refuses_a_stage_whose_code_differs_though_no_experiment_names_it(lab):
    install(lab, protocols=CLIMB | {"outer": "outer:OUTER"})
    (lab.folder / "site" / "outer.py").write_text(
        "import testbed\n"
        "def receive(training):\n"
        "    yield training.start_other('hill-climb', testbed.Settings(), training.roster)\n"
        "OUTER = testbed.Protocol(receive, testbed.Transmitter, lambda *_: 1)\n"
    )
    lab.write_config(bus={"retries": 0}, mock={"ets": 2}, experiment=[{"protocol": "outer", "trials": 1}])
    start(lab, "et2", with_other_plug_in(lab))
    assert "the code of the protocol 'hill-climb' on ET 2" in failed(run(lab), 1)


@pytest.mark.parametrize("command", ["run-campaign", "simulate"])
def test_a_campaign_records_its_plug_in_and_resumes_only_with_the_same(lab, command):
    install(lab, protocols=CLIMB)
    plug_in = lab.folder / "site" / "hill_climb.py"
    original = plug_in.read_text()
    config(lab)
    succeeded(run(lab, command))
    nodes = ["the runner", *["the ER", "ET 1", "ET 2"] * (command == "run-campaign")]
    (first,) = runs(lab)
    assert first["versions"] == dict.fromkeys(nodes, testbed.__version__)
    assert first["plugins"] == dict.fromkeys(nodes, first["plugins"]["the runner"])
    assert list(first["plugins"]["the runner"]) == ["protocol hill-climb"]

    edit(plug_in)
    config(lab, trials=3)
    assert "cannot resume, as the code of the protocol hill-climb on the runner" in failed(run(lab, command), 2)
    assert lab.completed() == 2
    plug_in.write_text(original)
    assert "warning" not in succeeded(run(lab, command))
    assert lab.completed() == 3


def test_a_driver_that_has_changed_on_one_node_refuses_a_resume(lab):
    install(lab, radios={"file": "mine:FileRadio"}, meters={"file": "mine:FileMeter"})
    (lab.folder / "carrier").write_text("0")
    bench = {"bench": {"mode": "hardware"}, "et": [{"id": 1, "radio": "file"}], "er": {"meter": "file"}}
    lab.write_config(**bench, experiment=[{"protocol": "none", "trials": 1}])
    lab.start_daemons(1)
    succeeded(run(lab))
    assert {node: list(code) for node, code in runs(lab)[0]["plugins"].items()} == {
        "the ER": ["meter file"],
        "ET 1": ["radio file"],
    }
    edit(lab.folder / "site" / "mine.py")
    lab.processes["et1"].terminate()
    lab.processes["et1"].wait(15)
    lab.start_node("et1")
    lab.write_config(**bench, experiment=[{"protocol": "none", "trials": 2}])
    assert "the code of the radio file on ET 1 has changed" in failed(run(lab), 2)


def test_a_driver_that_has_changed_when_its_daemon_restarts_stops_the_campaign(lab, libiio):
    install(lab, radios={"file": "mine:FileRadio"})
    lab.write_config(bench={"mode": "emulated"}, et=[{"id": 1, "radio": "file"}], experiment=[{"trials": 100_000}])
    lab.start_daemons(1)
    runner = lab.start_node("runner")
    wait_until(lab.completed, "a first trial")
    edit(lab.folder / "site" / "mine.py")
    restart(lab, "et1", prefix=())
    assert runner.wait(60) == 1
    assert "the code of the radio file on ET 1 has changed" in lab.log("runner")


def test_a_node_whose_built_in_protocols_differ_is_refused(lab):
    config(lab, protocol="fringe")
    start(lab, "et1", with_other_build(lab, "0.2.7", edited="protocols/fringe/training.py"))
    assert "the code of the protocol 'fringe' on ET 1 at " in failed(run(lab), 1)


@pytest.mark.report
def test_a_node_of_another_version_with_the_same_protocols_runs_and_is_named(lab):
    config(lab, protocol="fringe")
    start(lab, "et1", with_other_build(lab, "0.2.7"))
    status = succeeded(lab.run("status"))
    assert status.count(testbed.__version__) == 2
    assert status.count(" 0.2.7 ") == 1
    assert "0.2.7 on ET 1" in succeeded(run(lab))
    assert '"version">0.2.7</td>' in (lab.out / "report.html").read_text()


def test_a_campaign_goes_on_after_an_upgrade_and_says_so(lab):
    config(lab, protocol="fringe")
    old = with_other_build(lab, "0.2.7", edited="protocols/fringe/training.py")
    assert lab.start("old", "simulate", lab.config, "--out", lab.out, prefix=old).wait(60) == 0
    config(lab, protocol="fringe", trials=3)
    said = f"its trials are from 0.2.7, then {testbed.__version__}"
    assert said in succeeded(run(lab, "simulate"))
    assert said in " ".join(succeeded(lab.run("report", lab.out)).split())
    assert lab.completed() == 3


def test_a_campaign_with_no_record_of_its_plug_ins_goes_on_and_says_so(lab):
    install(lab, protocols=CLIMB)
    config(lab)
    succeeded(run(lab, "simulate"))
    with closing(sqlite3.connect(lab.out / "results.sqlite")) as database, database:
        database.execute("UPDATE runs SET software = json_remove(software, '$.versions', '$.plugins')")
    config(lab, trials=3)
    output = succeeded(run(lab, "simulate"))
    assert "kept no digest of its plug-ins" in output
    assert "from 0.1.0, then" in output


def test_a_daemon_that_comes_back_upgraded_begins_a_new_run_and_one_with_another_plug_in_stops_it(lab):
    install(lab, protocols=CLIMB)
    config(lab, trials=100_000)
    upgraded = with_other_build(lab, "0.2.7")
    lab.start_daemons(2)
    runner = lab.start_node("runner")
    wait_until(lab.completed, "a first trial")
    restart(lab, "et1", upgraded)
    lab.wait_for_log("runner", "0.2.7 on ET 1")
    done = lab.completed()
    wait_until(lambda: lab.completed() > done, "the campaign to go on")
    assert [each["versions"]["ET 1"] for each in runs(lab)] == [testbed.__version__, "0.2.7"]

    restart(lab, "et2", with_other_plug_in(lab))
    assert runner.wait(60) == 1
    assert "error: the code of the protocol 'hill-climb' on ET 2 at " in lab.log("runner")
    assert read_csv(lab.out / "trials.csv")[-1]["status"].startswith("failed: ET 2 ")


def test_a_worker_with_another_copy_of_a_plug_in_is_refused(lab):
    install(lab, protocols=CLIMB)
    with_other_plug_in(lab)
    script = (
        "import loky, testbed\n"
        "first = 'import sys; sys.path.insert(0, \"other\")'\n"
        "workers = loky.ProcessPoolExecutor(1, initializer=exec, initargs=(first,))\n"
        "testbed.simulate({'experiment': [{'protocol': 'hill-climb'}]}, executor=workers)\n"
    )
    assert "the code of the protocol 'hill-climb' on the worker at " in python(lab, script)


def test_a_script_cannot_train_with_a_plug_in_that_differs_from_the_daemons(lab):
    install(lab, protocols=CLIMB)
    config(lab)
    lab.start_daemons(2)
    edit(lab.folder / "site" / "hill_climb.py")
    assert "differs from that on this machine" in python(
        lab, "import testbed; testbed.connect().train(protocol='hill-climb')"
    )


def test_a_plug_in_that_does_not_load_leaves_status_working_and_one_named_as_ours_is_warned_of(lab):
    lab.write_config(mock={"ets": 2})
    lab.start_daemons(2)
    install(lab, protocols=CLIMB | {"fringe": "mine:BUGGY"})
    (lab.folder / "site" / "hill_climb.py").write_text("import absent_library")
    config(lab)
    assert "The bench is free" in succeeded(lab.run("status"))
    config(lab, protocol="fringe")
    assert "the plug-in of that name does not run" in succeeded(run(lab, "simulate"))


def test_a_protocol_object_that_has_changed_refuses_a_resume(tmp_path):
    def simulate(trials, phase):
        class Et(testbed.Transmitter):
            def on_start(self):
                self.on = True
                self.phase = phase

        def receive(training):
            yield training.start()

        protocol = testbed.Protocol(receive, Et, lambda *_: 1)
        testbed.simulate({"experiment": [{"protocol": protocol, "trials": trials}]}, out=tmp_path, resume=True)

    simulate(1, phase=0.5)
    simulate(2, phase=0.5)
    with pytest.raises(testbed.InputError, match="the code of the protocol receive on the runner has changed"):
        simulate(3, phase=0.6)
