import re

import pytest

from tests.helpers import failed, succeeded

ER = {"meter": "ads1115", "detector": "adl5513", "rate_sps": 860}


def doctor(lab, er=None, **mock):
    mock = {
        "ets": 3 if "frequency_offset_hz" in mock else 2,
        "tx_power_dbm": 17,
        "noise_db": 0.02,
        "write_latency_s": 0,
    } | mock
    return lab.run("doctor", "--config", lab.write_config(bench={"mode": "emulated"}, er=ER | (er or {}), mock=mock))


def test_a_sound_but_noisy_bench_passes_with_advice(lab, libiio):
    output = succeeded(doctor(lab, noise_db=0.2))
    assert all(
        topic in output for topic in ("libiio", "floor", "ET 2 level", "ET 2 fringe", "one clock", "Set averages = ")
    )


def test_separate_clocks_that_are_close_enough_are_measured(lab):
    mock = {"ets": 3, "noise_db": 0.1, "frequency_offset_hz": [1, 6.2, 0.9]}
    output = succeeded(lab.run("doctor", lab.write_config(mock=mock, er={"settle_s": 0.002})))
    assert [float(hz) for hz in re.findall(r"offset (\S+) Hz", output)] == pytest.approx([5.2, -0.1], abs=0.01)
    assert re.search(r'warn clocks +separate clocks.* close enough for slots of 3 ms.*\n.*clocks = "separate"', output)


@pytest.mark.parametrize(
    ("fault", "diagnosis"),
    [
        ({"frequency_offset_hz": [0, 0, 9_130]}, "ET 3 shows no fringe against ET 1: they do not share a clock"),
        ({"frequency_offset_hz": [9_130, 0, 0]}, "ET 1 shows no fringe against ET 2: they do not share a clock"),
        (
            {"frequency_offset_hz": [0, 20, -20], "er": {"settle_s": 0.01}},
            "40 Hz apart, which is too far for slots of 11 ms",
        ),
        ({"frequency_offset_hz": [0, 0, 97], "er": {"settle_s": 0.01}}, "ET 3 shows no fringe against ET 1"),
        ({"dead_ets": [2]}, "nothing arrives from ET 2: its radio is dead"),
        ({"er": {"range_v": 1.024}}, "the meter is saturated"),
        ({"tx_power_dbm": -45}, "the signal is below the meter's floor"),
        ({"detector": "ad8318"}, "the detector's slope has the wrong sign"),
        ({"meter_time_constant_s": 0.008}, "the settle time is too short"),
    ],
    ids=["clock", "first clock", "far clocks", "aliased clock", "dead", "saturated", "floor", "slope", "settle"],
)
@pytest.mark.long
def test_each_injected_fault_and_nothing_else_is_named(lab, libiio, fault, diagnosis):
    lines = failed(doctor(lab, **fault), 1).splitlines()
    (place,) = [index for index, line in enumerate(lines) if line.startswith("FAIL")]
    assert diagnosis in lines[place]
    assert lines[place + 1].startswith("     "), "a failure comes with its fix"
    assert "meter_time_constant_s" not in fault or "settle_s = 0.05" in lines[place + 1]


@pytest.mark.long
def test_the_doctor_works_with_a_long_settle_time_and_gives_advice_that_one_would_follow(lab):
    """21 s pass once, to show that nothing slower follows."""
    lab.write_config(er={"settle_s": 21}, mock={"ets": 2, "noise_db": 1})
    output = succeeded(lab.run("doctor", limit_s=90))
    assert "would do" in output
    assert 'protocol = "fringe"' in output
    assert "Set averages" not in output
