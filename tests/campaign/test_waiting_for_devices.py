"""A campaign waits for a meter or a radio that will come back."""

import time

import pytest

from tests.hardware_mode import TWO
from tests.helpers import succeeded
from tests.support.lab import read_csv


@pytest.mark.parametrize("lie", ["9.91E37", "-30"])
def test_a_meter_that_is_out_for_a_while_is_waited_for_with_rf_off(lab, hardware, lie):
    bench = hardware({"trials": 2}, channel=TWO, bus={"rejoin_s": 6})
    seen = []

    def out_for_two_seconds(answer):
        seen.append((time.monotonic(), bench.is_silent()))
        return lie if seen[-1][0] < seen[0][0] + 2 else answer

    bench.fault = out_for_two_seconds
    succeeded(lab.run("run-campaign", lab.config, "--out", lab.out))
    assert 2 < len(read_csv(lab.out / "trials.csv")) <= 2 + 3
    assert any(silent for _, silent in seen)


def test_a_slow_open_is_waited_for(lab, hardware):
    bench = hardware(channel=TWO, bus={"lease_s": 0.5, "retries": 0})
    succeeded(lab.run("off", "--local"))
    pluto, write = bench.plutos[1], bench.plutos[1].write

    def slowly_until_it_transmits(key, value):
        time.sleep(0.12 * (not bench.queries > opened))
        write(key, value)

    opened, pluto.write = bench.queries, slowly_until_it_transmits
    assert "1/1" in succeeded(lab.run("run-campaign", lab.config))
    assert lab.log("er").count("ET 2 joined") == 1
