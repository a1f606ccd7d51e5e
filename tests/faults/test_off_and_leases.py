"""`off`, leases and recovery in hardware mode, as seen at the radios."""

import signal
import subprocess
import time
from contextlib import suppress

import pytest

from testbed.sim.emulated import pluto_layout as at
from tests.helpers import failed, install, succeeded
from tools.faulty_bench import CHANNEL
from tools.lab import free_port, read_csv, wait_until

TWO = CHANNEL[:2]
LONG_LEASE = {"lease_s": 60}  # so that nothing but what is tested can silence a radio


def turn_on(lab, bench, et=2, *options):
    holder = lab.start("set", "set", "--id", et, *options)
    wait_until(lambda: bench.power(et) > 0.5, "the carrier")
    return holder


def variant(lab, old, new):
    text = lab.config.read_text()
    assert old in text
    (lab.folder / "variant.toml").write_text(text.replace(old, new, 1))
    return lab.folder / "variant.toml"


def test_a1_off_believes_the_daemons_mode_and_not_the_files(lab, hardware):
    bench = hardware(channel=TWO, bus=LONG_LEASE)
    turn_on(lab, bench)
    lab.processes["et2"].send_signal(signal.SIGSTOP)
    lab.processes["er"].kill()
    says_mock = variant(lab, '"hardware"', '"mock"')
    output = lab.run("off", "--config", says_mock).stdout
    assert "ET 2: silent (written to the radio directly)" in output
    assert bench.is_silent()


def test_a1_a_radio_that_the_file_does_not_list_is_not_called_silent(lab, hardware):
    bench = hardware(channel=TWO, bus={"lease_s": 1})
    turn_on(lab, bench)
    lab.processes["et2"].send_signal(signal.SIGSTOP)
    short = lab.write_config("short.toml", et=bench.config["et"][:1], bus={"lease_s": 1})
    output = failed(lab.run("off", "--config", short), 1)
    assert "ET 1: silent (its daemon confirms)" in output
    assert "ET 2: NOT CONFIRMED" in output


def test_a1_a_radio_whose_address_another_shares_is_not_called_silent(lab, hardware):
    bench = hardware(channel=TWO, daemons=False)
    twins = variant(lab, bench.servers[1].uri, bench.servers[0].uri)
    assert "ET 2: NOT CONFIRMED (ET 1 has the same address" in failed(lab.run("off", "--config", twins), 1)
    succeeded(lab.run("off", "--config", twins, "--local", "--id", 2))


def test_a2_off_needs_only_what_names_the_bus_and_the_radios(lab, hardware):
    bench = hardware(channel=TWO, bus=LONG_LEASE)
    for old, new, *local in (
        ("[bench]", "[[experiment]]\nwindows = [3, 5\n[bench]"),
        ("[er]", "[er]\nsetle_s = 1", "--local"),
        ("gain_db = -20.0", "gain_db = loud\nnonsense = 1", "--local"),
    ):
        holder = turn_on(lab, bench)
        succeeded(lab.run("off", "--config", variant(lab, old, new), *local))
        assert bench.power(1) + bench.power(2) < 1e-6  # a daemon that sees the direct write reopens, at the least gain
        assert holder.wait(30) == 1
    assert "[[et]] number 2" in failed(lab.run("off", "--config", variant(lab, "id = 2", "id = two")), 1)


def test_a3_off_without_the_bus_fails_and_no_dark_trial_is_stored(lab, hardware):
    bench = hardware({"trials": 150}, channel=TWO)
    runner = lab.start_node("runner")
    wait_until(lambda: lab.completed() >= 2, "some trials")
    assert "to stop whoever holds" in failed(lab.run("off", "--config", variant(lab, "[bus]", "[bus]\nkeys = 'no'")), 1)
    assert runner.wait(60) == 1  # here the daemons share the machine, and pass the order on
    assert bench.is_silent()
    assert min(float(row["efficiency"]) for row in read_csv(lab.out / "trials.csv") if row["status"] == "ok") > 0.99


