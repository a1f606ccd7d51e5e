"""Commands that look at a bench."""

import contextlib
from functools import partial

import click

from testbed.bench.connection import how_to_start, listen
from testbed.bench.doctor import examine
from testbed.bus.messages import CampaignState, SharedConfig
from testbed.cli.display import duration, print_table, say_mode
from testbed.cli.options import STATUS_WAIT_S, say, with_config
from testbed.config import Config, load_config
from testbed.errors import TestbedError
from testbed.modes import backend_for
from testbed.protocols.receivers import HUB
from testbed.report.tables.summary import mode_label


@click.command()
@with_config(load=partial(load_config, lenient=True))
def status(config: Config) -> None:
    """Also each daemon's host, version and device, and the last failure. It fails if a daemon is not ready."""
    with contextlib.closing(listen(config, "status")) as connection:
        state = connection.status(STATUS_WAIT_S)
    say(f"ER at {config.bus.address}, {mode_label(state.shared.mode)}, {state.shared.frequency_hz / 1e6:g} MHz")
    rows = []
    for er in sorted(config.ers.keys() | state.ers.keys()):
        name = "ER" if er == HUB else f"ER {er}"
        if found := state.ers.get(er):
            rows.append((name, state.er_condition(er), found.node.host, found.node.version, found.node.device))
        else:
            rows.append((name, "missing", "", "", how_to_start(config, "ER", er)))
    for et in sorted(config.ets.keys() | state.ets.keys()):
        if node := state.ets.get(et):
            rows.append((f"ET {et}", state.condition(et), node.host, node.version, node.device))
        else:
            rows.append((f"ET {et}", "missing", "", "", how_to_start(config, "ET", et)))
    print_table(["node", "state", "host", "version", "device"], rows, left_columns=5)
    say(f"Held by {state.holder}." if state.holder else "The bench is free.")
    if state.campaign:
        _say_progress(state.campaign, state.campaign_runs)
    if disagreement := state.shared.disagreement(SharedConfig.of(config), "this machine"):
        raise TestbedError(disagreement)
    if wired_otherwise := state.wired_otherwise(config):
        raise TestbedError("; ".join(wired_otherwise.values()))
    if unready := [node for node, condition, *_ in rows if condition not in ("ready", "armed", "silent")]:
        raise TestbedError(f"not ready: {', '.join(unready)}")


def _say_progress(campaign: CampaignState, runs: bool) -> None:
    if runs:
        how = "running" + (f", ETA {duration(campaign.eta_s)}" if campaign.eta_s is not None else "")
    else:
        how = "finished" if campaign.trials_done == campaign.trials_planned else "not running"
    say(f"Campaign {campaign.folder}: {campaign.trials_done}/{campaign.trials_planned} trials, {how}.")
    say(f"Last failure: {campaign.last_failure}" if campaign.last_failure else "No attempt has failed.")


@click.command()
@with_config()
def doctor(config: Config) -> None:
    """Checks libraries, bus, radios and meter. Transmits at the configured gains while it measures."""

    say_mode(config)
    failures = 0
    width = 13 if len(config.ers) == 1 else 18  # of a topic, which then begins with its ER
    for line in examine(backend_for(config)):
        colour = {"ok": "green", "warn": "yellow", "FAIL": "red"}[line.verdict]
        click.secho(f"{line.verdict:5}", fg=colour, nl=False)
        say(f"{line.topic:{width}} {line.text}")
        if line.remedy:
            say(f"{'':{width + 6}}{line.remedy}")
        failures += line.verdict == "FAIL"
    if failures:
        raise TestbedError(f"{failures} check{'s' * (failures > 1)} failed")
    say("Training can work on this bench.")
