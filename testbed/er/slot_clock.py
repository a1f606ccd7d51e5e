"""Carries out the holder's requests. For a trial, this is the engine's link to the bench."""

import threading
import time
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future
from typing import TypeVar

from testbed.backend import Backend
from testbed.bus import messages as m
from testbed.er.ets import Ets
from testbed.er.meters import Meters
from testbed.er.positioner import PositionerControl
from testbed.errors import BenchError
from testbed.protocols.events import Action, Event
from testbed.results.quantities import SlotRecord
from testbed.trial.engine import Trial
from testbed.trial.link import Readings, Truth, pause
from testbed.trial.observers.checks import Checks
from testbed.trial.observers.observer import Observer
from testbed.trial.observers.truth import TrueObserver
from testbed.trial.places import Grid, Place
from testbed.trial.records import Setup, TrialSpec

T = TypeVar("T")

# An ET that dies or whose radio fails ends the run sooner. These are for an answer that is lost.
_COMMAND_S, _ARM_S = m.LONGEST_RADIO_CALL_S + 5, 120.0
_PAUSE_EVERY_S = 0.002  # so that slots which wait for nothing do not starve the bus
_COMPUTE_S = 3600.0
_MOST_RETAKES = 20
_ASK_EVERY_S = 0.005  # each question costs every streaming ET some work, and its feeder needs the processor too


