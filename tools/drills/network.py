"""Runs a campaign with the ER, the runner and each ET in its own network namespace, under CURVE,
through 5% packet loss and a partition, and checks that its phases are those of a run without faults.

Needs root, iproute2 and nftables. Exits with 77 where namespaces cannot be made.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import click

from tests.support.lab import Lab, read_csv, wait_until
from tools.drills.namespaces import CANNOT_RUN_HERE, SUBNET, inside, network, run

_HOSTS = ("er", "runner", "et1", "et2", "et3")
_LEASE_S = 2.0
_PARTITION_S = 3 * _LEASE_S
_LOSS = "numgen random mod 100 < 5 counter drop"


def _filter(host: str, rule: str) -> None:
    """Applies one rule to every packet that this host receives."""
    chain = f"chain input {{ type filter hook input priority 0; {rule}; }}"
    run(*inside(host), "nft", "-f", "-", script=f"flush ruleset\ntable inet faults {{ {chain}\n}}\n")


def _drill(lab: Lab, trials: int) -> list[str]:
    lab.write_config(
        bus={"address": f"tcp://{SUBNET}.1:5555", "keys": "keys", "lease_s": _LEASE_S, "rejoin_s": 60, "retries": 20},
        mock={"ets": 3, "noise_db": 0.1, "unknown_lo_phase": True},
        experiment=[{"protocol": ["sequential", "fringe"], "windows": 3, "trials": trials // 2}],
    )
    lab.run("keys").check_returncode()
    for host in _HOSTS:
        _filter(host, _LOSS)
    lab.start_node("er", inside("er"))
    lab.wait_for_log("er", "listening")
    for host in _HOSTS[2:]:
        lab.start_node(host, inside(host))
        lab.wait_for_log(host, "joined the ER")
    runner = lab.start_node("runner", inside("runner"))

    for cut_off, share in (("et2", 4), ("er", 2)):
        wait_until(lambda s=share: lab.completed() >= trials // s or runner.poll() is not None, "progress", 10 * trials)
        print(f"Cutting {cut_off} off for {_PARTITION_S:g} s, after {lab.completed()} trials", flush=True)
        _filter(cut_off, "drop")
        time.sleep(_PARTITION_S)
        _filter(cut_off, _LOSS)
    if runner.wait(120 + 10 * trials):
        return [lab.log("runner")]

    dropped = sum(int(run(*inside(host), "nft", "list", "ruleset").split("packets")[1].split()[0]) for host in _HOSTS)
    failed = [row["status"] for row in read_csv(lab.out / "trials.csv") if row["status"] != "ok"]
    print(f"{lab.completed()} trials complete; at least {dropped} packets dropped; {len(failed)} attempts failed")
    felt = dropped and failed and "RF off" in lab.log("et2")
    return lab.differences_from_simulation() + ([] if felt else ["the faults had no effect, so this proves nothing"])


@click.command(help=__doc__)
@click.option("--trials", default=100, show_default=True)
def main(trials: int) -> None:
    if not shutil.which("nft"):
        raise click.ClickException("nft is missing; run: tools/apt-install iproute2 nftables")
    with ExitStack() as stack:
        try:
            stack.enter_context(network(_HOSTS))
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"SKIPPED: cannot make network namespaces: {getattr(error, 'stderr', error)}")
            sys.exit(CANNOT_RUN_HERE)
        lab = stack.enter_context(Lab(Path(stack.enter_context(tempfile.TemporaryDirectory()))))
        problems = _drill(lab, trials)
    print("\n".join(problems) or "The phases are those of a run without faults.")
    sys.exit(bool(problems))


if __name__ == "__main__":
    main()
