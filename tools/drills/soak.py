"""Runs many slots over the bus, half in short trials and half in one hold, and watches each process's memory."""

import sys
import tempfile
import time
from pathlib import Path

import click

from tests.support.lab import Lab, memory_mb, read_csv

MAX_GROWTH_MB = 5.0
_SLOTS_IN_TRIAL = 40


def run_soak(lab: Lab, slots: int) -> dict[str, tuple[float, float]]:
    """Each process's memory once warm, and its most from then until the last slot."""
    trials = slots // 2 // _SLOTS_IN_TRIAL
    long_hold = {"name": "long", "trials": 1, "hold_slots": slots - (trials + 1) * _SLOTS_IN_TRIAL, "maintain": "track"}
    lab.write_config(
        mock={"ets": 5, "noise_db": 0.05, "drift_deg_per_slot": 0.3}, experiment=[{"trials": trials}, long_hold]
    )
    lab.start_daemons(5)
    runner = lab.start_node("runner")
    samples: list[dict[str, float]] = []
    deadline = time.monotonic() + 120 + slots / 200
    while runner.poll() is None and time.monotonic() < deadline:
        sample = {name: memory_mb(process.pid) for name, process in lab.processes.items()}
        if trials // 5 <= lab.completed() <= trials:  # after that the runner loads matplotlib
            samples.append(sample)
        time.sleep(0.2)
    if runner.poll() != 0:
        raise RuntimeError(lab.log("runner"))
    used = sum(int(row["slots"]) + int(row["hold_slots"]) for row in read_csv(lab.out / "trials.csv"))
    print(f"{used:,} slots; report.html has {(lab.out / 'report.html').stat().st_size / 1e6:.2f} MB")
    return {name: (samples[0][name], max(sample[name] for sample in samples)) for name in lab.processes}


@click.command(help=__doc__)
@click.option("--slots", default=1_000_000, show_default=True)
def main(slots: int) -> None:
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder)) as lab:
        memory = run_soak(lab, slots)
    for name, (warm, most) in memory.items():
        print(f"{name:7} {warm:6.1f} MB once warm, {most:6.1f} MB at most")
    sys.exit(any(most - warm > MAX_GROWTH_MB for warm, most in memory.values()))


if __name__ == "__main__":
    main()
