"""Simulates trials ahead of the runner on an Executor, and hands them over in the plan's order."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress

from msgspec import msgpack

from testbed.campaign.plan import Plan
from testbed.campaign.worker import Outcome, follow_parent, run_task
from testbed.config.schema import Point
from testbed.errors import BenchError, TestbedError, explain
from testbed.sim.simulator import simulate_trial
from testbed.trial.protocols import PROTOCOLS
from testbed.trial.records import SlotRecord, TrialResult, TrialSpec

OnRecords = Callable[[list[SlotRecord]], None]

_SLOTS_IN_TASK = 5000
_LONGEST_SENT = 100_000  # slots; a longer trial runs here, so that its readings reach the disk as they come
_BATCH_S = 0.05
_TASK_LIMIT_S = 3600.0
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
    """Keeps at most `window` tasks in flight, so that memory stays flat. `specs` are pairs of a trial and its slots."""

    def __init__(
        self, plan: Plan, executor: futures.Executor, window: int, specs: Iterable[tuple[TrialSpec, int]], parcel: bytes
    ) -> None:
        self._plan = plan
        self._executor = executor
        self._window = window
        self._parcel = parcel
        self._tasks = _tasks(specs)
        self._flying: deque[futures.Future[bytes] | None] = deque()
        self._ready: deque[Outcome] = deque()
        self._submit()

    def run_trial(self, point: Point, trial: int, on_records: OnRecords) -> TrialResult:
        """Must be called for the same trials as `specs` gives, in that order."""
        if not self._ready:
            self._submit()
            with _workers_failing():
                if future := self._flying.popleft():
                    self._ready.extend(_OUTCOMES.decode(future.result(_TASK_LIMIT_S)))
            if not future:
                return run_here(self._plan, point, trial, on_records)
        outcome, records = self._ready.popleft()
        on_records(records)
        if isinstance(outcome, str):
            raise BenchError(outcome)
        return outcome

    def _submit(self) -> None:
        while len(self._flying) < self._window and (task := next(self._tasks, None)) is not None:
            with _workers_failing():
                self._flying.append(self._send(task) if task else None)

    def _send(self, task: list[TrialSpec]) -> futures.Future[bytes]:
        return self._executor.submit(run_task, msgpack.encode(task), self._parcel)

    def cancel(self) -> None:
        for future in filter(None, self._flying):
            with suppress(Exception):  # the executor may be what failed
                future.cancel()


@contextmanager
def _workers_failing() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise TestbedError(f"the simulation's workers failed: {explain(error)}") from error


def _tasks(specs: Iterable[tuple[TrialSpec, int]]) -> Iterator[list[TrialSpec]]:
    """An empty one stands for a trial that is not sent."""
    task: list[TrialSpec] = []
    total = 0
    for spec, slots in specs:
        if task and (total >= _SLOTS_IN_TASK or slots > _LONGEST_SENT):
            yield task
            task, total = [], 0
        if slots > _LONGEST_SENT:
            yield []
        else:
            task.append(spec)
            total += slots
    if task:
        yield task


@contextmanager
def local_workers(jobs: int) -> Iterator[futures.Executor]:
    """Unlike the standard library's, loky's workers do not run the user's script again."""
    from loky import ProcessPoolExecutor

    one_thread = {"OPENBLAS_NUM_THREADS": "1"}
    executor = ProcessPoolExecutor(jobs, initializer=follow_parent, initargs=(os.getpid(),), env=one_thread)
    try:
        yield executor
    finally:
        executor.shutdown(kill_workers=True)
