"""Several ERs, each with a loopback SCPI meter, judged by the rig's own truth."""

import cmath
import math
import re
import signal
import time
from collections import defaultdict
from statistics import fmean

import pytest

import testbed
from testbed.config.recordings import read_channels_by_er
from tests.helpers import failed, succeeded
from tests.support.faulty_bench import SILENT, fair_share, power_w, random_channels
from tests.support.lab import read_csv, wait_until


@pytest.fixture
def rig(hardware):
    def start(experiment=None, *, ets=3, ers=2, **keys):
        hub, *further = random_channels(ets, ers, seed=1)
        return hardware(experiment, channel=hub, further=further, **keys)

    return start


def run(lab):
    return lab.run("run-campaign", lab.config, "--out", lab.out, "--resume")


def true_channels(lab, bench):
    with testbed.connect(lab.config) as held:
        held.set_phases(dict.fromkeys(held.ets, 0))
        return bench.true_channels()


def schedules(folder):
    """Of each trial: its beams, each with its share of the time."""
    beams = defaultdict(dict)
    for row in read_csv(folder / "beams.csv"):
        _, phases = beams[row["experiment"], row["trial"]].setdefault(row["beam"], (float(row["time_share"]), {}))
        phases[int(row["et"])] = float(row["phase_deg"])
    return [list(own.values()) for own in beams.values()]


def test_three_ers_are_served_fairly_and_one_can_be_nulled(lab, rig):
    bench = rig({"protocol": "sounding", "goal": "fair", "trials": 5}, ets=6, ers=3, noise_db=0.2)
    succeeded(run(lab))
    channels = true_channels(lab, bench)
    assert fmean(fair_share(channels, beams) for beams in schedules(lab.out)) >= 0.93

    lab.write_config(**bench.config | {"experiment": [{"protocol": "sounding", "protect": 2, "trials": 1}]})
    lab.out = lab.folder / "null"
    succeeded(run(lab))
    (((_, phases),),) = schedules(lab.out)
    incoherent_w = sum(abs(path) ** 2 for path in channels[2])
    true_db = 10 * math.log10(power_w(channels[2], phases) / incoherent_w)
    assert true_db < -30
    (trial,) = read_csv(lab.out / "trials.csv")
    assert float(trial["null_db"]) < -30


def test_a_stale_meter_at_a_further_er_fails_the_trial_and_the_doctor_names_it(lab, rig):
    bench = rig({"protocol": "sounding", "trials": 1}, ets=2, ers=3, bus={"retries": 0}, noise_db=0.01)
    bench.ers[2].lag()
    assert "at ER 2, the meter's readings are stale" in failed(run(lab), 1)
    said = failed(lab.run("doctor"), 1)
    assert re.findall("^FAIL (ER .) .*stale", said, re.M) == ["ER 2"]
    assert said.count("FAIL") == 1
    assert re.findall("^ok +(ER .) beam", said, re.M) == ["ER 1", "ER 3"]


def test_losing_an_er_or_its_meter_turns_rf_off_and_the_runner_waits_for_it(lab, rig):
    hold = {"protocol": "none", "trials": 1, "hold_slots": 10**7}
    bench = rig(hold, ets=2, er={"settle_s": 0.005}, bus={"lease_s": 1.5, "retries": 100}, noise_db=0.01)
    lab.start_node("runner")

    def wait_for_the_hold():
        queries = bench.ers[2].queries
        wait_until(lambda: bench.ers[2].queries > queries + 80 and not bench.is_silent(), "the hold")

    for number, cause in ((signal.SIGSTOP, "stopped answering"), (signal.SIGKILL, ""), (signal.SIGTERM, "was stopped")):
        wait_for_the_hold()
        failures = lab.log("runner").count(f"failed: ER 2 {cause}")
        began = time.monotonic()
        lab.processes["er2"].send_signal(number)
        lab.wait_for_log("runner", f"failed: ER 2 {cause}", failures + 1)
        wait_until(bench.is_silent, "silence")
        assert max(bench.went_silent_at) - began < 1.5
        if number == signal.SIGSTOP:
            lab.processes["er2"].send_signal(signal.SIGCONT)
        else:
            lab.processes["er2"].wait(20)
            lab.start_node("er2")

    wait_for_the_hold()
    bench.ers[2].fault = lambda _: ""
    lab.wait_for_log("runner", "failed: ER 2 failed: ")
    wait_until(bench.is_silent, "silence")
    assert "not ready: ER 2" in failed(lab.run("status"), 1)
    bench.ers[2].fault = None
    wait_for_the_hold()
    assert lab.log("runner").count("failed: ER") == 4


def restart_er_2(lab, bench, **keys):
    hub, second = bench.config["er"]
    own = lab.write_config("own.toml", **bench.config | {"er": [hub, second | keys]})
    joins = lab.log("er2").count("meter: ")
    lab.processes["er2"].terminate()
    lab.processes["er2"].wait(20)
    lab.start("er2", "er", "--id", 2, own)
    lab.wait_for_log("er2", "meter: ", joins + 1)


