"""What a simulation's worker runs. It imports the simulator alone, so that it starts quickly."""

import gc
import os
import socket
import threading
import time

import psutil
from msgspec import msgpack

from testbed.campaign.workers.parcel import unpack
from testbed.errors import RefusedError, explain
from testbed.results.quantities import SlotRecord, TrialResult
from testbed.signals import ignore_stop_signals
from testbed.sim.batch.trials import simulate_batch
from testbed.sim.simulator import simulate_trial
from testbed.trial.protocol_code import Code, disagreement, own_code
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import TrialSpec

Outcome = tuple[TrialResult | str, list[SlotRecord]]  # the result or the cause of the failure, and the readings
Task = list[tuple[int | None, TrialSpec]]  # each trial with a number for its point, if it is to be batched
_SPECS = msgpack.Decoder(Task)


def run_task(packed_specs: bytes, parcel: bytes, recorded: float, runners_code: dict[str, Code]) -> bytes:
    """Bytes both ways, which any Executor carries cheaply.

    `parcel` has the protocols that were given as objects, and `runners_code` the digests of the others, by name.
    """
    for protocol, code in runners_code.items():
        here = {f"the worker at {socket.gethostname()}": own_code(protocol)}
        if refusal := disagreement(protocol, code, "the runner", here):
            raise RefusedError(refusal)
    with PROTOCOLS.including(unpack(parcel)):
        return msgpack.encode(outcomes_of(_SPECS.decode(packed_specs), recorded))


def outcomes_of(specs: Task, recorded: float) -> list[Outcome]:
    """A trial whose number is above `recorded` has only its last reading."""
    places_by_point: dict[int, list[int]] = {}
    for place, (point, _) in enumerate(specs):
        if point is not None:
            places_by_point.setdefault(point, []).append(place)
    outcomes: dict[int, Outcome | None] = {}
    for places in places_by_point.values():
        alike = [specs[place][1] for place in places]
        outcomes.update(zip(places, simulate_batch(alike, recorded), strict=True))
    return [outcomes.get(place) or _alone(spec, recorded) for place, (_, spec) in enumerate(specs)]


def _alone(spec: TrialSpec, recorded: float) -> Outcome:
    records: list[SlotRecord] = []
    outcome: TrialResult | str
    try:
        outcome = simulate_trial(spec, records.append)
    except (Exception, SystemExit) as error:
        outcome = explain(error)
    return outcome, records if spec.trial <= recorded else records[-1:]


def follow_parent(parent: int) -> None:
    def watch() -> None:
        # On Windows a parent's id outlives it. Elsewhere its process does, until someone collects it.
        while os.getppid() == parent and psutil.pid_exists(parent):
            time.sleep(0.5)
        os._exit(1)

    ignore_stop_signals()  # Ctrl-C is for the runner
    gc.freeze()  # what is imported never dies, and need not be searched for cycles again and again
    threading.Thread(target=watch, daemon=True).start()