def test_a3_a_radio_that_someone_else_changed_fails_its_trial(lab, hardware):
    bench = hardware({"trials": 2, "hold_slots": 100}, channel=TWO)

    def turn_down_in_the_hold(answer):
        if bench.queries == start + 70:
            bench.change(2, at.TX_GAIN, "-26")
        return answer

    start, bench.fault = bench.queries, turn_down_in_the_hold
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    first, *others = read_csv(lab.out / "trials.csv")
    assert all(word in first["status"] for word in ("ET 2", "hardwaregain", "-26"))
    assert [float(row["hold_efficiency"]) for row in others] == pytest.approx([1, 1], abs=0.01)


def test_a4_a_stopped_er_abandons_its_reading(lab, hardware):
    bench = hardware(channel=TWO, er={"averages": 600}, bus=LONG_LEASE)
    bench.fault = lambda answer: time.sleep(0.2) or answer
    turn_on(lab, bench)
    before = bench.queries
    wait_until(lambda: bench.queries > before, "the reading to be under way")
    lab.processes["er"].terminate()
    wait_until(bench.is_silent, "silence", 20)
    assert lab.processes["er"].wait(20) == 0
    assert bench.queries < before + 100


def test_a_stopped_er_silences_an_et_that_is_slow_to_listen(lab, hardware):
    bench = hardware(channel=TWO, bus=LONG_LEASE)
    turn_on(lab, bench)
    lab.processes["et2"].send_signal(signal.SIGSTOP)
    lab.processes["er"].terminate()
    with suppress(subprocess.TimeoutExpired):
        lab.processes["er"].wait(0.5)  # the stall, in which an ER that does not wait is gone
    lab.processes["et2"].send_signal(signal.SIGCONT)
    wait_until(bench.is_silent, "silence", 20)
    assert lab.processes["er"].wait(20) == 0


@pytest.mark.parametrize("lie", ["9.91E37", "-30"])
def test_a5_a_meter_that_is_out_for_a_while_is_waited_for_with_rf_off(lab, hardware, lie):
    bench = hardware({"trials": 2}, channel=TWO, bus={"rejoin_s": 6})
    seen = []

    def out_for_two_seconds(answer):
        seen.append((time.monotonic(), bench.is_silent()))
        return lie if seen[-1][0] < seen[0][0] + 2 else answer

    bench.fault = out_for_two_seconds
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    assert 2 < len(read_csv(lab.out / "trials.csv")) <= 2 + 3
    assert any(silent for _, silent in seen)


def test_a6_a_slow_open_is_waited_for(lab, hardware):
    bench = hardware(channel=TWO, bus={"lease_s": 0.5, "retries": 0})
    succeeded(lab.run("off", "--local"))
    pluto, write = bench.plutos[1], bench.plutos[1].write

    def slowly_until_it_transmits(key, value):
        time.sleep(0.12 * (not bench.queries > opened))
        write(key, value)

    opened, pluto.write = bench.queries, slowly_until_it_transmits
    assert "1/1" in succeeded(lab.run("run-campaign", lab.config))
    assert lab.log("er").count("ET 2 joined") == 1


def test_a7_no_value_from_a_plug_in_kills_a_daemon(lab):
    install(lab, radios={"odd": "mine:OddRadio"}, meters={"odd": "mine:OddMeter"}, protocols={"odd": "mine:ODD"})
    odd = ["bits", "exit", "nan", "token", "switch"]
    lab.write_config(
        bench={"mode": "hardware"},
        bus={"retries": 0},
        et=[{"id": 1, "radio": "odd"}],
        er={"meter": "odd"},
        experiment=[{"name": how, "trials": 1, "protocol": ["odd", "none"], "how": how} for how in odd],
    )
    (lab.folder / "carrier").write_text("0")
    lab.start_daemons(1)
    assert "OddMeter" in succeeded(lab.run("status"))
    failed(lab.run("run-campaign", lab.config, "--out", lab.out), 1)
    assert [row["status"] == "ok" for row in read_csv(lab.out / "trials.csv")] == [False, True] * 4 + [True, True]
    assert [lab.processes[name].poll() for name in ("er", "et1")] == [None, None]


