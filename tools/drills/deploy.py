"""Deploys to three bare test hosts under systemd, runs a campaign, upgrades, and deploys again with no change.

Needs root, iproute2, systemd-container, mmdebstrap, apt-utils and openssh-client. Exits with 77 where this machine
allows no namespaces or containers.
"""

import re
import signal
import sys
import tempfile
import time
from pathlib import Path

import click

from tests.support.lab import read_csv, wait_until
from tools.drills.bare_fleet import CannotRunHereError, Fleet, bare_fleet
from tools.drills.namespaces import CANNOT_RUN_HERE

_UNITS = {"er": "testbed-er", "et1": "testbed-et@1", "et2": "testbed-et@2"}
_MOST_ET_MB = 144
_TABLE = "raw,rf_dbm\n-90,-90\n-40,-40\n10,10\n"  # the emulated meter already reads in dBm


def _require(is_so: object, claim: str, evidence: object = "") -> None:
    if not is_so:
        raise click.ClickException(f"it is not so that {claim}\n{evidence}")
    print(f"ok   {claim}", flush=True)


def _succeed(fleet: Fleet, *command: object) -> str:
    began = time.monotonic()
    status, output = fleet.laptop.run(*command)
    _require(status == 0, f"`{' '.join(map(str, command))}` succeeds ({time.monotonic() - began:.0f} s)", output)
    return output


def _deploy(fleet: Fleet) -> list[int]:
    """How many tasks changed something on each host."""
    return [int(count) for count in re.findall(r" changed=(\d+)", _succeed(fleet, "tools/deploy", "lab.toml"))]


def _pids(fleet: Fleet) -> list[str]:
    return [
        fleet.hosts[host].run("systemctl", "show", "--property=MainPID", "--value", unit)
        for host, unit in _UNITS.items()
    ]


def _version_everywhere(fleet: Fleet) -> str:
    version = fleet.laptop.run("testbed", "--version")[1].split()[-1]
    status = fleet.laptop.run("testbed", "status", "lab.toml")[1]
    _require(status.count(version) == len(_UNITS), f"every node runs {version}", status)
    return version


def _install(fleet: Fleet) -> None:
    _succeed(fleet, "tools/setup", "deploy")
    _succeed(fleet, "pip", "install", "--editable", "docs/example")
    (fleet.laptop.clone / "meter.csv").write_text(_TABLE)
    fleet.sections["er"]["calibration_file"] = "meter.csv"
    fleet.write_config(experiment=[{"protocol": ["fringe", "hill-climb", "sounding"], "trials": 2}])
    _require(all(_deploy(fleet)), "every host has changed")
    _require(fleet.bench.is_silent(), "the radios are silent")
    for name, host in fleet.hosts.items():
        secrets = [path.stem.replace("-", "") for path in host.root.glob("etc/testbed/keys/*.secret")]
        _require(secrets == [name], f"{name} has no secret key but its own", secrets)
        tables = list(host.root.glob("etc/testbed/**/meter.csv"))
        _require(len(tables) == (name == "er"), f"{name} has no table but its own", tables)
    size_mb = int(fleet.hosts["et1"].run("du", "--summarize", "--block-size=1000000", "/opt/testbed").split()[0])
    _require(size_mb < _MOST_ET_MB, f"an ET's install is under {_MOST_ET_MB} MB: {size_mb}")


def _run_a_campaign(fleet: Fleet) -> None:
    _succeed(fleet, "testbed", "run-campaign", "lab.toml", "--out", "results/first")
    trials = read_csv(fleet.laptop.clone / "results/first/trials.csv")
    truths = [fleet.bench.truths[float(trial["raw"])].efficiency for trial in trials]
    _require(len(truths) == 6 and min(truths) > 0.9, f"six trials trained, the worst to {min(truths):.3f}", trials)


