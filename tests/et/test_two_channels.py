"""Two ETs of one radio, in hardware mode on loopback: training, each row of docs/safety.md, and the commands."""

import signal

import pytest

from testbed.sim.emulated import pluto_layout as at
from tests.hardware_mode import LONG_LEASE, ONCE, TWO, campaign, turn_on
from tests.helpers import failed, succeeded
from tests.support.faulty_bench import SILENT, random_channels
from tests.support.lab import wait_until

PLUTO = {"channel": TWO, "seconds": [2]}
B210 = PLUTO | {"usrps": 2}
RADIOS = pytest.mark.parametrize("radio", [PLUTO, B210], ids=["pluto", "b210"])
HOLD = {"protocol": "none", "hold_slots": 1_000_000, "trials": 1}


@pytest.fixture(autouse=True)
def _needs_both_libraries(soapy):
    pass


def turn_both_on(lab, bench):
    holder = lab.start("holder", "monitor", "--id", 1, "--id", 2)
    wait_until(lambda: min(bench.power(1), bench.power(2)) > 0.5, "both carriers")
    return holder


def true_efficiencies(bench, trials):
    return [bench.truths[float(trial["raw"])].efficiency for trial in trials if trial["status"] == "ok"]


@RADIOS
def test_one_radio_with_no_reference_is_a_bench(lab, hardware, radio):
    bench = hardware({"protocol": ["fringe", "sequential"], "trials": 1}, **radio)
    for usrp in bench.usrps.values():
        usrp.device.has_reference = False
    _, trials = campaign(lab)
    assert min(true_efficiencies(bench, trials)) > 0.99
    wait_until(bench.is_silent, "silence after the campaign")
    status = succeeded(lab.run("status"))
    assert "TX1 of" in status
    assert "TX2 of" in status


def test_radios_of_one_and_two_channels_train_together(lab, hardware):
    (channel,) = random_channels(6, 1, seed=2)
    bench = hardware({"protocol": "fringe", "trials": 1}, channel=channel, usrps=3, seconds=[2, 5], frequency_hz=910e6)
    _, trials = campaign(lab)
    assert min(true_efficiencies(bench, trials)) > 0.99


@RADIOS
def test_each_has_its_own_gain_and_an_unused_one_stays_silent(lab, hardware, radio):
    bench = hardware(daemons=False, **radio)
    bench.config["et"][1]["gain_db"] = -23
    lab.write_config(**bench.config)
    lab.start_daemons(2, seconds=[2])
    for et, other, power in ((2, 1, 0.5), (1, 2, 1.0)):
        bench.went_silent_at[other - 1] = 0.0
        holder = lab.start("set", "set", "--id", et)
        wait_until(lambda et=et, power=power: bench.power(et) == pytest.approx(power, rel=0.07), "its carrier")
        assert bench.power(other) < SILENT
        holder.terminate()
        wait_until(bench.is_silent, "silence")
        holder.wait(20)
        succeeded(lab.run("off"))  # since a gap in a stream looks like silence too
        assert bench.went_silent_at[other - 1] == 0.0, f"ET {other} was never on"


@RADIOS
def test_both_go_silent_whoever_dies_or_stops(lab, hardware, radio):
    bench = hardware(bus={"lease_s": 1.5}, usb=True, **radio)
    for victim, number in (
        ("holder", signal.SIGSTOP),
        ("er", signal.SIGKILL),
        ("er", signal.SIGTERM),
        ("et1", signal.SIGTERM),
        ("et1", signal.SIGKILL),
        ("et1", signal.SIGSTOP),
    ):
        wait_until(lambda: lab.run("status").returncode == 0, "the daemons")
        holder = turn_both_on(lab, bench)
        process = lab.processes[victim]
        process.send_signal(number)
        wait_until(bench.is_silent, f"silence after {number.name} to {victim}", 20)
        if number == signal.SIGTERM:
            assert process.wait(20) == 0
        if victim == "et1" and number != signal.SIGTERM:  # the guard lowers both gains
            wait_until(lambda: gains_are_least(bench), "the least gains", 20)
        for each in (holder, process):
            each.kill()
            each.wait(20)
        if victim != "holder":
            lab.start_node(victim)


def gains_are_least(bench):
    of_plutos = [pluto.number(at.of_channel(at.TX_GAIN, n)) == -89.75 for pluto in bench.plutos for n in (0, 1)]
    of_usrps = [usrp.device.values[name] == 0 for usrp in bench.usrps.values() for name in ("gain", "gain 1")]
    return all(of_plutos + of_usrps)


def test_a_daemon_that_starts_silences_both_and_the_second_id_says_who_runs_it(lab, hardware):
    bench = hardware(daemons=False, **PLUTO)
    for tone in range(8):
        bench.change(1, at.dds(tone, "scale"), "0.5")
    bench.change(1, at.TX_LO, "915000000")
    assert min(bench.power(1), bench.power(2)) > 0.5
    assert "`testbed et --id 1` runs both" in failed(lab.run("et", "--id", 2), 2)
    lab.start_node("et1")
    wait_until(bench.is_silent, "silence")


