"""A whole mock bench in one process: the daemons' agents, radios and world, with no bus between them."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from testbed.measure.meter import MeterKind
from testbed.protocols.agent import Agent
from testbed.protocols.events import Action, Event
from testbed.protocols.receivers import HUB
from testbed.results.quantities import SlotRecord, TrialResult
from testbed.sim.batch.trials import can_batch, simulate_batch
from testbed.sim.mocks import MockCarrier
from testbed.sim.world.air import Air
from testbed.sim.world.scene import Scene
from testbed.sim.world.world import World
from testbed.trial.engine import Trial
from testbed.trial.link import Readings
from testbed.trial.observers.truth import TrueObserver
from testbed.trial.places import Place
from testbed.trial.protocols import find_half
from testbed.trial.records import Setup, TrialSettings, TrialSpec

T = TypeVar("T")


def simulate_trials(
    ets: int,
    trials: int = 1,
    *,
    own: dict[str, Any] | None = None,
    scenes: Sequence[Scene] = (),
    record: Callable[[SlotRecord], None] = lambda _: None,
    settle_s: float = 0.0,
    batched: bool = False,
    **common: Any,
) -> list[TrialResult]:
    """With no config. `own` holds the protocol's keys, and `common` those that every protocol has."""
    roster = tuple(range(1, ets + 1))
    setups = [
        Setup(dict.fromkeys(roster, 0.0), 0, settle_s, {HUB: 1}, scene.pack()) for scene in scenes or [Scene(roster)]
    ]
    settings = TrialSettings(**common)
    specs = [TrialSpec(n + 1, settings, own or {}, setups[n % len(setups)]) for n in range(trials)]
    outcomes = simulate_batch(specs) if batched and can_batch(specs[0]) else [None] * trials
    results = []
    for spec, outcome in zip(specs, outcomes, strict=True):
        result, records = outcome or (simulate_trial(spec, record), [])
        results.append(result)
        for each in records:
            record(each)
    return results


def simulate_trial(spec: TrialSpec, record: Callable[[SlotRecord], None] = lambda _: None) -> TrialResult:
    link = _SimulatedLink(spec)
    meters = dict.fromkeys(spec.setup.ers, MeterKind("dc" if link.world.curve else "rf"))
    observer = TrueObserver(spec, meters, link.world)
    try:
        Trial(spec, link, observer, record, link.world).run().send(None)
    except StopIteration as end:
        result: TrialResult = end.value
        return result
    raise AssertionError("a simulated link never waits")


class _SimulatedLink:
    moves_by_hand = False

    def __init__(self, spec: TrialSpec) -> None:
        air, scene = Air(), Scene.unpack(spec.setup.world)
        self._setup = spec.setup
        self._carriers = {et: MockCarrier(air, et, nominal_gain_db=0.0) for et in spec.roster}
        self._agents = {et: Agent(et, find_half) for et in spec.roster}
        for et, carrier in self._carriers.items():
            carrier.set_gain(scene.extra_gains_db.get(et, 0.0))
        self.world = World(air, scene, spec.roster, spec.settings.seed, spec.trial)
        self.world.assume_the_operators_gains()
        self._meters = [(er, self.world.ers[er].meter, spec.setup.averages[er]) for er in spec.setup.ers]

    async def exchange(self, events: Sequence[tuple[int, Event]]) -> list[tuple[int, Action]]:
        actions = []
        for et, event in events:
            action = self._agents[et].handle(event)
            self._carriers[et].emit_scaled(action.phase, action.amplitude)
            actions.append((et, action))
        return actions

    async def read(self) -> Readings:
        self.world.advance(self._setup.settle_s)
        return {er: meter.read(averages) for er, meter, averages in self._meters}

    async def look(self, at_the_air: Callable[[], T]) -> T:
        return at_the_air()

    async def compute(self, work: Callable[[], T]) -> T:
        return work()

    async def move(self, place: Place) -> None:
        self.world.move_to(place)

    def now(self) -> float:
        return self.world.clock_s
