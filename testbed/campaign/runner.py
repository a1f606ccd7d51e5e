"""Runs a plan's trials into a store: each once, a broken one again, and never for ever."""

import logging
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path

from testbed.campaign.engines import Engine, OnTheBus, Simulated
from testbed.campaign.folder import withdraw_exports
from testbed.campaign.heartbeat import heartbeat
from testbed.campaign.plan import Plan
from testbed.campaign.progress import Progress
from testbed.campaign.provenance import begin_run, latest_code
from testbed.campaign.resume import open_store
from testbed.config.schema import Point
from testbed.errors import BenchError, InputError, RefusedError, TestbedError
from testbed.findings import CheckError
from testbed.results.quantities import SlotRecord
from testbed.results.scales import changed_scales
from testbed.results.schema import FILE_NAME
from testbed.results.store import Store

log = logging.getLogger(__name__)

_LOST_TRIALS_IN_A_ROW = 3  # then the bench is broken, not unlucky
_FIRST_RETRY_S = 0.2
_WAY_ON = '\nTo go on all the same, and store such trials with a doubt, set on_failed_check = "keep" in [er]'
_OTHER_CODE = "the code of {} has changed since the campaign began. Restore it, or run into a new folder"
_OTHER_SCALE = "the ER's meter has another scale than the campaign began with: {}. Restore its [er] and restart it"


def run_plan(plan: Plan, folder: Path, where: OnTheBus | Simulated, progress: Progress) -> None:
    """Raises unless every trial is complete."""
    with ExitStack() as stack:
        # Earlier results are checked before any daemon starts; new ones are not begun until the bench works.
        store = None
        if (folder / FILE_NAME).exists():
            store = stack.enter_context(closing(open_store(folder, plan, where.name)))
        done = {index: store.completed(index + 1) if store else 0 for index in range(len(plan.config.points))}
        if sum(done.values()) == plan.trials:
            return
        for caveat in plan.caveats:
            log.warning("%s", caveat)
        pending = _pending(plan, store)
        engine = stack.enter_context(where.start(plan, ((p, trial) for _, p, trial, _ in _pending(plan, store))))
        store = store or stack.enter_context(closing(open_store(folder, plan, where.name)))
        if changes := store.facts and changed_scales(store.facts.scales, engine.scales()):
            raise InputError(f"{folder}: cannot resume, as {_OTHER_SCALE.format(changes)}")
        code = engine.code()
        if changes := code.changed_plugins(latest_code(store)):
            raise InputError(f"{folder}: cannot resume, as {_OTHER_CODE.format(changes)}")
        if store.facts:
            withdraw_exports(folder, plan.config.path)
        progress.began(folder, done, store.last_failure())
        engine.tell_of(progress.state)
        store.until_closed.enter_context(heartbeat(folder, progress.state))
        begin_run(store, plan, engine.name, engine.scales(), engine.devices(), engine.caveats, code)
        try:
            _Runner(plan, store, engine, progress).run(pending)
        except TestbedError as error:
            progress.last_failure = store.stopped_by = str(error)  # the first for `testbed status`
            raise
        except KeyboardInterrupt:
            store.stopped_by = "Ctrl-C, or a signal to stop"
            raise


def _pending(plan: Plan, store: Store | None) -> Iterator[tuple[int, Point, int, int]]:
    """The trials that are not complete, each with the attempts that it has had."""
    for point_id, point, trial in plan.order():
        complete, attempts = store.history(point_id, trial) if store else (False, 0)
        if not complete:
            yield point_id, point, trial, attempts


class _Runner:
    def __init__(self, plan: Plan, store: Store, engine: Engine, progress: Progress) -> None:
        self._plan = plan
        self._store = store
        self._engine = engine
        self._progress = progress
        self._last_cause = ""
        self._failing_since: float | None = None
        self._scales = engine.scales()

    def run(self, pending: Iterable[tuple[int, Point, int, int]]) -> None:
        progress, lost, lost_in_a_row = self._progress, 0, 0
        for point_id, point, trial, earlier in pending:
            tries = range(1 + self._engine.retries)
            complete = any(self._attempt(point_id, point, trial, earlier + 1 + retry, retry) for retry in tries)
            progress.trial_over(point, complete)
            lost += not complete
            lost_in_a_row = 0 if complete else lost_in_a_row + 1
            if lost_in_a_row == _LOST_TRIALS_IN_A_ROW:
                raise TestbedError(f"gave up after {lost_in_a_row} trials failed in a row: {self._last_cause}")
        if lost:
            raise TestbedError(f"{lost} of {self._plan.trials} trials failed; the last cause: {self._last_cause}")

    def _attempt(self, point_id: int, point: Point, trial: int, attempt: int, retry: int) -> bool:
        def on_records(records: list[SlotRecord]) -> None:
            if trial <= self._plan.recorded:
                self._store.add_slots(records)
            if records:
                self._progress.read(point, records[-1])

        if self._failing_since is not None:
            after_s = retry_after_s(retry, self._engine.retries, self._plan.config.bus.rejoin_s)
            self._engine.recover(self._failing_since + after_s)
            self._check_restarted_daemons()
            self._progress.recovered()
        self._store.begin_attempt(point_id, trial, attempt)
        try:
            self._store.end_attempt(self._engine.run_trial(point, trial, on_records))
        except RefusedError as error:
            self._store.end_attempt(str(error))
            raise
        except BenchError as error:
            self._failing_since = self._failing_since or time.monotonic()
            self._last_cause = f"{error}{_WAY_ON}" if isinstance(error, CheckError) else str(error)
            self._progress.attempt_failed(str(error))
            log.warning("%s, point %d, trial %d failed: %s", point.experiment, point.number, trial, error)
            self._store.end_attempt(str(error))
            return False
        self._failing_since = None
        return True

    def _check_restarted_daemons(self) -> None:
        """As on resuming. A daemon that comes back upgraded begins a new run, so that each trial has its versions."""
        if changes := changed_scales(self._scales, self._engine.scales()):
            raise RefusedError(_OTHER_SCALE.format(changes))
        code = self._engine.code()
        before = latest_code(self._store)
        if changes := code.changed_plugins(before):
            raise RefusedError(_OTHER_CODE.format(changes))
        if code.versions != before.versions:
            begin_run(self._store, self._plan, self._engine.name, self._scales, self._engine.devices(), (), code)


def retry_after_s(retry: int, retries: int, rejoin_s: float) -> float:
    """From the first of the failures in a row. The waits grow, so that a trial's last try comes after `rejoin_s`."""
    if retry == 0 or rejoin_s <= _FIRST_RETRY_S:
        return 0.0
    return _FIRST_RETRY_S * math.pow(rejoin_s / _FIRST_RETRY_S, (retry - 1) / max(retries - 1, 1))