def test_the_second_has_its_own_cap(lab, hardware):
    bench = hardware(**PLUTO)
    bench.config["et"][1]["gain_db"] = -3
    greedy = lab.write_config("greedy.toml", **bench.config)
    bench.plutos[0].peak_power = 0.0
    assert "a gain of -3 dB, but its own config caps it at -20" in failed(lab.run("run-campaign", greedy), 1)
    assert bench.plutos[0].peak_power < SILENT


@pytest.mark.parametrize("fault", ["the meter", "a further ER", "the second channel"])
def test_a_fault_fails_the_attempt_and_silences_both(lab, hardware, fault):
    bench = hardware(HOLD, bus=ONCE, further=[TWO], **PLUTO)
    runner = lab.start_node("runner")
    wait_until(lambda: bench.queries > 200, "the hold")
    if fault == "the meter":
        bench.fault = lambda _: "nonsense"
    elif fault == "a further ER":
        lab.processes["er2"].kill()
    else:
        bench.change(2, at.TX_GAIN, "-30")
    assert runner.wait(60) == 1
    wait_until(bench.is_silent, "silence")
    if fault == "the second channel":
        assert "voltage1 hardwaregain is -30" in lab.log("runner")
        assert lab.log("et1").count("left the run") == 2


@pytest.mark.parametrize("options", [(), ("--local", "--id", 2)])
def test_off_silences_and_names_both(lab, hardware, options):
    bench = hardware(bus=LONG_LEASE, usb=True, **PLUTO)
    turn_both_on(lab, bench)
    said = succeeded(lab.run("off", *options))
    assert "ET 1: silent" in said
    assert "ET 2: silent" in said
    assert bench.is_silent()


def test_off_reaches_both_without_a_daemon_and_through_a_broken_config(lab, hardware):
    bench = hardware(daemons=False, **PLUTO)
    for tone in range(8):
        bench.change(1, at.dds(tone, "scale"), "0.5")
    lab.config.write_text(lab.config.read_text() + "\n[[experiment\n")
    assert succeeded(lab.run("off")).count("written to the radio directly") == 2
    assert bench.is_silent()


@pytest.mark.parametrize(("radio", "steps"), [({}, "fw_setenv mode 2r2t"), ({"usrps": 1}, "a B200 has one")])
def test_a_radio_with_one_channel_on_is_refused_before_any_rf(lab, hardware, radio, steps):
    bench = hardware(channel=TWO[:1], daemons=False, usb=True, **radio)
    for usrp in bench.usrps.values():
        usrp.device.values["channels"] = 1
    lab.write_config(**bench.config | {"et": [*bench.config["et"], {"id": 2, "second_channel_of": 1}]})
    said = failed(lab.run("et", "--id", 1), 1)
    assert steps in said
    assert "trying again" not in said
    assert [pluto.bursts for pluto in bench.plutos if pluto.bursts] == []
    succeeded(lab.run("off"))


def test_the_doctor_asks_one_radio_for_no_reference(lab, hardware):
    bench = hardware(**PLUTO)
    assert "one clock" in succeeded(lab.run("doctor"))
    radiate = bench.plutos[0]._antennas[1].radiate
    bench.plutos[0]._antennas[1].radiate = lambda carrier, full, hz, stray: radiate(carrier, full, hz + 5000, stray)
    said = failed(lab.run("doctor"), 1)
    assert "though they are on one radio" in said
    assert "reference" not in said


@pytest.mark.parametrize("mode", ["mock", "emulated"])
def test_a_campaign_starts_one_daemon_for_both_and_each_has_its_key(lab, libiio, mode):
    ets = [{"id": 1, "second_channel_of": 3}, {"id": 2}, {"id": 3}]
    lab.write_config(
        bench={"mode": mode}, bus={"keys": "keys"}, et=ets, experiment=[{"protocol": "fringe", "trials": 2}]
    )
    succeeded(lab.run("keys"))
    _, trials = campaign(lab)
    assert min(float(trial["efficiency"]) for trial in trials) > 0.99
    if mode == "mock":
        assert lab.differences_from_simulation() == []


def test_a_config_with_one_et_leaves_the_second_channel_silent(lab, hardware):
    bench = hardware(daemons=False, **PLUTO)
    lab.write_config(**bench.config | {"et": bench.config["et"][:1]})
    lab.start_daemons(1)
    turn_on(lab, bench, 1)
    assert bench.power(2) < SILENT


def test_daemons_that_run_on_the_wiring_of_an_older_config_are_named(lab, hardware):
    bench = hardware({"protocol": "fringe", "trials": 1}, channel=TWO)
    bench.config["et"][1] = {"id": 2, "second_channel_of": 1}
    lab.write_config(**bench.config)
    assert "second_channel_of of ET 2 is not set" in failed(lab.run("status"), 1)
    assert "second_channel_of of ET 2 is not set" in failed(lab.run("run-campaign", lab.config), 1)
