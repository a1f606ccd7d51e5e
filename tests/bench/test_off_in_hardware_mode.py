"""`testbed off` in hardware mode, as seen at the radios."""

import signal

from tests.hardware_mode import LONG_LEASE, TWO, turn_on
from tests.helpers import failed, succeeded
from tests.support.lab import free_port, read_csv, wait_until


def variant(lab, old, new):
    text = lab.config.read_text()
    assert old in text
    (lab.folder / "variant.toml").write_text(text.replace(old, new, 1))
    return lab.folder / "variant.toml"


def test_off_believes_the_daemons_mode_and_not_the_files(lab, hardware):
    bench = hardware(channel=TWO, bus=LONG_LEASE)
    turn_on(lab, bench)
    lab.processes["et2"].send_signal(signal.SIGSTOP)
    lab.processes["er"].kill()
    says_mock = variant(lab, '"hardware"', '"mock"')
    output = lab.run("off", "--config", says_mock).stdout
    assert "ET 2: silent (written to the radio directly)" in output
    assert bench.is_silent()


def test_a_radio_that_the_file_does_not_list_is_not_called_silent(lab, hardware):
    bench = hardware(channel=TWO, bus={"lease_s": 1})
    turn_on(lab, bench)
    lab.processes["et2"].send_signal(signal.SIGSTOP)
    short = lab.write_config("short.toml", et=bench.config["et"][:1], bus={"lease_s": 1})
    output = failed(lab.run("off", "--config", short), 1)
    assert "ET 1: silent (its daemon confirms)" in output
    assert "ET 2: NOT CONFIRMED" in output


def test_a_radio_whose_address_another_shares_is_not_called_silent(lab, hardware):
    bench = hardware(channel=TWO, daemons=False)
    twins = variant(lab, bench.servers[1].uri, bench.servers[0].uri)
    assert "ET 2: NOT CONFIRMED (ET 1 has the same address" in failed(lab.run("off", "--config", twins), 1)
    succeeded(lab.run("off", "--config", twins, "--local", "--id", 2))


def test_off_needs_only_what_names_the_bus_and_the_radios(lab, hardware):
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


def test_off_without_the_bus_fails_and_no_dark_trial_is_stored(lab, hardware):
    bench = hardware({"trials": 150}, channel=TWO)
    runner = lab.start_node("runner")
    wait_until(lambda: lab.completed() >= 2, "some trials")
    assert "to stop whoever holds" in failed(lab.run("off", "--config", variant(lab, "[bus]", "[bus]\nkeys = 'no'")), 1)
    assert runner.wait(60) == 1  # here the daemons share the machine, and pass the order on
    assert bench.is_silent()
    assert min(float(row["efficiency"]) for row in read_csv(lab.out / "trials.csv") if row["status"] == "ok") > 0.99


def test_off_does_not_count_a_broken_radio_as_silent(lab, hardware):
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
