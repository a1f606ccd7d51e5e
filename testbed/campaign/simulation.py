"""Simulates trials ahead of the runner on an Executor, and hands them over in the plan's order."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager, suppress

from msgspec import msgpack

from testbed.errors import BenchError, TestbedError, explain
from testbed.signals import ignore_stop_signals
from testbed.sim.simulator import simulate_trial
from testbed.trial.records import SlotRecord, TrialResult, TrialSpec

OnRecords = Callable[[list[SlotRecord]], None]
Outcome = tuple[TrialResult | str, list[SlotRecord]]  # the result or the cause of the failure, and the readings

_SLOTS_IN_TASK = 4000
_LONGEST_SENT = 100_000  # slots; a longer trial runs here, so that its readings reach the disk as they come
_BATCH_S = 0.05
_TASK_LIMIT_S = 3600.0
_SPECS, _OUTCOMES = msgpack.Decoder(list[TrialSpec]), msgpack.Decoder(list[Outcome])


def run_here(spec: TrialSpec, on_records: OnRecords) -> TrialResult:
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
    except (Exception, SystemExit) as error:  # a plug-in's bug fails its trial, as on the bus
        if isinstance(error, TestbedError) and not isinstance(error, BenchError):
            raise
        on_records(batch)
        raise BenchError(explain(error)) from error
    on_records(batch)
    return result


def run_task(packed_specs: bytes) -> bytes:
    """What a worker does. Bytes both ways, which any Executor carries cheaply."""
    outcomes: list[Outcome] = []
    for spec in _SPECS.decode(packed_specs):
        records: list[SlotRecord] = []
        try:
            outcomes.append((simulate_trial(spec, records.append), records))
        except (Exception, SystemExit) as error:
            outcomes.append((explain(error), records))
    return msgpack.encode(outcomes)


class Ahead:
    """Keeps at most `window` tasks in flight, so that memory stays flat. `specs` are pairs of a trial and its slots."""

    def __init__(self, executor: futures.Executor, window: int, specs: Iterable[tuple[TrialSpec, int]]) -> None:
        self._executor, self._window = executor, window
        self._tasks = _tasks(specs)
        self._flying: deque[futures.Future[bytes] | None] = deque()
        self._ready: deque[Outcome] = deque()

    def run_trial(self, spec: TrialSpec, on_records: OnRecords) -> TrialResult:
        """Must be called for the same trials as `specs` gives, in that order."""
        if not self._ready:
            try:
                while len(self._flying) < self._window and (task := next(self._tasks, None)) is not None:
                    self._flying.append(self._executor.submit(run_task, msgpack.encode(task)) if task else None)
                if future := self._flying.popleft():
                    self._ready.extend(_OUTCOMES.decode(future.result(_TASK_LIMIT_S)))
            except Exception as error:
                raise TestbedError(f"the simulation's workers failed: {explain(error)}") from error
            if not future:
                return run_here(spec, on_records)
        outcome, records = self._ready.popleft()
        on_records(records)
        if isinstance(outcome, str):
            raise BenchError(outcome)
        return outcome

    def close(self) -> None:
        for future in filter(None, self._flying):
            with suppress(Exception):  # the executor may be what failed
                future.cancel()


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
    executor = ProcessPoolExecutor(jobs, initializer=_follow_parent, initargs=(os.getpid(),), env=one_thread)
    try:
        yield executor
    finally:
        executor.shutdown(kill_workers=True)


def _follow_parent(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    ignore_stop_signals()  # Ctrl-C is for the runner
    threading.Thread(target=watch, daemon=True).start()
