"""Silencing a bench now."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass

from testbed.backend import Backend
from testbed.bench.connection import Connection, er_is_listening
from testbed.errors import TestbedError, explain


@dataclass(frozen=True)
class Outcome:
    silent: bool
    how: str


def silence_bench(backend: Backend) -> tuple[dict[int, Outcome], str | None]:
    """Through the ER, then directly for each radio whose daemon did not confirm. Also says why the ER did not help."""
    config = backend.config
    outcomes: dict[int, Outcome] = {}
    trouble = f"no ER answers at {config.bus.address}"
    if er_is_listening(config):
        try:
            with closing(Connection(config, "off")) as connection:
                confirmed = connection.off(wait_s=config.bus.lease_s + 2).ets
            outcomes = {et: Outcome(True, "its daemon confirms") for et, node in confirmed.items() if not node.problem}
            trouble = ""
        except TestbedError as error:  # also for want of the operator's key
            if backend.simulated:  # its daemons may be running still, and only the ER can stop them
                raise
            trouble = str(error)
    outcomes |= silence_directly(backend, config.ets.keys() - outcomes.keys())
    return dict(sorted(outcomes.items())), trouble or None


def silence_directly(backend: Backend, ids: Iterable[int]) -> dict[int, Outcome]:
    """With no bus, and all at once, so that one dead radio does not delay the others."""

    def force_off(et: int) -> Outcome:
        try:
            return Outcome(True, backend.force_off(et))
        except Exception as error:  # whatever one radio does, the others must still be silenced
            return Outcome(False, explain(error))

    with ThreadPoolExecutor(max_workers=32) as pool:
        return dict(zip(sorted(ids), pool.map(force_off, sorted(ids)), strict=True))
