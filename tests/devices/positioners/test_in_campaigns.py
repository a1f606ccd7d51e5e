"""A gantry in campaigns, and in those that go wrong."""

import contextlib
import os
import signal
import subprocess

import pytest

import testbed
from testbed.devices.positioners.grbl import GrblSettings
from testbed.sim.emulated.grbl import EmulatedGrbl
from tests.helpers import failed, succeeded
from tests.support.faulty_bench import CHANNEL, FaultyBench
from tests.support.lab import TESTBED, read_csv, wait_until

pytestmark = pytest.mark.long

ORIGIN, FOCUS = (2.0, 2.0, 0.7), [1.98, 1.98, 0.7]
LIMITS = {"x_m": [1, 2], "y_m": [1, 2]}
SMALL = {"x_m": [1.94, 1.98], "y_m": [1.96, 1.98], "step_m": 0.02}
LONG = {"x_m": [1.0, 1.98], "y_m": [1.98, 1.98], "step_m": 0.98}


@pytest.fixture
def gantry():
    with contextlib.closing(EmulatedGrbl(GrblSettings(origin_m=ORIGIN), 0)) as emulator:
        yield emulator


@pytest.fixture
def bench(lab, libiio, gantry):
    """Hardware mode with only the keys that a gantry needs."""
    with contextlib.closing(FaultyBench(CHANNEL[:2])) as faulty:

        def start(scan, positioner=None, daemons=True):
            table = positioner or {"kind": "grbl", "port": gantry.keys["port"], "origin_m": ORIGIN, "limits": LIMITS}
            sections = faulty.sections(position_m=FOCUS) | {"positioner": table, "bus": {"rejoin_s": 0, "retries": 1}}
            lab.write_config(**sections, experiment=[{"protocol": "fringe", "trials": 1, "scan": scan}])
            if daemons:
                lab.start_daemons(len(faulty.channel))
            return faulty

        yield start
        lab.__exit__()


def in_mid_move(lab, gantry):
    runner = lab.start_node("runner")
    wait_until(lambda: gantry.place_m[0] > 1.97 and gantry.state == "Idle", "homing")
    gantry.pace = 1
    wait_until(lambda: gantry.place_m[0] < 1.95 and gantry.state == "Run", "the long move")
    return runner


def restart_er(lab):
    joins = {et: lab.log(et).count("joined the ER") for et in ("et1", "et2")}
    lab.processes["er"].terminate()
    lab.processes["er"].wait(15)
    lab.start_node("er")
    for et, times in joins.items():
        lab.wait_for_log(et, "joined the ER", times + 1)


def statuses(lab):
    return [row["status"] for row in read_csv(lab.out / "trials.csv")]


def test_an_emulated_scan_through_the_real_driver_matches_the_mock(lab, libiio):
    lab.write_config(
        et=[{"id": et, "position_m": place} for et, place in enumerate([(0, 2, 1), (4, 2, 1), (2, 0, 1)], 1)],
        er={"position_m": FOCUS},
        positioner={"port": "none", "origin_m": ORIGIN, "limits": LIMITS},
        mock={"channel": "free-space", "write_latency_s": 0},
        experiment=[{"protocol": "fringe", "trials": 1, "scan": SMALL}],
    )
    real = testbed.run_campaign(lab.config, out=lab.out, mode="emulated")
    expected = [row["power_w"] for row in testbed.simulate(lab.config, out=lab.folder / "s").scan()]
    assert min(expected) < 0.8 * max(expected)
    assert [row["power_w"] for row in real.scan()] == pytest.approx(expected, rel=0.08)


@pytest.mark.report
def test_the_doctor_names_the_gantry_and_a_scan_ends_at_the_focus_with_one_homing(lab, bench, gantry):
    bench(SMALL)
    assert "GRBL 1.1h" in succeeded(lab.run("doctor"))
    assert len(list(testbed.run_campaign(lab.config, out=lab.out).scan())) == 6
    assert gantry.place_m == pytest.approx(FOCUS[:2])
    assert gantry.heard.count("$H") == 1


def test_the_ers_own_limits_refuse_a_plan_before_anything_moves(lab, bench, gantry):
    bench(SMALL)
    bench({**SMALL, "x_m": [0.5, 1]}, {"port": "none", "limits": LIMITS | {"x_m": [0, 2]}}, daemons=False)
    assert "leaves the positioner's limits" in failed(lab.run("run-campaign", lab.config), 1)
    assert gantry.heard == []


