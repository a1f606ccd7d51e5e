"""The benchmark's part on SoapySDR radios: hardware mode, on emulated B210s with queues of several depths."""

import itertools
import statistics
import tempfile
import time
from contextlib import closing
from pathlib import Path

import testbed
from testbed.devices.radios.soapy.settings import Family
from tests.support.faulty_bench import FaultyBench
from tests.support.lab import Lab, cpu_seconds, wait_until

_QUEUE_SAMPLES = (1024, 2048, 4096, 32_704, 131_072)
_TRIALS = 30


def soapy() -> None:
    print("\n| two B210s, queue in samples | its depth, ms | slot median ms | slot p99 |", end="")
    print(" underflows a minute | CPU % of each ET |\n|---|---|---|---|---|---|")
    for samples in _QUEUE_SAMPLES:
        with (
            tempfile.TemporaryDirectory() as folder,
            closing(FaultyBench(channel=(0.1, 0.07j), usrps=2)) as bench,
            Lab(Path(folder)) as lab,
        ):
            for usrp in bench.usrps.values():
                usrp.device.values["queue_samples"] = samples
            depth_ms = 1000 * samples / Family().rate_hz
            print(f"| {samples:,} | {depth_ms:.1f} | {_measure(lab, bench)} |", flush=True)


def _measure(lab: Lab, bench: FaultyBench) -> str:
    """The protocol moves both ETs in every slot, with no settle time."""
    lab.write_config(**bench.sections(), experiment=[{"protocol": "rpp", "trials": _TRIALS, "slots": 30}])
    lab.start_daemons(2)
    lab.start_node("runner")
    ets = [lab.processes[name].pid for name in ("et1", "et2")]
    wait_until(lab.completed, "the first trial")
    began, cpu_before = time.monotonic(), sum(map(cpu_seconds, ets))
    wait_until(lambda: time.sleep(0.2) or lab.completed() == _TRIALS, "the campaign", limit_s=300)
    seconds, cpu_s = time.monotonic() - began, sum(map(cpu_seconds, ets)) - cpu_before
    lab.processes["runner"].wait(60)
    results = testbed.load_results(lab.out)
    pairs = itertools.pairwise(results.slots())
    slots_ms = [1000 * (b["time_s"] - a["time_s"]) for a, b in pairs if b["slot"] > a["slot"]]
    underflows = sum(trial["underflows"] or 0 for trial in results.trials())
    times = f"{statistics.median(slots_ms):.1f} | {statistics.quantiles(slots_ms, n=100)[98]:.1f}"
    return f"{times} | {60 * underflows / seconds:.0f} | {100 * cpu_s / seconds / len(ets):.1f}"
