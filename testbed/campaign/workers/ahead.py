"""Simulates trials ahead of the runner on an Executor, and hands them over in the plan's order."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent import futures
from contextlib import contextmanager, suppress

from msgspec import msgpack

from testbed.campaign.plan import Plan
from testbed.campaign.workers.costs import SLOTS_IN_TASK, Cost
from testbed.campaign.workers.waiting import Waiter
from testbed.campaign.workers.worker import Outcome, Task, outcomes_of, run_task
from testbed.config.schema import Point
from testbed.errors import BenchError, TestbedError, explain
from testbed.results.quantities import SlotRecord, TrialResult
from testbed.sim.simulator import simulate_trial
from testbed.trial.protocol_code import own_code
from testbed.trial.protocols import PROTOCOLS

OnRecords = Callable[[list[SlotRecord]], None]

_LONGEST_SENT = 100_000  # slots
_BATCH_S = 0.05
_OUTCOMES = msgpack.Decoder(list[Outcome])


def run_here(plan: Plan, point: Point, trial: int, on_records: OnRecords) -> TrialResult:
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
        with PROTOCOLS.including(plan.config.protocols):
            result = simulate_trial(plan.spec(point, trial), record)
    except (Exception, SystemExit) as error:  # a plug-in's bug fails its trial, as on the bus
        if isinstance(error, TestbedError) and not isinstance(error, BenchError):
            raise
        on_records(batch)
        raise BenchError(explain(error)) from error
    on_records(batch)
    return result


class Ahead:
    """Keeps at most `window` tasks in flight, so that memory stays flat. With no executor, each is done when due."""

    def __init__(
        self,
        plan: Plan,
        pending: Iterable[tuple[Point, int]],
        costs: Mapping[int, Cost],
        executor: futures.Executor | None = None,
        window: int = 1,
        parcel: bytes = b"",
        is_users_executor: bool = False,
    ) -> None:
        self._plan = plan
        self._costs = costs  # by the id of the point
        self._executor = executor
        self._window = window
        self._parcel = parcel
        self._code = {name: own_code(name) for name in plan.config.protocol_names if name not in plan.config.protocols}
        self._waiter = Waiter(is_users_executor)
        self._tasks = self._gathered(pending)
        self._flying: deque[futures.Future[bytes] | Task] = deque()
        self._ready: deque[Outcome] = deque()
        self._submit()

    def run_trial(self, point: Point, trial: int, on_records: OnRecords) -> TrialResult:
        """Must be called for the same trials as `pending` gives, in that order."""
        if not self._ready:
            self._submit()
            self._ready.extend(self._outcomes(self._flying[0]))
            self._flying.popleft()  # only now, so that `cancel` reaches a task that was awaited in vain
        if not self._ready:
            return run_here(self._plan, point, trial, on_records)
        outcome, records = self._ready.popleft()
        on_records(records)
        if isinstance(outcome, str):
            raise BenchError(outcome)
        return outcome

    def cancel(self) -> None:
        for task in self._flying:
            if not isinstance(task, list):
                with suppress(Exception):  # the executor may be what failed
                    task.cancel()

    def _outcomes(self, task: "futures.Future[bytes] | Task") -> list[Outcome]:
        if isinstance(task, list):
            return outcomes_of(task, self._plan.recorded)
        with _workers_failing():
            return _OUTCOMES.decode(self._waiter.result(task))

    def _submit(self) -> None:
        while len(self._flying) < self._window and (task := next(self._tasks, None)) is not None:
            if task and self._executor:
                with _workers_failing():
                    specs = msgpack.encode(task)
                    future = self._executor.submit(run_task, specs, self._parcel, self._plan.recorded, self._code)
                self._flying.append(future)
            else:
                self._flying.append(task)

    def _gathered(self, pending: Iterable[tuple[Point, int]]) -> Iterator[Task]:
        """An empty task stands for one trial that runs here, so that its readings reach the disk as they come."""
        task: Task = []
        work = 0.0
        for point, trial in pending:
            cost = self._costs[id(point)]
            runs_here = cost.slots > _LONGEST_SENT or not (self._executor or cost.is_batched)
            if task and (work >= SLOTS_IN_TASK or runs_here):
                yield task
                task = []
                work = 0.0
            if runs_here:
                yield []
            else:
                task.append((id(point) if cost.is_batched else None, self._plan.spec(point, trial)))
                work += cost.work
        if task:
            yield task


@contextmanager
def _workers_failing() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise TestbedError(f"the simulation's workers failed: {explain(error)}") from error
