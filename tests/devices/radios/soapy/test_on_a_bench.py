"""Benches with SoapySDR radios, from the commands down to the emulated devices."""

import shutil
import signal
import time

import pytest

import testbed
from tests.helpers import failed, succeeded
from tests.support.lab import read_csv, wait_until

pytestmark = [pytest.mark.usefixtures("soapy"), pytest.mark.long]
SHARED_HZ = 920_000_000  # where a Pluto and a B210 agree
TWO = {"channel": (0.1, 0.07j), "usrps": 1, "frequency_hz": SHARED_HZ}


def test_a_mixed_emulated_bench_trains_and_sweeps_its_gain(lab, libiio):
    usrp = {"radio": "soapy", "args": "driver=uhd,type=b200,serial=31AB", "timeout_s": 15}
    lab.write_config(
        bench={"mode": "emulated", "frequency_hz": SHARED_HZ},
        et=[{"id": et, "gain_db": -20} | (usrp if et % 2 == 0 else {}) for et in range(1, 6)],
        experiment=[{"protocol": ["sequential", "fringe"], "gain_db": [-20, -26], "trials": 1}],
    )
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    rows = [row for row in testbed.load_results(lab.out).trials() if row["status"] == "ok"]
    assert len(rows) == 4
    assert min(row["efficiency"] for row in rows) > 0.99
    powers_w = {(row["protocol"], row["gain_db"]): row["power_w"] for row in rows}
    assert powers_w["fringe", -26] / powers_w["fringe", -20] == pytest.approx(10**-0.6, rel=0.05)


@pytest.mark.report
def test_underflows_are_counted_and_no_reading_sees_one_but_a_lost_reference_fails_the_trial(lab, hardware, soapy):
    bench = hardware({"trials": 1, "hold_slots": 60}, er={"settle_s": 0.03}, daemons=False, **TWO)
    (lab.folder / "modules").mkdir()  # as an installed module is found
    shutil.copy(soapy, lab.folder / "modules")
    lab.environment["SOAPY_SDR_PLUGIN_PATH"] = str(lab.folder / "modules")
    del bench.config["et"][1]["module"]
    lab.write_config(**bench.config)
    lab.start_daemons(2)
    usrp, answer, gaps = bench.usrps[2], bench.answer, []

    def answer_in_a_gap():
        if bench.queries == 35:
            usrp.device.has_reference = False
            wait_until(lambda: usrp.device.values["gain"] == 0, "the ET to notice")
            usrp.device.has_reference = True
        elif bench.queries % 10 == 9 and bench.power(2) > 0.5:
            lab.processes["et2"].send_signal(signal.SIGSTOP)
            wait_until(lambda: bench.is_silent(2), "the queue to run dry")
            gaps.append(answer())
            lab.processes["et2"].send_signal(signal.SIGCONT)
            return gaps[-1]
        return answer()

    bench.answer = answer_in_a_gap
    said = succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    lost, *_, complete = read_csv(lab.out / "trials.csv")
    assert "ET 2 failed" in lost["status"] and "not locked to its external reference" in lost["status"]
    assert (complete["status"], lost["underflows"]) == ("ok", "")
    assert int(complete["underflows"]) >= 6
    assert f"Underflows interrupted a carrier: {complete['underflows']} at ET 2" in " ".join(said.split())
    held = [slot["efficiency"] for slot in testbed.load_results(lab.out).slots() if slot["stage"] == "hold"]
    assert len(held) == 60 and min(held) > 0.99


def test_the_doctor_passes_a_usrp_and_off_and_the_guard_silence_it(lab, hardware):
    bench = hardware({"trials": 1, "protocol": "none", "hold_slots": 10**6}, er={"settle_s": 0.005}, **TWO)
    device = bench.usrps[2].device
    said = succeeded(lab.run("doctor"))
    assert "libSoapySDR" in said and "streams" in said and "one clock" in said

    # The radio opens for its daemon alone, so with no bus only that can confirm.
    runner = lab.start_node("runner")
    wait_until(lambda: bench.power(2) > 0.5, "RF")
    assert "its daemon confirms" in succeeded(lab.run("off", "--local", "--id", 2))
    assert bench.is_silent(2)
    assert runner.wait(30)

    lab.start_node("runner")
    wait_until(lambda: bench.power(2) > 0.5, "RF")
    lab.processes["et2"].kill()
    wait_until(lambda: bench.is_silent(2) and device.values["gain"] == 0, "the guard to lower the gain")
    lab.wait_for_log("et2", "silenced the radio")
    device.set("gain", 0, "80", time.monotonic())
    assert "written to the radio directly" in succeeded(lab.run("off"))
    assert device.values["gain"] == 0
    device.ignored.add("gain")
    device.values["gain"] = 80.0
    assert "gain is 80, but we set 0" in failed(lab.run("off"), 1)


def test_an_emulated_pluto_and_b210_drift_apart_at_915_mhz_as_the_warning_says(lab, libiio):
    usrp = {"id": 2, "radio": "soapy", "args": "driver=uhd,serial=31AB", "timeout_s": 15}
    lab.write_config(
        bench={"mode": "emulated", "frequency_hz": 915_000_000},
        et=[{"id": 1}, usrp],
        experiment=[{"protocol": "none", "hold_slots": 1, "trials": 1}],
    )
    said = " ".join(succeeded(lab.run("doctor")).split())
    assert "1.19 Hz apart at 915000000 Hz" in said
    assert "the carriers are up to 1.19 Hz apart" in said


def test_a_radio_that_is_slow_to_open_is_waited_for_after_its_daemon_was_killed(lab, hardware):
    bench = hardware({"trials": 1, "protocol": "none", "hold_slots": 10**6}, er={"settle_s": 0.005}, **TWO)
    usrp = bench.usrps[2]

    def kill_it_while_it_transmits():
        runner = lab.start_node("runner")
        wait_until(lambda: bench.power(2) > 0.5, "RF")
        usrp.open_s = 4.0
        before = usrp.times_opened
        lab.processes["et2"].kill()
        wait_until(lambda: usrp.times_opened > before, "the guard to begin opening the radio")
        with usrp.lock:
            usrp.open_s = 0.0
        runner.terminate()
        runner.wait(30)

    kill_it_while_it_transmits()
    lab.start_node("et2")
    lab.wait_for_log("et2", "radio: ", times=2)

    kill_it_while_it_transmits()
    assert "written to the radio directly" in succeeded(lab.run("off", "--local", "--id", 2))


def test_a_b200mini_is_warned_of_in_the_results(lab, hardware):
    bench = hardware(daemons=False, **TWO)
    bench.usrps[2].device.values["hardware"] = "B200mini"
    lab.start_daemons(2)
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    assert "unlikely to hold a phase" in " ".join(succeeded(lab.run("report", lab.out)).split())