def test_a_failed_homing_fails_the_trial_by_name_and_is_not_tried_again(lab, bench, gantry):
    gantry.switches = "XY"
    bench(SMALL)
    assert lab.start_node("runner").wait(60) == 1
    assert ["ALARM:9: homing failed" in status for status in statuses(lab)] == [True, True]
    assert gantry.heard == ["$I", "$$", "$$", "$H"]


@pytest.mark.report
def test_an_alarm_fails_the_trial_and_stays_until_a_person_asks(lab, bench, gantry):
    faulty = bench(LONG)
    runner = in_mid_move(lab, gantry)
    gantry.alarm(1)
    assert runner.wait(60) == 1
    assert ["ALARM:1: it hit a limit switch" in status for status in statuses(lab)] == [True, True]
    assert gantry.state == "Alarm"
    assert gantry.heard.count("$H") == 1
    assert faulty.is_silent()
    assert [row["x_m"] for row in read_csv(lab.out / "unfinished.csv") if row["stage"] == "scan"] == ["1.98"]
    gantry.pace = 20
    succeeded(lab.run("doctor"))
    assert gantry.state == "Idle"
    assert gantry.heard.count("$H") == 2
    assert "$X" not in gantry.heard


def test_a_pulled_cable_fails_the_trial(lab, bench, gantry):
    faulty = bench(LONG)
    runner = in_mid_move(lab, gantry)
    gantry.close()
    assert runner.wait(60) == 1
    assert "unplugged" in statuses(lab)[0]
    assert "ok" not in statuses(lab)
    assert faulty.is_silent()


@pytest.mark.parametrize("fault", ["runner killed", "Ctrl-C", "off", "ET killed", "ER killed"])
def test_it_stops_in_mid_move_when_rf_does(lab, bench, gantry, fault):
    faulty = bench(LONG)
    runner = in_mid_move(lab, gantry)
    if fault == "off":
        succeeded(lab.run("off"))
    elif fault == "Ctrl-C":
        runner.send_signal(signal.SIGINT)
    else:
        lab.processes[{"runner": "runner", "ET": "et2", "ER": "er"}[fault.split()[0]]].kill()
    wait_until(lambda: gantry.state == "Idle" and faulty.is_silent(), "the stop", 10)
    assert gantry.place_m[0] > 1.6
    # A hold ends between two legs. With nobody to send one, the queue runs out.
    queued_x = float([line for line in gantry.heard if line.startswith("G53")][-1].split()[2][1:])
    assert (gantry.true_mm.real > queued_x + 0.01) == (fault != "ER killed")


def test_a_gantry_that_cannot_home_is_believed_once_and_the_results_say_so(lab, bench, gantry):
    gantry.homing = False
    gantry.restart()
    bench(SMALL)
    assert "The gantry was not homed" in succeeded(lab.run("run-campaign", lab.config, "--out", lab.folder / "first"))
    bench(LONG, daemons=False)
    gantry.pace = 1
    runner = lab.start_node("runner")
    wait_until(lambda: gantry.state == "Run", "the long move")
    gantry.restart()
    assert runner.wait(60) == 1
    assert "has lost its position" in statuses(lab)[-1]
    assert "Put it at origin_m" in failed(lab.run("run-campaign", lab.config), 1)


def test_a_gantry_that_cannot_home_scans_again_only_after_every_step_of_the_recovery(lab, bench, gantry):
    gantry.homing = False
    gantry.restart()
    gantry.push_to(0j)
    bench(SMALL)
    succeeded(lab.run("doctor"))

    gantry.push_to(0j)
    restart_er(lab)
    assert "switch its controller off and on" in failed(lab.run("run-campaign", lab.config), 1)
    assert gantry.place_m == pytest.approx(ORIGIN[:2])

    gantry.restart()
    restart_er(lab)
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    assert gantry.place_m == pytest.approx(FOCUS[:2])


def test_a_person_is_asked_for_each_place_with_the_ets_muted(lab, bench):
    faulty = bench(SMALL | {"y_m": [1.96, 1.96]}, {"kind": "manual"}, daemons=False)
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*TESTBED, "er"], env=lab.environment, **pipes) as er:
        try:
            for et in range(1, len(faulty.channel) + 1):
                lab.start_node(f"et{et}")
                lab.wait_for_log(f"et{et}", "joined the ER")
            runner, asked = lab.start_node("runner"), []
            for line in er.stderr:
                if "Move the antenna" in line:
                    asked.append((line.split()[6].strip(","), max(map(faulty.power, (1, 2))) < 1e-3))
                    os.write(er.stdin.fileno(), b"\n")
                if len(asked) == 5:
                    break
            assert runner.wait(60) == 0
        finally:
            er.terminate()
    assert asked == [(x, True) for x in ("1.98", "1.98", "1.96", "1.94", "1.98")]
