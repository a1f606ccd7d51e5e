"""Measures what the controller costs, beside a bare ZeroMQ round trip in the same run."""

import compileall
import itertools
import os
import random
import signal
import statistics
import subprocess
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from pathlib import Path

import click
import numpy as np
import zmq

import testbed
from testbed.protocols.paper import batched
from testbed.protocols.paper.search import SearchSettings
from testbed.sim.batch.air import BatchAir, paper_fields
from testbed.sim.simulator import simulate_trials
from testbed.sim.world.air import Air
from tests.support.lab import Lab, cpu_seconds, memory_mb, wait_until
from tools.benchmarks.bare_zeromq import ROUND_TRIPS, bare_round_trips
from tools.benchmarks.receivers import receivers
from tools.benchmarks.soapy import soapy
from tools.benchmarks.sounding import sounding, tracking
from tools.benchmarks.watch import watch

_ROUNDS = 4  # ours and the bare loop take turns, since a machine's speed wanders
_WRITE_LATENCY_S = 0.002
_STUDY_RUNS = 2
_TRIAL_RUNS = 3
_IDLE_S = 5.0


@contextmanager
def _lab(release: str = "") -> Iterator[Lab]:
    """With a git revision as `release`, the lab's processes run that revision's package."""
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder, "lab")) as lab:
        if release:
            package = subprocess.check_output(["git", "archive", release, "testbed"], timeout=60)
            subprocess.run(["tar", "-x", "-C", folder], input=package, check=True, timeout=60)
            lab.environment["PYTHONPATH"] = folder
        compileall.compile_dir(folder if release else Path(testbed.__file__).parent, quiet=1)  # as an install would
        yield lab


def slot_times(lab: Lab, name: str) -> tuple[list[float], float]:
    """The time from each training slot to the next, and the campaign's whole time over its slots."""
    lab.run("run-campaign", lab.config, "--out", name).check_returncode()
    results = testbed.load_results(lab.folder / name)
    gaps = [b["time_s"] - a["time_s"] for a, b in itertools.pairwise(results.slots()) if b["slot"] > a["slot"]]
    trials = list(results.trials())
    span = datetime.fromisoformat(trials[-1]["ended"]) - datetime.fromisoformat(trials[0]["ended"])
    return gaps, span.total_seconds() / sum(trial["slots"] for trial in trials[1:])


def _micros(times: list[float]) -> str:
    return f"{statistics.median(times) * 1e6:.0f} | {statistics.quantiles(times, n=100)[98] * 1e6:.0f}"


