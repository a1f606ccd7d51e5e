"""A whole mock bench in one process: the daemons' agents, radios and world, with no bus between them."""

from collections.abc import Callable, Sequence

from testbed.meters.reading import Reading
from testbed.sim.air import Air
from testbed.sim.mock_radio import MockRadio
from testbed.sim.scene import Scene
from testbed.sim.world import World
from testbed.training.agent import Agent
from testbed.training.events import Action, Event
from testbed.trial.engine import Trial
from testbed.trial.protocols import find_protocol
from testbed.trial.records import SlotRecord, TrialResult, TrialSpec


class Simulator:
    def __init__(self, scene: Scene, settle_s: float = 0.0, averages: int = 1) -> None:
        self._scene, self._settle_s, self._averages = scene, settle_s, averages
        self._air = Air()
        self._radios = {et: MockRadio(self._air, et, nominal_gain_db=0.0) for et in scene.ets}
        self._agents = {et: Agent(et, find_protocol) for et in scene.ets}
        for radio in self._radios.values():
            radio.set_gain(0.0)

    def make_world(self, spec: TrialSpec) -> World:
        return World(self._air, self._scene, spec.roster, spec.settings.seed, spec.trial, spec.channel)

    def run_trial(self, spec: TrialSpec, record: Callable[[SlotRecord], None] = lambda _: None) -> TrialResult:
        self._world = self.make_world(spec)
        return Trial(spec, self, record, truth=self._world).run()

    def exchange(self, events: Sequence[tuple[int, Event]]) -> list[tuple[int, Action]]:
        actions = []
        for et, event in events:
            action = self._agents[et].handle(event)
            self._radios[et].emit(action.phase if action.on else None)
            actions.append((et, action))
        return actions

    def read(self) -> Reading:
        self._world.advance(self._settle_s)
        return self._world.read(self._averages)

    def now(self) -> float:
        return self._world.clock_s
