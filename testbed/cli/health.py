"""Commands that look at a bench, and the one that silences it."""

import contextlib
from pathlib import Path

import click

from testbed.cli.options import (
    STATUS_WAIT_S,
    config_option,
    mode_option,
    say,
    say_mode,
    start,
)
from testbed.errors import InputError, TestbedError


@click.command()
@config_option
@mode_option
@click.option("--local", is_flag=True, help="Write to the radios directly, with no bus: for systemd's ExecStopPost.")
@click.option("--id", "ids", type=int, multiple=True, help="With --local: only this ET's radio.")
def off(config_path: Path | None, mode: str | None, local: bool, ids: tuple[int, ...]) -> None:
    """Silence every radio now, and stop whoever holds the bench."""
    config = start(config_path, mode, lenient=True)  # a half-edited experiment must not keep RF on
    from testbed.bench.off import silence_bench, silence_directly
    from testbed.signals import ignore_stop_signals

    if ids and not local:
        raise InputError("--id goes with --local; over the bus, `off` always silences every radio")
    config.require_ets(ids)
    ignore_stop_signals()
    outcomes, trouble = (silence_directly(config, ids or config.ets), None) if local else silence_bench(config)
    if trouble:
        say(f"Not through the bus: {trouble}")
    for et, outcome in outcomes.items():
        say(f"ET {et}: {'silent' if outcome.silent else 'NOT CONFIRMED'} ({outcome.how})")
    if not all(outcome.silent for outcome in outcomes.values()):
        raise TestbedError(
            "not every radio is confirmed silent; run `testbed off --local` on its node, or cut its power"
        )


@click.command()
@config_option
@mode_option
def status(config_path: Path | None, mode: str | None) -> None:
    """Show which daemons are up, and who holds the bench."""
    config = start(config_path, mode)
    from testbed.bench.connection import Connection, daemon_command
    from testbed.bus.messages import Terms
    from testbed.cli.display import print_table
    from testbed.report.summary import mode_label

    with contextlib.closing(Connection(config, "status")) as connection:
        state = connection.status(STATUS_WAIT_S)
    say(f"ER at {config.bus.address}, {mode_label(state.terms.mode)}, {state.terms.frequency_hz / 1e6:g} MHz")
    rows = [("ER", state.er.problem or "ready", state.er.host, state.er.device)]
    for et in sorted(config.ets.keys() | state.ets.keys()):
        if node := state.ets.get(et):
            rows.append(
                (f"ET {et}", node.problem or ("armed" if et in state.armed else "silent"), node.host, node.device)
            )
        else:
            rows.append((f"ET {et}", "missing", "", f"start it with: {daemon_command(config, 'et', '--id', et)}"))
    print_table(["node", "state", "host", "device"], rows, left_columns=4)
    say(f"Held by {state.holder}." if state.holder else "The bench is free.")
    if disagreement := state.terms.disagreement(Terms.of(config), "this machine"):
        raise TestbedError(disagreement)
    if unready := [node for node, condition, *_ in rows if condition not in ("ready", "armed", "silent")]:
        raise TestbedError(f"not ready: {', '.join(unready)}")


@click.command()
@config_option
@mode_option
def doctor(config_path: Path | None, mode: str | None) -> None:
    """Find out whether training can work, and if not, why.

    Checks libraries, bus, radios and meter. Transmits at the configured gains for a few seconds.
    """
    config = start(config_path, mode)
    from testbed.bench.doctor import examine

    say_mode(config)
    failures = 0
    for finding in examine(config):
        colour = {"ok": "green", "warn": "yellow", "FAIL": "red"}[finding.verdict]
        click.secho(f"{finding.verdict:5}", fg=colour, nl=False)
        say(f"{finding.topic:13} {finding.text}" + (f"\n{'':19}{finding.fix}" if finding.fix else ""))
        failures += finding.verdict == "FAIL"
    if failures:
        raise TestbedError(f"{failures} check{'s' * (failures > 1)} failed")
    say("Training can work on this bench.")


COMMANDS = [off, status, doctor]