def bus(baseline: str) -> None:
    print("\n| mock, A2 | ETs | bare median µs | bare p99 | slot median µs | slot p99 | in round trips |", end="")
    print(" all-in mean µs |\n|---|---|---|---|---|---|---|---|")
    for curve, ets in itertools.product((False, True), (5, 32, 64)):
        with ExitStack() as stack:
            labs = {release: stack.enter_context(_lab(release)) for release in dict.fromkeys(("", baseline))}
            bench = {"mock": {"ets": ets}, "experiment": [{"trials": ROUND_TRIPS // (10 * (ets - 1)) + 1}]}
            for lab in labs.values():
                lab.write_config(bus={"keys": "keys"} if curve else {}, **bench)
                lab.run("keys").check_returncode()
                lab.start_daemons(ets)
            bare, rounds = [], defaultdict(list)
            for round_ in range(_ROUNDS):
                bare += bare_round_trips(curve)
                for release, lab in list(labs.items())[:: (-1) ** round_]:  # neither always goes first
                    rounds[release].append(slot_times(lab, f"round-{round_}"))
        for release, measured in rounds.items():
            slots, all_in = [gap for gaps, _ in measured for gap in gaps], [mean for _, mean in measured]
            ratio = statistics.median(slots) / statistics.median(bare)
            cells = f"{_micros(bare)} | {_micros(slots)} | {ratio:.2f} | {statistics.fmean(all_in) * 1e6:.0f}"
            print(f"| {'CURVE' if curve else 'plain'} {release}".rstrip(), f"| {ets} | {cells} |", flush=True)


def emulated() -> None:
    print("\n| emulated | ETs | write latency µs | slot median µs | slot p99 |\n|---|---|---|---|---|")
    cases = [("sequential", ets, 0.0) for ets in (5, 32, 64)]
    for protocol, ets, latency_s in (*cases, ("sequential", 5, _WRITE_LATENCY_S), ("rpp", 5, _WRITE_LATENCY_S)):
        with _lab() as lab:
            lab.write_config(
                bench={"mode": "emulated"},
                er={"meter": "serial"},
                mock={"ets": ets, "tx_power_dbm": 10, "write_latency_s": latency_s},
                experiment=[{"protocol": protocol, "trials": max(3, 100 // ets)}],
            )
            gaps, _ = slot_times(lab, "out")
        moved = "one ET moves" if protocol == "sequential" else "all ETs move"
        print(f"| {protocol}: {moved} | {ets} | {latency_s * 1e6:.0f} | {_micros(gaps)} |", flush=True)


def simulator() -> None:
    print("\n| simulator | slots a second |\n|---|---|")
    for protocol, ets in (("sequential", 5), ("sequential", 64), ("fringe", 64), ("rpp", 64)):
        slots, began = 0, time.perf_counter()
        while time.perf_counter() - began < 1.5:
            slots += sum(result.slots for result in simulate_trials(ets, 5, protocol=protocol, seed=slots))
        print(f"| {protocol}, {ets} ETs | {slots / (time.perf_counter() - began):,.0f} |", flush=True)


def study(baseline: str) -> None:
    print(f"\n| 10 ETs, 0.1 dB | trials | best of {_STUDY_RUNS}, s | runner's peak MB |\n|---|---|---|---|")
    lean = ("--no-slots", "--no-report")
    cases = [
        ("", 20_000, (*lean, "--record", 200)),
        ("", 20_000, (*lean, "--record", 200, "--jobs", 1)),
        ("", 20_000, ()),
        ("", 200_000, (*lean, "--record", 200)),
    ]
    if baseline:
        cases += [(baseline, 20_000, lean), (baseline, 20_000, ())]
    measured = defaultdict(list)
    for _, case in itertools.product(range(_STUDY_RUNS), cases):
        release, trials, options = case
        with _lab(release) as lab:
            lab.write_config(mock={"ets": 10, "noise_db": 0.1}, experiment=[{"trials": trials}])
            measured[case].append(_time_and_memory(lab, "simulate", lab.config, *options, "--out", lab.out))
    for (release, trials, options), runs in measured.items():
        name = f"{release or 'this release'}, {' '.join(map(str, options)) or 'every default'}"
        seconds, peak_mb = min(runs)
        print(f"| {name} | {trials:,} | {seconds:.1f} | {peak_mb:.0f} |", flush=True)
    print(f"| bare numpy, on one core, with nothing stored | 20,000 | {_bare_numpy_s(20_000):.2f} | |")


def trial(baseline: str) -> None:
    """Of a whole `simulate` on one core, where drift rules out batches."""
    print(f"\n| simulate, with drift | trials | best of {_TRIAL_RUNS}, ms a trial |\n|---|---|---|")
    tracked = {"protocol": "fringe", "hold_slots": 1000, "maintain": "track"}
    cases = {
        "fringe, 3 ETs": ({"ets": 3}, {"protocol": "fringe"}, 6000),
        "sequential, 16 ETs": ({"ets": 16}, {"protocol": "sequential"}, 1000),
        "a tracked hold, 8 ETs": ({"ets": 8}, tracked, 60),
        "sounding, 8 ETs and 3 ERs": ({"ets": 8, "ers": 3}, {"protocol": "sounding", "hold_slots": 300}, 20),
    }
    for name, (mock, keys, trials) in cases.items():
        measured = defaultdict(list)
        for _, release in itertools.product(range(_TRIAL_RUNS), dict.fromkeys(("", baseline))):
            with _lab(release) as lab:
                lab.write_config(mock=mock | {"drift_deg_per_slot": 0.1}, experiment=[keys | {"trials": trials}])
                options = ("--jobs", 1, "--no-slots", "--no-report", "--out", lab.out)
                seconds, _ = _time_and_memory(lab, "simulate", lab.config, *options)
            measured[release].append(seconds)
        for release, runs in measured.items():
            print(f"| {name} {release}".rstrip(), f"| {trials:,} | {1000 * min(runs) / trials:.2f} |", flush=True)


def _bare_numpy_s(trials: int) -> float:
    began = time.perf_counter()
    rng = np.random.default_rng(1)
    air = BatchAir(paper_fields(rng, trials, 10), lambda rf_w: rf_w * 10 ** (rng.normal(0, 0.1, trials) / 10))
    batched.sequential(air, SearchSettings())
    return time.perf_counter() - began


def report(baseline: str) -> None:
    """Each revision reports its own results."""
    print("\n| testbed report, 5 ETs | points | trials | best of 3, s | peak MB |\n|---|---|---|---|---|")
    sweep = {"protocol": ["sequential", "fringe"], "noise_db": [0, 0.1, 0.3, 1], "tx_power_dbm": [10, 15, 20, 25, 30]}
    for keys, points, trials in (({}, 1, 20_000), (sweep, 40, 20_000), ({}, 1, 200_000)):
        with ExitStack() as stack:
            releases = dict.fromkeys(("", baseline if trials == 20_000 else ""))
            labs = {release: stack.enter_context(_lab(release)) for release in releases}
            for lab in labs.values():
                lab.write_config(experiment=[keys | {"trials": trials // points}])
                _time_and_memory(lab, "simulate", lab.config, "--no-slots", "--no-report", "--out", lab.out)
            measured = defaultdict(list)
            for _, (release, lab) in itertools.product(range(3), labs.items()):
                measured[release].append(_time_and_memory(lab, "report", lab.out))
        for release, runs in measured.items():
            seconds, peak_mb = min(runs)
            print(
                f"| {release or 'this release'} | {points} | {trials:,} | {seconds:.1f} | {peak_mb:.0f} |", flush=True
            )


def _time_and_memory(lab: Lab, *command: object) -> tuple[float, float]:
    began, peak_mb = time.perf_counter(), 0.0
    process = lab.start("campaign", *command)
    while process.poll() is None and time.perf_counter() - began < 900:
        peak_mb = max(peak_mb, memory_mb(process.pid, "VmHWM"))
        time.sleep(0.02)
    if process.poll() != 0:
        raise RuntimeError(lab.log("campaign"))
    return time.perf_counter() - began, peak_mb


def scaling() -> None:
    print("\n| command, 5 ETs | trials | seconds | peak MB | report MB |\n|---|---|---|---|---|")
    for command, trials in (("simulate", 2000), ("simulate", 20_000), ("run-campaign", 500), ("run-campaign", 5000)):
        with _lab() as lab:
            lab.write_config(experiment=[{"trials": trials}])
            seconds, peak_mb = _time_and_memory(lab, command, lab.config, "--out", lab.out)
            report_mb = (lab.out / "report.html").stat().st_size / 1e6
        print(f"| {command} | {trials:,} | {seconds:.1f} | {peak_mb:.0f} | {report_mb:.2f} |", flush=True)


def daemons() -> None:
    print("\n| process | start-up s | MB | idle CPU % |\n|---|---|---|---|")
    for mode in ("mock", "emulated"):
        with _lab() as lab:
            lab.write_config(bench={"mode": mode}, mock={"ets": 1})
            for name, ready in (("er", "listening"), ("et1", "joined the ER")):
                began = time.perf_counter()
                pid = lab.start_node(name).pid
                lab.wait_for_log(name, ready)
                start_s, cpu_s = time.perf_counter() - began, cpu_seconds(pid)
                time.sleep(_IDLE_S)
                idle = 100 * (cpu_seconds(pid) - cpu_s) / _IDLE_S
                print(f"| {name[:2].upper()}, {mode} | {start_s:.2f} | {memory_mb(pid):.0f} | {idle:.1f} |", flush=True)
    with _lab() as lab:
        times = []
        for _ in range(11):
            began = time.perf_counter()
            lab.run("--help").check_returncode()
            times.append(time.perf_counter() - began)
    print(f"| `testbed --help` | {statistics.median(times):.2f} | | |")


def silence() -> None:
    print("\n| emulated, lease_s = 2 | longest of 3 times to silence, s |\n|---|---|")
    for number, victims in itertools.product(
        (signal.SIGKILL, signal.SIGSTOP), (["runner"], ["er"], ["runner", "er"], ["et1"])
    ):
        longest_s = max(_time_to_silence(number, victims) for _ in range(3))
        print(f"| {number.name} to {' and '.join(victims)} | {longest_s:.2f} |", flush=True)


def _time_to_silence(number: signal.Signals, victims: list[str]) -> float:
    with _lab() as lab:
        hold = {"protocol": "none", "hold_slots": 100_000}
        lab.write_config(bench={"mode": "emulated"}, er={"settle_s": 0.01}, mock={"ets": 2}, experiment=[hold])
        lab.start_daemons(2, emulator=True)
        lab.start_node("runner")
        with closing(Air(next(lab.folder.glob("*.air")))) as air:
            wait_until(lambda: air.power(1) > 0.5, "RF")
            time.sleep(random.uniform(0.5, 1))  # anywhere between two pings
            began = time.perf_counter()
            for name in victims:
                lab.processes[name].send_signal(number)
            wait_until(lambda: air.power(1) + air.power(2) * ("et1" not in victims) < 1e-9, "silence")
            return time.perf_counter() - began


_COMPARED = {part.__name__: part for part in (bus, trial, study, report)}
_OTHERS = (emulated, receivers, sounding, tracking, soapy, simulator, scaling, daemons, silence, watch)
_PARTS = {part.__name__: part for part in _OTHERS}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice([*_COMPARED, *_PARTS]))
@click.option("--baseline", default="", metavar="REVISION", help="Also measure this git revision, in the same run.")
def main(parts: tuple[str, ...], baseline: str) -> None:
    print(f"{os.cpu_count()} cores, pyzmq {zmq.pyzmq_version()}, libzmq {zmq.zmq_version()}")
    for name in parts or (*_COMPARED, *_PARTS):
        if name in _COMPARED:
            _COMPARED[name](baseline)
        else:
            _PARTS[name]()


if __name__ == "__main__":
    main()