class SlotClock:
    """Readings gather in `records`, from where the daemon takes them."""

    now = staticmethod(time.monotonic)

    def __init__(self, backend: Backend, ets: Ets, meters: Meters, positioner: PositionerControl) -> None:
        self.records: list[SlotRecord] = []
        self._backend = backend
        self._ets = ets
        self._meters = meters
        self._positioner = positioner
        self._reach = backend.config.reach or backend.bare_reach
        self.moves_by_hand = backend.moves_by_hand
        self._pause_at = self._asked_at = 0.0
        self._truth: Truth | None = None

    async def carry_out(self, request: m.Request) -> m.Done:
        match request.operation:
            case m.PreparePositioner(place) if self._reach:
                self._require_reach(place)
                await self._positioner.prepare()
                if place:
                    await self._positioner.move(place, lambda: None)
            case m.TryMeter():
                await self._meters.try_own()
            case m.Arm(setup, seed, goes_on):
                self._ets.end_run()
                await self._set_up(setup, seed, trial=1, goes_on=goes_on)
            case m.RunTrial(spec, scales):
                return await self._run_trial(request.sequence, spec, scales)
            case m.SetWeights(weights):
                await self.exchange(list(weights.items()))
            case m.ReadMeters(settle_s):
                readings = await self.read(settle_s)
                read_at_s = self._truth.clock_s if self._truth else time.monotonic()
                return m.Done(request.sequence, readings=readings, read_at_s=read_at_s)
        return m.Done(request.sequence)

    async def exchange(self, events: Sequence[tuple[int, Event | None]]) -> list[tuple[int, Action]]:
        self._check_run()
        if not events:
            return []
        self._ets.command(events)
        return await self._answers(_COMMAND_S)

    async def read(self, settle_s: float | None = None) -> Readings:
        if not self._ets.underflows:
            return await self._read_once(settle_s)
        return await self._without_a_gap(lambda: self._read_once(settle_s, not_before=self._asked_at + _ASK_EVERY_S))

    async def look(self, at_the_air: Callable[[], T]) -> T:
        async def look_once() -> T:
            return at_the_air()

        return await self._without_a_gap(look_once)

    async def _without_a_gap(self, take: Callable[[], Awaitable[T]]) -> T:
        """It is taken again if a streaming radio's carrier may have had a gap in it, or in its settle time."""
        for _ in range(_MOST_RETAKES):
            before = dict(self._ets.underflows)
            taken = await take()
            if not (broken := [et for et, count in (await self._count_underflows()).items() if count != before[et]]):
                return taken
        raise BenchError(
            f"ET {broken[0]}'s stream had an underflow in each of {_MOST_RETAKES} tries at one reading; "
            "raise its queue_s, or lighten its machine's load"
        )

    async def _read_once(self, settle_s: float | None, not_before: float = 0.0) -> Readings:
        self._check_run()
        settle_s = self._setup.settle_s if settle_s is None else settle_s
        now = time.monotonic()
        settled_at = max(now + settle_s, not_before)
        while now < settled_at or now >= self._pause_at:
            await pause(settled_at)
            self._check_run()
            now = time.monotonic()
            self._pause_at = now + _PAUSE_EVERY_S
        readings = await self._meters.read(self._ets.run, self._setup, settle_s)
        self._check_run()
        return readings

    async def compute(self, work: Callable[[], T]) -> T:
        """On a thread, so that the leases go on. One that is abandoned ends by itself."""
        result: Future[T] = Future()

        def run() -> None:
            try:
                result.set_result(work())
            except Exception as error:
                result.set_exception(error)

        threading.Thread(target=run, name="planning", daemon=True).start()
        give_up_at = time.monotonic() + _COMPUTE_S
        while not result.done():
            if time.monotonic() > give_up_at:
                raise BenchError(f"planning did not end within {_COMPUTE_S:g} s")
            await pause(time.monotonic() + _PAUSE_EVERY_S)
            self._check_run()
        return result.result()

    async def move(self, place: Place) -> None:
        if self._reach:
            await self._positioner.move(place, self._check_run)

    def _require_reach(self, place: Place | None, scan: Grid | None = None) -> None:
        if scan and not (place and self._reach):
            raise BenchError("a scan needs position_m, and a [positioner] in the ER's config")
        if place and self._reach and (refusal := self._reach.refusal(place, scan)):
            raise BenchError(refusal)

    async def _set_up(self, setup: Setup, seed: int, trial: int, goes_on: bool = False) -> None:
        """The run goes on if it has these gains and this frequency."""
        ets = self._ets
        needs_new_run = setup.gains_db != ets.gains_db or setup.frequency_hz != ets.frequency_hz
        if needs_new_run:
            ets.end_run()
            await self._meters.open_own(setup.frequency_hz)
        await self._meters.prepare_further(ets.run, setup, seed, trial, goes_on)
        self._setup = setup
        if needs_new_run:
            ets.begin_run(setup)
            await self._answers(_ARM_S)
        self._check_run()
        self._truth = self._backend.new_world(setup, seed, trial, goes_on)

    async def _run_trial(self, sequence: int, spec: TrialSpec, scales: dict[int, dict[str, str]]) -> m.Done:
        self._require_reach(spec.setup.position_m, spec.scan)
        await self._set_up(spec.setup, spec.settings.seed, spec.trial)
        self._meters.require_scales(scales)
        trial = Trial(spec, self, self._observer(spec, self._truth), self.records.append, self._truth)
        before = await self._count_underflows()
        result = await trial.run()
        result.underflows = {et: count - before.get(et, 0) for et, count in self._ets.underflows.items()}
        return m.Done(sequence, trial.slots.readings, trial=result)

    def _observer(self, spec: TrialSpec, truth: Truth | None) -> Observer:
        kinds = {er: self._meters.kind(er) for er in spec.setup.ers}
        if truth and not spec.rehearsal:
            return TrueObserver(spec, kinds, truth)
        return Checks(spec, kinds, {er: self._meters.history(er) for er in kinds})

    async def _count_underflows(self) -> dict[int, int]:
        """An ET answers once its carrier is on the air, so a gap that is still going on is waited for."""
        self._asked_at = time.monotonic()
        await self.exchange([(et, None) for et in self._ets.underflows])
        return dict(self._ets.underflows)

    async def _answers(self, limit_s: float) -> list[tuple[int, Action]]:
        ets, now = self._ets, time.monotonic()
        self._pause_at = now + _PAUSE_EVERY_S
        while ets.unanswered:
            await pause(now + limit_s)
            if not ets.run:
                self._check_run()
            if ets.unanswered and time.monotonic() > now + limit_s:
                late = ", ".join(f"ET {et}" for et in sorted(ets.unanswered))
                raise BenchError(f"{late} did not answer within {limit_s:g} s")
        return ets.answers

    def _check_run(self) -> None:
        if not self._ets.run:
            raise BenchError(self._ets.fault or "the bench is not armed")
