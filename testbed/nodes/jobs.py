"""Carries out one request of the operator. For a trial, this is the engine's link to the bench."""

import time
from collections.abc import Sequence

from testbed.bus import messages as m
from testbed.errors import BenchError
from testbed.meters.reading import Reading
from testbed.nodes.custody import Holder
from testbed.nodes.switchboard import Switchboard
from testbed.training.events import Action, Event, Steer, Switch
from testbed.trial.engine import Trial
from testbed.trial.records import SlotRecord, TrialResult, TrialSpec

_BATCH_RECORDS = 1000
_BATCH_S = 0.2
_POLL_RESOLUTION_S = 0.001


class Job:
    def __init__(self, board: Switchboard, holder: Holder, request: m.Request) -> None:
        self._board, self._fleet, self._receiver = board, board.fleet, board.receiver
        self._holder, self._request = holder, request
        self._settle_s = holder.claim.settle_s
        self._records: list[SlotRecord] = []
        self._records_sent = 0
        self._sent_at_s = 0.0

    def run(self) -> m.Done:
        job, sequence = self._request.job, self._request.sequence
        if isinstance(job, m.Arm):
            self._arm(job)
            return m.Done(sequence)
        self._check()
        if isinstance(job, m.RunTrial):
            result = self._run_trial(job.spec)
            self.send_records()
            return m.Done(sequence, self._records_sent, trial=result)
        if isinstance(job, m.SetPhases):
            self.exchange([(et, Switch(False) if phase is None else Steer(phase)) for et, phase in job.phases.items()])
            return m.Done(sequence)
        if job.settle_s is not None:
            self._settle_s = job.settle_s
        return m.Done(sequence, reading=self.read())

    def exchange(self, events: Sequence[tuple[int, Event]]) -> list[tuple[int, Action]]:
        self._fleet.command(events)
        self._await_answers()
        return self._fleet.answers

    def read(self) -> Reading:
        now = time.monotonic()
        self._board.drain_if_due(now)
        if self._settle_s:
            self._wait_until(now + self._settle_s)
        reading = self._receiver.read(self._settle_s, self._holder.claim.averages)
        self._check()
        return reading

    now = staticmethod(time.monotonic)

    def send_records(self) -> None:
        if self._records:
            self._board.hub.send(self._holder.route, m.Slots(self._request.sequence, self._records))
            self._records_sent += len(self._records)
            self._records = []

    def _arm(self, arm: m.Arm) -> None:
        self._fleet.end_run()
        if self._receiver.instrument:
            self._receiver.instrument.open()
        if self._board.custody.holder is self._holder:  # opening takes time
            self._fleet.begin_run(arm.gains_db)
        self._await_answers()
        self._receiver.begin(self._holder.claim.scene, sorted(arm.gains_db), seed=1, trial=1, channel=arm.channel)

    def _run_trial(self, spec: TrialSpec) -> TrialResult:
        receiver, scene = self._receiver, self._holder.claim.scene
        receiver.begin(scene, spec.roster, spec.settings.seed, spec.trial, spec.channel)
        if receiver.world and self._board.terms.mode == "mock":
            receiver.world.assume_nominal_gains()
        estimate = receiver.world is None and receiver.quantity(scene) in ("rf", "relative")
        return Trial(spec, self, self._record, truth=receiver.world, estimate=estimate).run()

    def _record(self, record: SlotRecord) -> None:
        self._records.append(record)
        if len(self._records) >= _BATCH_RECORDS or record.time_s - self._sent_at_s > _BATCH_S:
            self._sent_at_s = record.time_s
            self.send_records()

    def _await_answers(self) -> None:
        board, fleet = self._board, self._fleet
        deadline = time.monotonic() + board.terms.lease_s
        self._check()
        while fleet.owing:
            if time.monotonic() > deadline:
                late = ", ".join(f"ET {et}" for et in sorted(fleet.owing))
                raise BenchError(f"{late} did not answer within {board.terms.lease_s:g} s")
            board.attend()
            self._check()

    def _wait_until(self, moment: float) -> None:
        while (left_s := moment - time.monotonic()) > _POLL_RESOLUTION_S:
            self._board.attend(min(left_s, 0.02))
            self._check()
        time.sleep(max(0.0, left_s))

    def _check(self) -> None:
        if self._fleet.fault:
            raise BenchError(self._fleet.fault)
        if self._board.stop.is_set:
            raise BenchError("the ER was stopped")
        if not self._fleet.run:
            raise BenchError(self._holder.broken or "the bench is not armed")
