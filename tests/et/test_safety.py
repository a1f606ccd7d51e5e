"""RF goes off, as seen at the emulated radios, whatever dies; and no completed trial is lost."""

import signal

import pytest

from testbed.sim.world.air import Air
from tests.helpers import failed, succeeded
from tests.support.lab import read_csv, wait_until

LEASE_S = 1.0
ON, SILENT = 0.5, 1e-9
ETS = (1, 2)


@pytest.fixture
def air_of(lab, libiio):
    airs = []

    def start(experiments=({},), **bus):
        lab.write_config(
            bench={"mode": "emulated"},
            bus={"lease_s": LEASE_S} | bus,
            er={"settle_s": 0.01},
            mock={"ets": 2, "write_latency_s": 0},
            experiment=list(experiments),
        )
        lab.start_daemons(2, emulator=True)
        airs.append(Air(next(lab.folder.glob("*.air"))))
        return airs[0]

    yield start
    for air in airs:
        air.close()


def wait_for(air, below=None, ets=ETS):
    """Until these ETs are all on, or else all below a level."""
    wait_until(lambda: all(air.power(et) < below if below else air.power(et) > ON for et in ets), "the radios", 20)


def hold_beam(lab, air):
    holder = lab.start("holder", "monitor", "--id", 1, "--id", 2)
    wait_for(air)
    return holder


@pytest.mark.parametrize("victim", ["runner", "er", "et2"])
def test_a_kill_in_training_or_in_a_hold_turns_rf_off_and_loses_no_trial(lab, air_of, victim):
    training, hold = {"name": "training", "windows": 60}, {"name": "hold", "protocol": "none", "hold_slots": 120}
    air = air_of([{"trials": 1} | each for each in ({"name": "short", "trials": 2, "windows": 2}, training, hold)])
    assert max(map(air.power, ETS)) < SILENT
    lab.start_node("runner")
    for completed in (2, 3):
        wait_until(lambda completed=completed: lab.completed() == completed, "the trials before")
        wait_for(air)
        lab.processes[victim].kill()
        lab.processes[victim].wait(20)

        wait_for(air, below=SILENT)
        if victim == "et2":  # what systemd then runs
            succeeded(lab.run("off", "--local", "--id", 2))
            assert air.power(2) == 0
        assert lab.completed() == completed
        lab.start_node(victim)

    assert lab.processes["runner"].wait(60) == 0, lab.log("runner")
    trials = read_csv(lab.out / "trials.csv")
    assert [row["experiment"] for row in trials if row["status"] == "ok"] == ["short", "short", "training", "hold"]
    causes = {row["experiment"]: row["status"] for row in reversed(trials) if row["status"] != "ok"}
    if cause := {"er": "the ER", "et2": "ET 2"}.get(victim):
        assert [cause in causes[name] for name in ("training", "hold")] == [True, True]
    wait_for(air, below=SILENT)


def test_the_lease_alone_silences_when_the_er_and_the_operator_freeze(lab, air_of):
    air = air_of()
    for process in (hold_beam(lab, air), lab.processes["er"]):
        process.send_signal(signal.SIGSTOP)
    wait_for(air, below=SILENT)
    lab.wait_for_log("et1", "its lease ran out")


def test_a_frozen_operator_loses_the_bench_and_does_not_get_it_back(lab, air_of):
    air = air_of()
    holder = hold_beam(lab, air)
    holder.send_signal(signal.SIGSTOP)
    wait_for(air, below=SILENT)
    holder.send_signal(signal.SIGCONT)
    assert holder.wait(20) == 1
    assert max(map(air.power, ETS)) < SILENT


def test_daemons_stop_silent_and_with_status_0_however_often_they_are_signalled(lab, air_of):
    air = air_of()
    hold_beam(lab, air)
    for name, number in (("et1", signal.SIGINT), ("et2", signal.SIGHUP), ("er", signal.SIGTERM)):
        process = lab.processes[name]
        wait_until(lambda p=process, n=number: p.send_signal(n) or p.poll() is not None, f"{name} to stop")
        assert process.returncode == 0, lab.log(name)
    assert (air.power(1), air.power(2)) == (0, 0)


def test_off_silences_and_stops_the_campaign_for_good(lab, air_of):
    air = air_of([{"hold_slots": 100_000}])
    runner = lab.start_node("runner")
    wait_for(air)
    assert "run-campaign bench.toml" in failed(lab.run("run-campaign", lab.config), 1)  # names who holds the bench
    assert succeeded(lab.run("off")).count("its daemon confirms") == 2
    assert max(map(air.power, ETS)) < SILENT
    assert runner.wait(60) == 1
    assert "silenced the bench" in read_csv(lab.out / "trials.csv")[0]["status"]


def test_a_nodes_own_config_caps_its_gain(lab, air_of):
    air = air_of()
    ets = [{"id": 1}, {"id": 2, "gain_db": -3}]
    greedy = lab.write_config(
        "greedy.toml", bench={"mode": "emulated"}, bus={"lease_s": LEASE_S}, et=ets, experiment=[{}]
    )
    assert "would be asked for a gain of -3 dB, but its own config caps it at -20" in failed(
        lab.run("run-campaign", greedy), 1
    )
    assert air.power(2) < SILENT


def test_a_second_daemon_with_one_id_is_refused_and_leaves_the_radio_alone(lab, air_of):
    air = air_of(lease_s=4)  # a lease that lapsed on a busy machine would look the same
    holder = hold_beam(lab, air)
    assert "id 2 is already in use" in failed(lab.run("et", "--id", 2), 1)
    assert "is another `testbed er` running?" in failed(lab.run("er"), 1)
    assert air.power(2) > ON
    assert holder.poll() is None
