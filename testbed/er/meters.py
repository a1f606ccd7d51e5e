"""All the meters of a slot: the hub asks the further ERs, reads its own meanwhile, and waits for their answers."""

import time
from collections.abc import Callable, Mapping

from testbed.backend import Backend
from testbed.bus import messages as m
from testbed.er.further_ers import FurtherErs
from testbed.er.meter import MeterReader, longest_job_s
from testbed.errors import BenchError
from testbed.measure.meter import MeterKind
from testbed.protocols.receivers import HUB
from testbed.trial.link import Readings, pause
from testbed.trial.observers.history import MeterHistory
from testbed.trial.records import Setup


class Meters:
    def __init__(self, backend: Backend, own: MeterReader, further: FurtherErs) -> None:
        self.last: Readings = {}
        self._backend = backend
        self._own = own
        self._further = further
        self._histories: dict[int, tuple[int, MeterHistory]] = {}  # each with the instance of its daemon

    def states(self) -> dict[int, m.ErState]:
        return {HUB: self._own.state()} | dict(sorted(self._further.states.items()))

    def kind(self, er: int) -> MeterKind:
        state = self._state(er)
        return MeterKind(state.power_kind, state.unit)

    def history(self, er: int) -> MeterHistory:
        """A daemon that has restarted may have another meter, so its history begins anew."""
        instance = 0 if er == HUB else self._further.roll.connected[er].instance
        if er not in self._histories or self._histories[er][0] != instance:
            self._histories[er] = (instance, MeterHistory())
        return self._histories[er][1]

    def require_scales(self, scales: Mapping[int, dict[str, str]]) -> None:
        """An ER that restarts between two trials breaks neither, so the operator would not notice."""
        for er, scale in scales.items():
            if self._state(er).scale != scale:
                raise BenchError(f"ER {er} has come back with another scale")

    def _state(self, er: int) -> m.ErState:
        return self._own.state() if er == HUB else self._further.states[er]

    async def open_own(self, frequency_hz: int) -> None:
        self._own.tune(frequency_hz)
        await self._own.open()

    async def prepare_further(self, run: int, setup: Setup, seed: int, trial: int, goes_on: bool) -> None:
        """The setup's further ERs take part from now on."""
        further = _further(setup)
        self._further.take_part(further)
        job = m.Prepare(setup.frequency_hz, setup.world, seed, trial, goes_on)
        self._further.ask(run, dict.fromkeys(further, job))
        await self._all_answers(averages=1)

    async def try_own(self) -> None:
        self._backend.advance(0.0)
        self.last = {HUB: await self._own.read(1)}

    async def read(self, run: int, setup: Setup, settle_s: float) -> Readings:
        """The caller has waited `settle_s`, which passes here only in a simulated world."""
        self._backend.advance(settle_s)
        if further := _further(setup):
            inputs_w = self._backend.inputs_w(further)
            self._further.ask(run, {er: m.Read(setup.frequency_hz, further[er], inputs_w[er]) for er in further})
        readings = {HUB: await self._own.read(setup.averages[HUB])}
        if further:
            await self._all_answers(max(further.values()))
            readings |= self._further_readings()
        self.last = readings
        return readings

    async def read_for_monitors(self, must_yield: Callable[[], bool]) -> Readings:
        """Of every ER that answers before the holder needs the bench. No further ER's failure is ours."""
        backend = self._backend
        working = [er for er, state in self._further.states.items() if not state.node.problem]
        backend.advance(0.0)
        jobs = {er: m.Read(backend.frequency_hz, None, input_w) for er, input_w in backend.inputs_w(working).items()}
        self._further.ask(0, jobs)
        own = await self._own.read(backend.er.section.averages)
        await self._wait(self._limit_s(averages=1), must_yield)
        self.last = {HUB: own} | self._further_readings()
        return self.last

    async def _all_answers(self, averages: int) -> None:
        further = self._further
        limit_s = self._limit_s(averages)
        await self._wait(limit_s, lambda: self._failure() is not None)
        if failure := self._failure():
            raise BenchError(failure)
        if further.unanswered:
            late = ", ".join(f"ER {er}" for er in sorted(further.unanswered))
            raise BenchError(f"{late} did not answer within {limit_s:g} s")

    async def _wait(self, limit_s: float, is_needless: Callable[[], bool]) -> None:
        give_up_at = time.monotonic() + limit_s
        while self._further.unanswered and not is_needless() and time.monotonic() < give_up_at:
            await pause(give_up_at)

    def _limit_s(self, averages: int) -> float:
        """An ER that dies or whose meter fails says so sooner. This is for an answer that is lost."""
        states = self._further.states
        return max((longest_job_s(states[er].timeout_s, averages) for er in self._further.unanswered), default=0.0)

    def _failure(self) -> str | None:
        for er, answer in self._further.answers.items():
            if answer.failure:
                return f"ER {er} failed: {answer.failure}"
        return self._further.fault

    def _further_readings(self) -> Readings:
        return {er: answer.reading for er, answer in sorted(self._further.answers.items()) if answer.reading}


def _further(setup: Setup) -> dict[int, int]:
    """The averages of the ERs that the hub must ask."""
    return {er: averages for er, averages in setup.averages.items() if er != HUB}
