"""Hardware mode in one process and in simulated time: the real trial, runner and bench tools, with no daemons."""

import cmath
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from testbed import Sample
from testbed.bench.session import Session
from testbed.bus.messages import ErState, NodeState
from testbed.campaign.code import code_of
from testbed.campaign.engines import Engine
from testbed.campaign.plan import Plan
from testbed.campaign.progress import Progress
from testbed.campaign.runner import run_plan
from testbed.config import load_config
from testbed.config.schema import Point
from testbed.measure.meter import MeterKind
from testbed.modes import backend_for
from testbed.protocols.agent import Agent
from testbed.protocols.events import Action, Event, Reset, Steer
from testbed.protocols.receivers import HUB
from testbed.protocols.steps import amplitude_of
from testbed.results.quantities import SlotRecord, TrialResult
from testbed.results.scales import StoredScale
from testbed.trial.engine import Trial
from testbed.trial.link import Readings
from testbed.trial.observers.checks import Checks
from testbed.trial.observers.history import MeterHistory
from testbed.trial.protocols import find_half
from testbed.trial.records import TrialSpec
from tests.support.imperfections import Arrival, ImperfectAir

_SLOT_S = 0.004  # beside the settle time
_NOWHERE = "127.0.0.1:9"  # never opened


class ModelBench(Session):
    """Each air is that of one ER, from ER 1 on. `er` are keys for every ER, in place of those that its air names.

    `truths` has, beside each record of the latest trial, what truly arrived at each ER then.
    """

    name = "bus"

    def __init__(
        self, airs: ImperfectAir | Sequence[ImperfectAir], experiment: Mapping[str, Any] | None = None, **er: Any
    ) -> None:
        self.airs = dict(enumerate([airs] if isinstance(airs, ImperfectAir) else airs, HUB))
        self.air = self.airs[HUB]
        ers = [
            {"id": number, "resource": _meter(number)} | (er or air.kind.er_keys) for number, air in self.airs.items()
        ]
        config = {
            "bench": {"mode": "hardware"},
            "et": [{"id": et, "uri": f"ip:{_NOWHERE}", "gain_db": -10} for et in range(1, self.air.kind.ets + 1)],
            "er": ers,
            "experiment": [experiment or {}],
        }
        super().__init__(backend_for(load_config(config)), "a model", ers=self.airs)
        self._backends = {number: backend_for(self.config, number) for number in self.airs}
        for number, backend in self._backends.items():
            node = NodeState("a model", "", "its meter")
            self.er_states[number] = ErState(node, power_kind=backend.power_kind, unit=backend.meter().unit)
        self.truths: list[tuple[SlotRecord, dict[int, Arrival]]] = []
        self.on_trial: Callable[[TrialResult], None] = lambda _: None
        self._agents = {et: Agent(et, find_half) for et in self.roster}
        self._actions = dict.fromkeys(self.roster, Action())
        self._gains_db = dict(self.setup.gains_db)
        self._histories = {number: MeterHistory() for number in self.airs}

    # What a bench tool asks of a session.

    def absent_ets(self, wait_s: float = 0.0) -> dict[int, str]:
        return {}

    def code_refusal(self, points: Iterable[Point]) -> None:
        return None

    def arm(self, gains_db: Mapping[int, float] | None = None, wait_s: float = 0.0) -> None:
        self._gains_db = self.setup.gains_db | dict(gains_db or {})
        self.tell([(et, Reset()) for et in self._agents])

    def set_weights(self, weights: Mapping[int, complex]) -> None:
        self.tell([(et, Steer(cmath.phase(weight), amplitude_of(weight))) for et, weight in weights.items()])

    def read_all(self, settle_s: float | None = None) -> Readings:
        self.read_at_s += _SLOT_S + (self.setup.settle_s if settle_s is None else settle_s)
        carriers = [
            cmath.rect(action.amplitude * 10 ** ((self._gains_db[et] - self.config.gains_db[et]) / 20), action.phase)
            for et, action in self._actions.items()
        ]
        readings = {}
        for er in self.setup.ers:
            answer = self.airs[er].answer(carriers, self.read_at_s)
            readings[er] = self._backends[er].scale.read(Sample(answer, self.airs[er].is_clipped(answer)))
        return readings

    def run_trial(self, spec: TrialSpec, on_records: Callable[[list[SlotRecord]], None]) -> TrialResult:
        def note(record: SlotRecord) -> None:
            self.truths.append((record, {er: air.arrival for er, air in self.airs.items()}))

        self.spec = spec
        self.setup = spec.setup
        self.arm()
        self.truths = []
        meters = {er: MeterKind(self.er_states[er].power_kind, self.er_states[er].unit) for er in spec.setup.ers}
        trial = Trial(spec, _Link(self), Checks(spec, meters, self._histories), note)
        try:
            trial.run().send(None)
        except StopIteration as end:
            self.on_trial(end.value)
            return end.value
        finally:
            on_records([record for record, _ in self.truths])
        raise AssertionError("this link never waits")

    def tell(self, events: Sequence[tuple[int, Event]]) -> list[tuple[int, Action]]:
        answers = [(et, self._agents[et].handle(event)) for et, event in events]
        self._actions.update(answers)
        return answers

    # What the runner asks of a bench.

    def run_one(self, trial: int = 1) -> TrialResult:
        """Of the first point, with no runner and no results."""
        return self.run_trial(Plan(self.config, self.backend).spec(self.config.points[0], trial), lambda _: None)

    def run_campaign(self, folder: Path) -> None:
        plan = Plan(self.config, self.backend)
        run_plan(plan, folder, self, Progress(plan))

    @contextmanager
    def start(self, plan: Plan, _pending: Iterable[tuple[Point, int]]) -> Iterator[Engine]:
        def run_trial(point: Point, trial: int, on_records: Callable[[list[SlotRecord]], None]) -> TrialResult:
            return self.run_trial(plan.spec(point, trial), on_records)

        scales = {
            er: StoredScale(state.power_kind, state.unit, self._backends[er].scale_keys())
            for er, state in self.er_states.items()
        }
        retries = self.config.bus.retries
        yield Engine(self.name, run_trial, lambda _: None, retries, lambda: scales, lambda: code_of({}, {}))


def _meter(er: int) -> str:
    return f"TCPIP::127.0.0.{er}::9::SOCKET"  # never opened


class _Link:
    moves_by_hand = False

    def __init__(self, bench: ModelBench) -> None:
        self._bench = bench

    async def exchange(self, events: Sequence[tuple[int, Event]]) -> list[tuple[int, Action]]:
        return self._bench.tell(events)

    async def read(self) -> Readings:
        return self._bench.read_all()

    async def compute(self, work: Callable[[], Any]) -> Any:
        return work()

    def now(self) -> float:
        return self._bench.read_at_s