def test_a8_a_restart_joins_although_a_duplicate_once_asked_for_its_id(lab):
    lab.write_config(mock={"ets": 1}, bus={"lease_s": 2})
    lab.start_daemons(1)
    wait_until(lambda: lab.run("status").returncode == 0, "the ER to hear that the radio is open")
    first = lab.processes["et1"]
    first.send_signal(signal.SIGSTOP)
    duplicate = lab.start("duplicate", "et", "--id", 1)
    lab.wait_for_log("duplicate", "looking for the ER")
    lab.run("status")  # by when it has said hello
    duplicate.kill()
    first.send_signal(signal.SIGCONT)
    lab.run("status")
    first.send_signal(signal.SIGSTOP)  # as after a power cut, its connection stays
    lab.start("restart", "et", "--id", 1)
    wait_until(lambda: "joined" in lab.log("restart") or lab.processes["restart"].poll(), "the restart's fate")
    assert "joined the ER" in lab.log("restart")


@pytest.mark.parametrize("usb", [True, False], ids=["usb", "ip"])
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_killed_or_frozen_et_is_silenced_without_systemd(lab, hardware, number, usb):
    bench = hardware(channel=CHANNEL[:1], usb=usb, bus={"lease_s": 1} if number == signal.SIGSTOP else LONG_LEASE)
    turn_on(lab, bench, 1)
    lab.processes["et1"].send_signal(number)
    wait_until(bench.is_silent, "silence", 20)
    lab.wait_for_log("et1", "silenced the radio")
    if number == signal.SIGSTOP:  # it is killed only where it keeps the guard from the radio
        assert lab.processes["et1"].poll() == (-signal.SIGKILL if usb else None)


def test_d7_two_ets_with_one_uri_are_refused_before_either_is_disturbed(lab, hardware):
    bench = hardware(channel=TWO, daemons=False, bus=LONG_LEASE)
    lab.config.write_text(lab.config.read_text().replace(bench.servers[1].uri, bench.servers[0].uri))
    lab.start_daemons(1)
    turn_on(lab, bench, 1)
    writes = bench.plutos[0].writes
    assert "already in use by another ET on this machine" in failed(lab.run("et", "--id", 2), 1)
    assert "id 1 is already in use" in failed(lab.run("et", "--id", 1), 1)
    assert (bench.plutos[0].writes, bench.power(1) > 0.5) == (writes, True)


def test_g_off_does_not_count_a_broken_radio_as_silent(lab, hardware):
    bench = hardware(channel=TWO)
    bench.servers[1].close()
    output = failed(lab.run("off"), 1)
    assert "ET 1: silent (its daemon confirms)" in output
    assert "ET 2: NOT CONFIRMED" in output


def test_off_fails_while_an_operator_waits_for_the_er_to_return(lab, hardware):
    hardware({"hold_slots": 10**6}, channel=TWO, bus={"lease_s": 1, "rejoin_s": 100})
    lab.start_node("runner")
    lab.wait_for_log("er", "holds the bench")
    wait_until((lab.out / "results.sqlite").exists, "the campaign")
    lab.processes["er"].kill()
    assert "who may turn RF on again" in failed(lab.run("off"), 1)
    lab.start_node("er")
    assert lab.processes["runner"].wait(30) == 1
    nobody = lab.write_config("idle.toml", bus={"address": f"tcp://127.0.0.1:{free_port()}"})
    assert "mock mode has no real radio" in succeeded(lab.run("off", "--config", nobody))
