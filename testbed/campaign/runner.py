"""Runs a plan's trials into a store: each once, a broken one again, and never for ever."""

import logging
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Literal

from testbed.campaign.database import FILE_NAME
from testbed.campaign.executors import Executor, in_one_process, on_the_bus
from testbed.campaign.plan import Plan
from testbed.campaign.store import Store
from testbed.config.schema import Point
from testbed.errors import BenchError, RefusedError, TestbedError
from testbed.trial.records import SlotRecord, TrialResult, TrialSpec

log = logging.getLogger(__name__)

Engine = Literal["bus", "simulate"]

_LOST_TRIALS_IN_A_ROW = 3  # then the bench is broken, not unlucky


class Progress:
    """Told how the campaign goes. This one does nothing with it."""

    def began(self, trials_done: dict[int, int]) -> None:
        """The completed trials of each point, by its index in the plan."""

    def read(self, point: Point, latest: SlotRecord) -> None:
        pass

    def trial_over(self, point: Point) -> None:
        pass


def run_plan(plan: Plan, folder: Path, engine: Engine, progress: Progress) -> None:
    """Raises unless every trial is complete."""
    with ExitStack() as stack:
        # Earlier results are checked before any daemon starts; new ones are not begun until the bench works.
        store = stack.enter_context(closing(Store(folder, plan, engine))) if (folder / FILE_NAME).exists() else None
        done = {index: store.completed(index + 1) if store else 0 for index in range(len(plan.config.points))}
        if sum(done.values()) == plan.trials:
            return
        executor = stack.enter_context(on_the_bus(plan) if engine == "bus" else in_one_process(plan))
        store = store or stack.enter_context(closing(Store(folder, plan, engine)))
        store.begin_run(executor.quantity, executor.unit, executor.devices)
        progress.began(done)
        _Runner(plan, store, executor, progress).run()


class _Runner:
    def __init__(self, plan: Plan, store: Store, executor: Executor, progress: Progress) -> None:
        self._plan, self._store, self._executor, self._progress = plan, store, executor, progress
        self._last_failure: str | None = None
        self._needs_recovery = False

    def run(self) -> None:
        lost = lost_in_a_row = 0
        for point_id, point in enumerate(self._plan.config.points, 1):
            for spec in self._plan.specs(point):
                complete, earlier = self._store.history(point_id, spec.trial)
                if complete:
                    continue
                attempts = range(earlier + 1, earlier + 2 + self._executor.retries)
                complete = any(self._attempt(point_id, point, spec, attempt) for attempt in attempts)
                self._progress.trial_over(point)
                lost += not complete
                lost_in_a_row = 0 if complete else lost_in_a_row + 1
                if lost_in_a_row == _LOST_TRIALS_IN_A_ROW:
                    raise TestbedError(f"gave up after {lost_in_a_row} trials failed in a row: {self._last_failure}")
        if lost:
            raise TestbedError(f"{lost} of {self._plan.trials} trials failed; the last cause: {self._last_failure}")

    def _attempt(self, point_id: int, point: Point, spec: TrialSpec, attempt: int) -> bool:
        def on_records(records: list[SlotRecord]) -> None:
            if records:
                self._store.add_slots(records)
                self._progress.read(point, records[-1])

        if self._needs_recovery:
            self._executor.recover()
        self._store.begin_trial()
        outcome: TrialResult | str
        try:
            outcome = self._executor.run_trial(spec, on_records)
        except RefusedError as error:
            self._store.end_trial(point_id, spec.trial, attempt, str(error))
            raise
        except BenchError as error:
            outcome = self._last_failure = str(error)
            log.warning("%s, point %d, trial %d failed: %s", point.experiment, point.number, spec.trial, error)
        self._store.end_trial(point_id, spec.trial, attempt, outcome)
        self._needs_recovery = isinstance(outcome, str)
        return not self._needs_recovery
