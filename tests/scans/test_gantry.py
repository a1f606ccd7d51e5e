"""The GRBL driver on its emulator, alone and in campaigns that go wrong."""

import contextlib
import os
import signal
import subprocess
import threading

import pytest

import testbed
from testbed.devices.positioners.grbl import Grbl, GrblSettings
from testbed.sim.emulated.grbl import EmulatedGrbl
from tests.helpers import failed, succeeded
from tools.faulty_bench import CHANNEL, FaultyBench
from tools.lab import TESTBED, read_csv, wait_until

ORIGIN, FOCUS = (2.0, 2.0, 0.7), [1.98, 1.98, 0.7]
LIMITS = {"x_m": [1, 2], "y_m": [1, 2]}
SMALL = {"x_m": [1.94, 1.98], "y_m": [1.96, 1.98], "step_m": 0.02}
LONG = {"x_m": [1.0, 1.98], "y_m": [1.98, 1.98], "step_m": 0.98}


@pytest.fixture
def gantry():
    with contextlib.closing(EmulatedGrbl(GrblSettings(origin_m=ORIGIN), 0)) as emulator:
        yield emulator


@pytest.fixture
def driver(gantry):
    with contextlib.closing(Grbl(GrblSettings(origin_m=ORIGIN, **gantry.keys), 0)) as grbl:
        yield grbl


@pytest.fixture
def bench(lab, libiio, gantry):
    """Hardware mode with only the design's keys."""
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


def statuses(lab):
    return [row["status"] for row in read_csv(lab.out / "trials.csv")]


@pytest.mark.parametrize(("work", "inches"), [(True, False), (False, True)])
def test_it_arrives_whatever_the_controller_reports_in_and_leaves_the_settings_alone(gantry, driver, work, inches):
    gantry.report_mask = 0 if work else 1
    gantry.inches = inches
    assert "GRBL 1.1h" in driver.open()
    assert driver.home()
    for place in [(1.9, 1.95, 0.7), (1.91, 1.95, 0.7)]:
        driver.move(place)
        assert (gantry.state, gantry.place_m) == ("Idle", pytest.approx(place[:2], abs=1e-5))
    assert {line.split()[0] for line in gantry.heard} == {"$$", "$H", "G21", "G1", "G4"}


@pytest.mark.slow
def test_a_halt_keeps_the_position(gantry, driver):
    driver.open()
    driver.home()
    gantry.pace = 1
    mover = threading.Thread(target=driver.move, args=[(1.0, 1.9, 0.7)])
    mover.start()
    wait_until(lambda: gantry.place_m[0] < 1.99, "motion")
    driver.halt.set()
    mover.join(10)
    assert gantry.state == "Idle"
    driver.halt.clear()
    gantry.pace = 20
    driver.move((1.95, 1.95, 0.7))
    assert gantry.place_m == pytest.approx((1.95, 1.95), abs=1e-5)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (lambda gantry: setattr(gantry, "travel_mm", 10), "ALARM:2"),
        (lambda gantry: gantry.restart(), "restarted"),
        (lambda gantry: setattr(gantry, "state", "Alarm"), "state Alarm"),
        (lambda gantry: setattr(gantry, "state", "Hold:0"), "state Hold"),
        (lambda gantry: setattr(gantry, "true_mm", -50j), "not at rest at -1.0"),
        (lambda gantry: setattr(gantry, "work_offset", -50j), "not at rest at -30.0"),
    ],
)
def test_a_move_that_goes_wrong_says_why(gantry, driver, fault, words):
    gantry.report_mask = 1
    gantry.work_offset = 0j
    driver.open()
    driver.home()
    fault(gantry)
    with pytest.raises(testbed.DeviceError, match=words) as raised:
        driver.move((1.97, 1.97, 0.7))
    assert isinstance(raised.value, testbed.AlarmError) == (words != "restarted")


def test_it_does_not_drive_past_its_switches_nor_faster_than_it_can_stop(gantry, driver):
    gantry.braking = 10
    driver.open()
    driver.home()
    with pytest.raises(testbed.AlarmError, match="beyond its zero"):
        driver.move((2.1, 1.9, 0.7))
    driver.move((1.995, 1.999, 0.7))
    assert [line.split()[-1] for line in gantry.heard if line.startswith("G1")] == ["F600"]


@pytest.mark.parametrize("place", [(2.001, 1.99, 0.7), (1.99, 2.001, 0.7)], ids=["x", "y"])
def test_a_place_beyond_the_zero_of_either_axis_is_refused_before_any_move(gantry, driver, place):
    driver.open()
    driver.home()
    with pytest.raises(testbed.AlarmError, match="beyond its zero"):
        driver.move(place)
    assert gantry.heard == ["$$", "$H"]


def test_the_zero_of_both_axes_is_within_reach(gantry, driver):
    driver.open()
    driver.home()
    driver.move(ORIGIN)
    assert gantry.place_m == pytest.approx(ORIGIN[:2], abs=1e-5)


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
def test_a_hardware_scan_and_the_doctor(lab, bench, gantry):
    bench(SMALL)
    assert "GRBL 1.1h" in succeeded(lab.run("doctor"))
    assert len(list(testbed.run_campaign(lab.config, out=lab.out).scan())) == 6
    assert (gantry.place_m, gantry.heard.count("$H")) == (pytest.approx(FOCUS[:2]), 1)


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
    assert gantry.heard == ["$$", "$H"]


@pytest.mark.report
def test_an_alarm_fails_the_trial_and_stays_until_a_person_asks(lab, bench, gantry):
    faulty = bench(LONG)
    runner = in_mid_move(lab, gantry)
    gantry.alarm(1)
    assert runner.wait(60) == 1
    assert ["ALARM:1: it hit a limit switch" in status for status in statuses(lab)] == [True, True]
    assert (gantry.state, gantry.heard.count("$H"), faulty.is_silent()) == ("Alarm", 1, True)
    assert [row["x_m"] for row in read_csv(lab.out / "unfinished.csv") if row["stage"] == "scan"] == ["1.98"]
    gantry.pace = 20
    succeeded(lab.run("doctor"))
    assert (gantry.state, gantry.heard.count("$H"), "$X" in gantry.heard) == ("Idle", 2, False)


def test_a_pulled_cable_fails_the_trial(lab, bench, gantry):
    faulty = bench(LONG)
    runner = in_mid_move(lab, gantry)
    gantry.close()
    assert runner.wait(60) == 1
    assert ("unplugged" in statuses(lab)[0], "ok" in statuses(lab), faulty.is_silent()) == (True, False, True)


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
    queued_x = float([line for line in gantry.heard if line.startswith("G1")][-1].split()[1][1:])
    assert (gantry.true_mm.real > queued_x + gantry.work_offset.real + 0.01) == (fault != "ER killed")


def test_a_gantry_that_cannot_home_is_believed_once_and_the_results_say_so(lab, bench, gantry):
    gantry.homing, gantry.state = False, "Idle"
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