def _refuse_during_a_campaign(fleet: Fleet) -> None:
    fleet.write_config("long.toml", experiment=[{"protocol": "fringe", "hold_slots": 10**6, "trials": 1}])
    runner = fleet.laptop.start("testbed", "run-campaign", "long.toml")
    wait_until(lambda: not fleet.bench.is_silent(), "the campaign to transmit")
    before = _pids(fleet)
    for options in ((), ("--force",)):
        status, output = fleet.laptop.run("tools/deploy", "lab.toml", *options)
        _require(
            status and "held by run-campaign" in output, f"a campaign stops {' '.join(['deploy', *options])}", output
        )
    bus = fleet.sections["bus"]
    fleet.write_config("moved.toml", bus=bus | {"address": bus["address"].replace(":5555", ":5556")})
    et_host = fleet.sections["et"][0]["host"].removeprefix("pi@")
    status, output = fleet.laptop.run("tools/deploy", "--limit", et_host, "moved.toml")
    _require(status and "cannot be asked" in output, "so does a hub that is left out, and at another address", output)
    _require(runner.poll() is None and _pids(fleet) == before, "the campaign and its daemons go on")
    fleet.hosts["et1"].run("systemctl", "kill", "--signal=KILL", _UNITS["et1"])  # its guard too
    wait_until(lambda: _pids(fleet)[1] not in (before[1], "0\n"), "systemd to start ET 1 again")
    journal = fleet.hosts["et1"].run("journalctl", "--unit", _UNITS["et1"])
    _require("ET 1: silent (written to the radio directly)" in journal, "systemd silences a killed ET's radio", journal)
    runner.send_signal(signal.SIGINT)
    runner.communicate(timeout=60)


def _unplug_the_meter(fleet: Fleet) -> None:
    """The hub then fails again and again, which must not stop the next deployment."""
    fleet.write_config("unplugged.toml", er=fleet.sections["er"] | {"resource": "TCPIP::127.0.0.1::9::SOCKET"})
    hub_host = fleet.sections["er"]["host"].removeprefix("pi@")
    status, output = fleet.laptop.run("tools/deploy", "unplugged.toml", "--limit", hub_host, "--wait", 10)
    _require(
        status and "SCPI meter TCPIP::127.0.0.1::9" in output, "a missing meter fails a deployment, by name", output
    )


def _upgrade(fleet: Fleet, old: str) -> None:
    (fleet.hosts["et2"].root / "etc/testbed/keys/operator.secret").write_text("left here by hand\n")
    _require(all(_deploy(fleet)), "every host has changed")
    _require(_version_everywhere(fleet) > old, "the version has risen")
    _require(not list(fleet.hosts["et2"].root.glob("etc/testbed/keys/operator.*")), "a key that is not its own is gone")
    fleet.write_config(experiment=[{"protocol": ["fringe", "hill-climb", "sounding"], "trials": 3}])
    output = _succeed(fleet, "testbed", "run-campaign", "lab.toml", "--out", "results/first", "--resume")
    _require(old in output, "the campaign goes on, and says that it began with another version", output)


def _change_nothing(fleet: Fleet) -> None:
    before = _pids(fleet)
    changes = _deploy(fleet)
    _require(changes == [0] * len(_UNITS), "nothing has changed", changes)
    _require(_pids(fleet) == before, "no daemon has restarted")


def _gather_logs(fleet: Fleet) -> None:
    fleet.hosts["et1"].shut_down()
    fleet.hosts["et1"].boot()
    _succeed(fleet, "tools/gather-logs", "lab.toml", "--out", "logs")
    for name, words in (
        ("er", "holds the bench"),
        ("et-1", "ET 1 in hardware mode"),
        ("et-1", "status=9/KILL"),  # from before its host's restart
        ("et-2", "ET 2 in hardware mode"),
    ):
        _require(words in (fleet.laptop.clone / f"logs/{name}.log").read_text(), f"{name}.log has {words!r}")


def _drop_a_node(fleet: Fleet) -> None:
    fleet.write_config(et=fleet.sections["et"][:1])
    output = _succeed(fleet, "tools/deploy", "lab.toml")
    _require("disable --now testbed-et@2.service" in output, "it says how to remove a dropped node's daemon", output)
    key = (fleet.laptop.clone / "keys/et-2.public").read_text()[:8]
    rejection = f"rejected a key: the public key {key}"
    hub = fleet.hosts["er"]
    is_rejected = wait_until(lambda: rejection in hub.run("journalctl", "--unit", _UNITS["er"]), rejection)
    _require(is_rejected, "the hub rejects the key of that daemon, which still runs")


@click.command(help=__doc__)
def main() -> None:
    try:
        with tempfile.TemporaryDirectory() as folder, bare_fleet(Path(folder)) as fleet:
            _install(fleet)
            first_version = _version_everywhere(fleet)
            _run_a_campaign(fleet)
            fleet.laptop.commit()
            _refuse_during_a_campaign(fleet)
            _unplug_the_meter(fleet)
            _upgrade(fleet, first_version)
            _change_nothing(fleet)
            _gather_logs(fleet)
            _drop_a_node(fleet)
    except CannotRunHereError as error:
        print(f"SKIPPED: {error}")
        sys.exit(CANNOT_RUN_HERE)


if __name__ == "__main__":
    main()
