"""What a simulation's worker runs. It imports the simulator alone, so that it starts quickly."""

import gc
import os
import threading
import time

from msgspec import msgpack

from testbed.campaign.parcel import unpack
from testbed.errors import explain
from testbed.signals import ignore_stop_signals
from testbed.sim.simulator import simulate_trial
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import SlotRecord, TrialResult, TrialSpec

Outcome = tuple[TrialResult | str, list[SlotRecord]]  # the result or the cause of the failure, and the readings
_SPECS = msgpack.Decoder(list[TrialSpec])


def run_task(packed_specs: bytes, parcel: bytes) -> bytes:
    """Bytes both ways, which any Executor carries cheaply. `parcel` has the protocols that were given as objects."""
    with PROTOCOLS.including(unpack(parcel)):
        return msgpack.encode([_outcome(spec) for spec in _SPECS.decode(packed_specs)])


def _outcome(spec: TrialSpec) -> Outcome:
    records: list[SlotRecord] = []
    try:
        return simulate_trial(spec, records.append), records
    except (Exception, SystemExit) as error:
        return explain(error), records


def follow_parent(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    ignore_stop_signals()  # Ctrl-C is for the runner
    gc.freeze()  # what is imported never dies, and need not be searched for cycles again and again
    threading.Thread(target=watch, daemon=True).start()