def test_an_er_that_comes_back_with_another_scale_while_it_takes_no_part_is_refused(lab, rig):
    bench = rig(ets=2, noise_db=0.01)
    experiments = [{"ers": 1, "trials": 1, "hold_slots": 200}, {"ers": 2, "trials": 1}]
    lab.write_config(**bench.config | {"experiment": experiments})
    bench.fault = lambda answer: time.sleep(0.2) or answer  # which keeps the first trial going
    queries = bench.queries
    runner = lab.start_node("runner")
    wait_until(lambda: bench.queries > queries, "the first trial")
    restart_er_2(lab, bench, floor_dbm=-50)
    bench.fault = None
    assert runner.wait(60) == 1
    assert "ER 2's floor_dbm was not set and is now -50" in lab.log("runner")
    assert lab.completed() == 1

    said = failed(run(lab), 2)
    assert "cannot resume" in said
    assert "ER 2's own [er] differs" in said
    restart_er_2(lab, bench, timeout_s=3)
    succeeded(run(lab))


def test_sounding_is_refused_for_what_an_er_really_reads_before_any_radio_is_armed(lab, rig):
    bench = rig({"protocol": "sounding"}, ets=2)
    succeeded(lab.run("run-campaign", "--dry-run"))
    restart_er_2(lab, bench, unit="V")
    for pluto in bench.plutos:
        pluto.peak_power = 0.0
    assert "the meter of ER 2 is not calibrated" in failed(run(lab), 2)
    assert not any(pluto.peak_power > SILENT for pluto in bench.plutos)
    assert "the meter of ER 2 is not calibrated" in failed(lab.run("run-campaign", "own.toml", "--dry-run"), 2)


def test_the_bench_tools_read_the_er_that_is_named(lab, rig):
    bench = rig(ets=2, noise_db=0.01)
    channels = true_channels(lab, bench)
    succeeded(lab.run("sound"))
    for er, (channel,) in read_channels_by_er(lab.folder / "channel.csv").items():
        paths = channels[er]
        found = [cmath.rect(10 ** (gain_db / 20), math.radians(deg)) for gain_db, deg in channel.values()]
        assert abs(found[0]) == pytest.approx(abs(paths[0]), rel=0.01)
        assert found[1] / found[0] == pytest.approx(paths[1] / paths[0], rel=0.02)
    assert er == 2

    said = succeeded(lab.run("sweep", "--id", 2, "--er", 2, "--steps", 6))
    peak_deg = float(re.findall(r"at ER 2: fitted peak at (\S+)°", said)[0])
    assert peak_deg == pytest.approx(math.degrees(cmath.phase(paths[0] / paths[1])) % 360, abs=1)

    succeeded(lab.run("calibrate", "--er", 2, "--id", 1, "--span-db", 6, "--step-db", 2))
    top = read_csv(lab.folder / "calibration.csv")[-1]
    assert float(top["raw"]) == pytest.approx(30 + 20 * math.log10(abs(paths[0])), abs=0.1)
    assert "ET 2: silent" in succeeded(lab.run("off"))


def test_a_daemon_refuses_a_meter_that_another_er_on_its_machine_has(lab, rig):
    bench = rig(ets=1, ers=3, daemons=False)
    lab.start_daemons(0, ers=2)
    hub, second, _ = bench.config["er"]
    own = lab.write_config("own.toml", **bench.config | {"er": [hub, second | {"id": 3}]})
    assert "already in use by another ER on this machine" in failed(lab.run("er", "--id", 3, own), 1)
    assert "id 2 is already in use" in failed(lab.run("er", "--id", 2), 1)

    bench.ers[3].meter.close()
    failed(lab.run("er", "--id", 3), 1)


def test_a_further_er_follows_the_frequency_with_its_own_table_and_a_changed_table_is_a_caveat(lab, rig):
    def write_table(offset_db):
        rows = [f"{mhz},{dbm},{dbm + db}\n" for mhz, db in ((915, 0), (2450, offset_db)) for dbm in range(-120, 11, 10)]
        (lab.folder / "table.csv").write_text("frequency_mhz,raw,rf_dbm\n" + "".join(rows))

    sweep = {"protocol": "none", "trials": 1, "frequency_hz": [915_000_000, 2_450_000_000]}
    bench = rig(sweep, ets=1, daemons=False, noise_db=0.01)
    bench.config["bench"]["band_hz"] = [910e6, 2460e6]
    bench.config["er"][1]["calibration_file"] = "table.csv"
    lab.write_config(**bench.config)
    write_table(offset_db=3)
    lab.start_daemons(1, ers=2)
    succeeded(run(lab))
    rows = read_csv(lab.out / "receivers.csv")
    low_w, high_w = (float(row["power_w"]) for row in rows if row["er"] == "2")
    assert high_w / low_w == pytest.approx(2, rel=0.03)

    write_table(offset_db=6)
    lab.out = lab.folder / "later"
    assert "At ER 2, the powers rest on the ER's calibration" in succeeded(run(lab))
