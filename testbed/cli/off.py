"""The command that silences a bench. It loads little, and needs little of the config."""

from pathlib import Path

import click

from testbed.bench.off import silence_bench, silence_local
from testbed.cli.options import say, with_config
from testbed.config.salvage import Salvage, salvage_config
from testbed.errors import InputError, TestbedError
from testbed.signals import ignore_stop_signals


def _load(path: Path | None, mode: str | None) -> Salvage:
    ignore_stop_signals()
    return salvage_config(path, mode)


@click.command()
@with_config(load=_load)
@click.option("--local", is_flag=True, help="Write to the radios directly, with no bus: for systemd's ExecStopPost.")
@click.option("--id", "ids", type=int, multiple=True, help="With --local: only this ET's radio.")
def off(salvage: Salvage, local: bool, ids: tuple[int, ...]) -> None:
    if ids and not local:
        raise InputError("--id goes with --local; over the bus, `off` always silences every radio")
    result = silence_local(salvage, ids) if local else silence_bench(salvage)
    if result.bus_trouble:
        say(f"Not through the bus: {result.bus_trouble}")
    for et, outcome in sorted(result.outcomes.items()):
        say(f"ET {et}: {'silent' if outcome.silent else 'NOT CONFIRMED'} ({outcome.how})")
    if not all(outcome.silent for outcome in result.outcomes.values()):
        advice = "run `testbed off --local --id N` on its node, or cut its power"
        result.dangers.append(f"not every radio is confirmed silent; {advice}")
    if result.dangers:
        raise TestbedError("\n".join(result.dangers))
