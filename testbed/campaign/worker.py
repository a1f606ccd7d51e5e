"""What a simulation's worker runs. It imports the simulator alone, so that it starts quickly."""

import gc
import os
import threading
import time

from msgspec import msgpack

from testbed.errors import explain
from testbed.signals import ignore_stop_signals
from testbed.sim.simulator import simulate_trial
from testbed.trial.records import SlotRecord, TrialResult, TrialSpec

Outcome = tuple[TrialResult | str, list[SlotRecord]]  # the result or the cause of the failure, and the readings
_SPECS = msgpack.Decoder(list[TrialSpec])


def run_task(packed_specs: bytes) -> bytes:
    """Bytes both ways, which any Executor carries cheaply."""
    outcomes: list[Outcome] = []
    for spec in _SPECS.decode(packed_specs):
        records: list[SlotRecord] = []
        try:
            outcomes.append((simulate_trial(spec, records.append), records))
        except (Exception, SystemExit) as error:
            outcomes.append((explain(error), records))
    return msgpack.encode(outcomes)


def follow_parent(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    ignore_stop_signals()  # Ctrl-C is for the runner
    gc.freeze()  # what is imported never dies, and need not be searched for cycles again and again
    threading.Thread(target=watch, daemon=True).start()
