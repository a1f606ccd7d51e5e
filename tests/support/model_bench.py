"""Hardware mode in one process and in simulated time: the real trial, runner and bench tools, with no daemons."""

import cmath
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from testbed import Reading, Sample
from testbed.bench.session import Session
from testbed.campaign.code import code_of
from testbed.campaign.engines import Engine
from testbed.campaign.plan import Plan
from testbed.campaign.progress import Progress
from testbed.campaign.runner import run_plan
from testbed.config import load_config
from testbed.config.schema import Point
from testbed.modes import backend_for
from testbed.protocols.agent import Agent
from testbed.protocols.events import Action, Event, Reset, Steer, Switch, wrap
from testbed.protocols.receivers import HUB
from testbed.results.scales import StoredScale
from testbed.trial.engine import Trial
from testbed.trial.link import Readings
from testbed.trial.observers.checks import Checks
from testbed.trial.observers.history import MeterHistory
from testbed.trial.protocols import find_protocol
from testbed.trial.records import SlotRecord, TrialResult, TrialSpec
from tests.support.imperfections import ImperfectAir

_SLOT_S = 0.004  # beside the settle time
_NOWHERE = "127.0.0.1:9"  # never opened


class ModelBench(Session):
    """`truths` has the true efficiency at every reading of the latest trial, beside its record."""

    name = "bus"

    def __init__(self, air: ImperfectAir, experiment: Mapping[str, Any] | None = None, **er: Any) -> None:
        config = {
            "bench": {"mode": "hardware"},
            "et": [{"id": et, "uri": f"ip:{_NOWHERE}", "gain_db": -10} for et in range(1, air.kind.ets + 1)],
            "er": {"resource": "TCPIP::127.0.0.1::9::SOCKET"} | (er or air.kind.er_keys),
            "experiment": [experiment or {}],
        }
        super().__init__(backend_for(load_config(config)), "a model")
        self.air = air
        self.state = SimpleNamespace(power_kind=self.backend.power_kind, unit=self.backend.meter().unit)
        self.truths: list[tuple[SlotRecord, float]] = []
        self.on_trial: Callable[[TrialResult], None] = lambda _: None
        self._agents = {et: Agent(et, find_protocol) for et in self.roster}
        self._actions = dict.fromkeys(self.roster, Action())
        self._gains_db = dict(self.setup.gains_db)
        self._history = MeterHistory()

    # What a bench tool asks of a session.

    def absent_ets(self, wait_s: float = 0.0) -> dict[int, str]:
        return {}

    def arm(self, gains_db: Mapping[int, float] | None = None, wait_s: float = 0.0) -> None:
        self._gains_db = self.setup.gains_db | dict(gains_db or {})
        self.tell([(et, Reset()) for et in self._agents])

    def set_phases(self, phases_deg: Mapping[int, float | None]) -> None:
        for et, degrees in phases_deg.items():
            self.tell([(et, Switch(False) if degrees is None else Steer(wrap(math.radians(degrees))))])

    def read(self, settle_s: float | None = None) -> Reading:
        self.read_at_s += _SLOT_S + (self.setup.settle_s if settle_s is None else settle_s)
        carriers = [
            cmath.rect(action.on * 10 ** ((self._gains_db[et] - self.config.gains_db[et]) / 20), action.phase)
            for et, action in self._actions.items()
        ]
        return self.backend.scale.read(Sample(self.air.answer(carriers, self.read_at_s)))

    def run_trial(self, spec: TrialSpec, on_records: Callable[[list[SlotRecord]], None]) -> TrialResult:
        self.setup = spec.setup
        self.arm()
        self.truths = []
        checks = Checks(spec, {HUB: self.meter}, {HUB: self._history})
        trial = Trial(spec, _Link(self), checks, lambda record: self.truths.append((record, self.air.efficiency)))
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

    def run_campaign(self, folder: Path) -> None:
        plan = Plan(self.config, self.backend)
        run_plan(plan, folder, self, Progress(plan))

    @contextmanager
    def start(self, plan: Plan, _pending: Iterable[tuple[Point, int]]) -> Iterator[Engine]:
        def run_trial(point: Point, trial: int, on_records: Callable[[list[SlotRecord]], None]) -> TrialResult:
            return self.run_trial(plan.spec(point, trial), on_records)

        scale = StoredScale(self.state.power_kind, self.state.unit, self.backend.scale_keys())
        yield Engine(run_trial, lambda _: None, self.config.bus.retries, lambda: scale, lambda: code_of({}, {}))


class _Link:
    moves_by_hand = False

    def __init__(self, bench: ModelBench) -> None:
        self._bench = bench

    async def exchange(self, events: Sequence[tuple[int, Event]]) -> list[tuple[int, Action]]:
        return self._bench.tell(events)

    async def read(self) -> Readings:
        return {HUB: self._bench.read()}

    async def compute(self, work: Callable[[], Any]) -> Any:
        return work()

    def now(self) -> float:
        return self._bench.read_at_s
