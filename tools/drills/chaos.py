"""Kills, stalls and restarts the runner and the daemons at random, then checks that every trial is there once."""

import random
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import click

from tests.support.lab import Lab, read_csv, wait_until

_NODES = ("runner", "er", "er2", "et1", "et2", "et3")
_FIRST_FAULTS = (("er2", "kill"), ("er2", "stall"))  # so that a short run has them too
_LEASE_S = 0.5
_TRIALS_PER_FAULT = 12


def run_chaos(lab: Lab, faults: int, seed: int) -> list[str]:
    """What went wrong; nothing if the campaign came through."""
    draw = random.Random(seed)
    trials = faults * _TRIALS_PER_FAULT // 3
    lab.write_config(
        bus={"lease_s": _LEASE_S, "retries": 50},
        er={"settle_s": 0.002},
        mock={"ets": 3, "ers": 2, "noise_db": 0.1, "drift_deg_per_slot": 0.5},
        experiment=[
            {"protocol": ["sequential", "fringe"], "hold_slots": 20, "maintain": "track", "trials": trials},
            {"protocol": "sounding", "hold_slots": 20, "trials": trials},
        ],
    )
    done: Counter[str] = Counter()
    completed = 0
    for number in range(faults):
        _revive(lab)
        is_set = number < len(_FIRST_FAULTS)
        if is_set or draw.random() < 0.6:  # the other faults land in the recovery from the last one
            wait_until(lambda before=completed: _revive(lab) or lab.completed() > before, "the campaign to go on")
        time.sleep(draw.uniform(0, 0.2))
        name, fault = draw.choice(_NODES), draw.choice(("kill", "stall", "restart"))
        if is_set:
            name, fault = _FIRST_FAULTS[number]
        process = lab.processes[name]
        if lab.processes["runner"].poll() == 0:
            return [f"the campaign ended after only {done.total()} faults"]
        if fault == "stall":
            process.send_signal(signal.SIGSTOP)
            time.sleep(draw.uniform(0.2, 3) * _LEASE_S)
            process.send_signal(signal.SIGCONT)
        else:
            process.send_signal(signal.SIGKILL if fault == "kill" else signal.SIGTERM)
            process.wait(30)
        done[fault] += 1
        if (now := lab.completed()) < completed and lab.processes["runner"].poll() is not None:
            return [f"{completed - now} completed trials were lost"]
        completed = max(now, completed)
    wait_until(lambda: _revive(lab), "the campaign to finish", limit_s=60 + 3 * faults)
    statuses = Counter(row["status"] == "ok" for row in read_csv(lab.out / "trials.csv"))
    print(f"{dict(done)}: {statuses[True]} trials complete, {statuses[False]} failed attempts recorded")
    crashed = [f"{name} printed a traceback" for name in _NODES if "Traceback" in lab.log(name)]
    return lab.differences_from_simulation() + crashed


def _revive(lab: Lab) -> bool:
    """Starts whatever is not running, as systemd would. True once the campaign is finished."""
    for name in (*_NODES[1:], "runner"):
        process = lab.processes.get(name)
        if name == "runner" and process and process.poll() == 0:
            return True
        if process is None or process.poll() is not None:
            starts = lab.log("er").count("listening") if process and name == "er" else 0
            lab.start_node(name)
            if name == "er":  # else a runner that finds no ER would start its own
                lab.wait_for_log("er", "listening", starts + 1)
    return False


@click.command(help=__doc__)
@click.option("--faults", default=200, show_default=True)
@click.option("--seed", default=1, show_default=True)
def main(faults: int, seed: int) -> None:
    folder = Path(tempfile.mkdtemp(prefix="chaos-"))
    print(f"Logs and results: {folder}")
    with Lab(folder) as lab:
        problems = run_chaos(lab, faults, seed)
    print("\n".join(problems) or "Every trial is there once, with the phases of a run without faults.")
    sys.exit(bool(problems))


if __name__ == "__main__":
    main()
