"""The two things that can run a trial: a bench on the bus, and the simulator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from testbed.bench.session import Session
from testbed.campaign.plan import Plan
from testbed.errors import BenchError, TestbedError, explain
from testbed.trial.records import SlotRecord, TrialResult, TrialSpec

OnRecords = Callable[[list[SlotRecord]], None]

_BATCH_RECORDS = 4096


@dataclass(frozen=True)
class Executor:
    run_trial: Callable[[TrialSpec, OnRecords], TrialResult]
    recover: Callable[[], None]
    retries: int
    quantity: str
    unit: str
    devices: dict[str, Any]


@contextmanager
def on_the_bus(plan: Plan) -> Iterator[Executor]:
    config = plan.config
    roster = max((plan.roster(point) for point in config.points), key=len)
    with Session(plan.backend, f"run-campaign {config.path.name}", roster) as session:
        session.arm()
        state = session.state
        devices = {"ER": state.er, "meter": state.meter_config} | {f"ET {et}": state.ets[et] for et in roster}
        yield Executor(session.run_trial, session.recover, config.bus.retries, state.quantity, state.unit, devices)


@contextmanager
def in_one_process(plan: Plan) -> Iterator[Executor]:
    from testbed.sim.simulator import simulate_trial

    def run_trial(spec: TrialSpec, on_records: OnRecords) -> TrialResult:
        batch: list[SlotRecord] = []

        def record(slot: SlotRecord) -> None:
            batch.append(slot)
            if len(batch) == _BATCH_RECORDS:
                on_records(batch)
                batch.clear()

        try:
            result = simulate_trial(spec, record)
        except TestbedError:
            raise
        except Exception as error:  # a plug-in's bug fails its trial, as on the bus
            raise BenchError(explain(error)) from error
        on_records(batch)
        return result

    yield Executor(run_trial, lambda: None, 0, "dc" if plan.config.mock.rectenna_file else "rf", "W", {})
