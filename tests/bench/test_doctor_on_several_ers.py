import re
import shlex

import pytest

import testbed
from testbed.bench.doctor import check_ers
from tests.helpers import succeeded
from tests.support.faulty_bench import random_channels
from tests.support.imperfections import ImperfectAir, Imperfections
from tests.support.model_bench import ModelBench


def examined(dead_at_hub=(), dead_at_second=(), **er):
    airs = [ImperfectAir(Imperfections(dead_ets=dead), seed) for seed, dead in enumerate((dead_at_hub, dead_at_second))]
    return list(check_ers(ModelBench(airs, {"protocol": "sounding"}, **er)))


def troubles(lines):
    return [(line.verdict, line.topic) for line in lines if line.verdict != "ok"]


@pytest.mark.slow
def test_an_et_that_only_a_further_er_hears_is_not_dead_and_has_its_clock_checked():
    lines = examined(dead_at_hub=(3,))
    assert troubles(lines) == [("warn", "ET 3 level")]
    assert "though ER 2 hears it" in next(line.text for line in lines if line.verdict == "warn")
    assert "ER 2 ET 3 fringe" in [line.topic for line in lines]
    assert re.fullmatch(r"trains in \d+ slots, efficiency (0\.9|1\.0)\d", lines[-1].text)
    assert lines[-1].topic == "sounding"


@pytest.mark.slow
def test_an_et_that_no_er_hears_is_dead():
    assert troubles(examined(dead_at_hub=(3,), dead_at_second=(3,))) == [("FAIL", "ET 3 level")]


@pytest.mark.slow
def test_the_doctor_says_what_the_configs_protocol_needs_of_the_meters():
    lines = examined(unit="dBm", measures="dc")
    assert troubles(lines) == [("FAIL", "sounding")]
    assert "rectenna_file" in lines[-1].text


def test_the_command_of_a_remedy_works_as_typed_and_sounding_takes_its_table(lab, hardware):
    hub, second = random_channels(3, 2, seed=2)
    bench = hardware({"protocol": "sounding", "trials": 1}, channel=hub, further=[second], noise_db=0.01)
    straight = bench.ers[2].to_raw
    bench.ers[2].to_raw = lambda milliwatts: 0.7 * straight(milliwatts) - 7
    (before,) = testbed.run_campaign(lab.config, out=lab.folder / "before").trials()
    assert before["efficiency"] is None
    (command,) = set(re.findall(r"`testbed (calibrate [^`]*)`", before["doubts_explained"]))
    succeeded(lab.run(*shlex.split(command)))
    bench.config["er"][1]["calibration_file"] = "er2.csv"
    lab.write_config(**bench.config)
    lab.processes["er2"].terminate()
    lab.processes["er2"].wait(20)
    lab.start_node("er2")
    (after,) = testbed.run_campaign(lab.config, out=lab.folder / "after").trials()
    assert after["doubts"] == ""
    assert after["efficiency"] == pytest.approx(1, abs=0.1)
