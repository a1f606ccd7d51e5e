"""The two things that can run a trial: a bench on the bus, and the simulator."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from testbed.bench.session import Session
from testbed.campaign.plan import Plan
from testbed.campaign.scale import Scale
from testbed.errors import BenchError, TestbedError, explain
from testbed.trial.records import SlotRecord, TrialResult, TrialSpec

OnRecords = Callable[[list[SlotRecord]], None]

_BATCH_S = 0.05


@dataclass(frozen=True)
class Executor:
    """`recover` takes the moment before which there is to be no further attempt."""

    run_trial: Callable[[TrialSpec, OnRecords], TrialResult]
    recover: Callable[[float], None]
    retries: int
    scale: Callable[[], Scale]
    devices: dict[str, Any]


@contextmanager
def on_the_bus(plan: Plan) -> Iterator[Executor]:
    config = plan.config
    roster = max((plan.roster(point) for point in config.points), key=len)
    with Session(plan.backend, f"run-campaign {config.path.name}", roster) as session:
        session.arm()
        state = session.state
        devices = {"ER": state.er, "meter": state.meter_config} | {f"ET {et}": state.ets[et] for et in roster}

        def scale() -> Scale:
            return Scale(session.state.quantity, session.state.unit, session.state.scale)

        yield Executor(session.run_trial, session.recover, config.bus.retries, scale, devices)


@contextmanager
def in_one_process(plan: Plan) -> Iterator[Executor]:
    from testbed.sim.simulator import simulate_trial

    def run_trial(spec: TrialSpec, on_records: OnRecords) -> TrialResult:
        batch: list[SlotRecord] = []
        send_at = time.monotonic() + _BATCH_S

        def record(slot: SlotRecord) -> None:
            nonlocal send_at
            batch.append(slot)
            if time.monotonic() > send_at:
                on_records(batch)
                batch.clear()
                send_at = time.monotonic() + _BATCH_S

        try:
            result = simulate_trial(spec, record)
        except TestbedError:
            raise
        except (Exception, SystemExit) as error:  # a plug-in's bug fails its trial, as on the bus
            on_records(batch)
            raise BenchError(explain(error)) from error
        on_records(batch)
        return result

    scale = Scale("dc" if plan.config.mock.rectenna_file else "rf", "W", {})
    yield Executor(run_trial, lambda _: None, 0, lambda: scale, {})
