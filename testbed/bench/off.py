"""Silencing a bench now."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass

from testbed.bench.connection import Connection, er_is_listening
from testbed.config import Config
from testbed.errors import TestbedError, explain
from testbed.nodes.output import emulated_radio, hardware_radio
from testbed.sim.air import Air, air_path


@dataclass(frozen=True)
class Outcome:
    silent: bool
    how: str


def silence_bench(config: Config) -> tuple[dict[int, Outcome], str | None]:
    """Through the ER, then directly for each radio whose daemon did not confirm. Also says why the ER did not help."""
    outcomes: dict[int, Outcome] = {}
    trouble = f"no ER answers at {config.bus.address}"
    if er_is_listening(config):
        try:
            with closing(Connection(config, "off")) as connection:
                confirmed = connection.off(wait_s=config.bus.lease_s + 2).ets
            outcomes = {et: Outcome(True, "its daemon confirms") for et, node in confirmed.items() if not node.problem}
            trouble = ""
        except TestbedError as error:  # also for want of the operator's key
            if config.simulated:  # its daemons may be running still, and only the ER can stop them
                raise
            trouble = str(error)
    outcomes |= silence_directly(config, config.ets.keys() - outcomes.keys())
    return dict(sorted(outcomes.items())), trouble or None


def silence_directly(config: Config, ids: Iterable[int]) -> dict[int, Outcome]:
    """With no bus, and all at once, so that one dead radio does not delay the others."""
    ordered = sorted(ids)
    with ThreadPoolExecutor(max_workers=32) as pool:
        return dict(zip(ordered, pool.map(lambda et: _force_off(config, et), ordered), strict=True))


def _force_off(config: Config, et: int) -> Outcome:
    try:
        if not config.simulated:
            hardware_radio(config, et).force_off()
            return Outcome(True, "written to the radio directly")
        path = air_path(config.address.to_connect)
        if config.bench.mode == "emulated" and path.exists():
            with closing(Air(path)) as air:
                if air.has_emulator():
                    emulated_radio(config, et, air).force_off()
                    return Outcome(True, "written to the emulated radio directly")
    except Exception as error:  # whatever one radio does, the others must still be silenced
        return Outcome(False, explain(error))
    return Outcome(True, f"{config.bench.mode} mode has no real radio")
