"""The ER's meter in each mode, and in the simulated ones the world that it listens to."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing

from testbed.bus.messages import Welcome
from testbed.config import Config
from testbed.config.recordings import Channel
from testbed.errors import BenchError, InputError
from testbed.meters import METERS, Meter
from testbed.meters.reading import Reading
from testbed.meters.scale import Quantity, make_scale
from testbed.nodes.children import Child
from testbed.nodes.instrument import Instrument
from testbed.sim.air import Air, air_path
from testbed.sim.scene import Scene
from testbed.sim.world import World

_EMULATOR_START_S = 30.0


class Receiver:
    def __init__(self, config: Config, attend: Callable[[], None]) -> None:
        self.world: World | None = None
        self.last: Reading | None = None
        self.instrument: Instrument | None = None
        self._config, self._attend = config, attend
        self._stack = ExitStack()
        self._air: Air | None = None
        self._emulator: Child | None = None
        self._quantity: Quantity = "rf"
        self.unit = "W"

    def open(self) -> None:
        config = self._config
        if config.simulated:
            self._air = self._stack.enter_context(closing(Air(air_path(config.address.to_connect), create=True)))
            self.begin(Scene(tuple(config.ets), config.mock), tuple(config.ets), seed=1, trial=1)
        if config.bench.mode == "mock":
            return
        make_meter: Callable[[], Meter] = self._configured_meter
        scale = make_scale(config.er.scale, make_meter())
        self._quantity, self.unit = scale.quantity, make_meter().unit
        if config.bench.mode == "emulated":
            from testbed.sim.emulated.meters import emulate_meter

            make_meter = self._stack.enter_context(emulate_meter(config, scale, self._world_now))
            self._ensure_emulator()
        elif key := config.er.driver.missing():
            raise InputError(
                f"{config.path}: [er]: in hardware mode, meter {config.er.section.meter!r} needs the key {key}"
            )
        self.instrument = self._stack.enter_context(closing(Instrument(make_meter, scale, self._attend)))
        self.instrument.open()

    def close(self) -> None:
        self._stack.close()
        if self._emulator:
            self._emulator.stop()

    def quantity(self, scene: Scene | None) -> Quantity:
        rectified = scene is not None and scene.rectenna is not None
        return "dc" if rectified and self._quantity == "rf" else self._quantity

    def welcome(self) -> Welcome:
        return Welcome(str(self._air.path) if self._air else None)

    def begin(
        self, scene: Scene | None, roster: Sequence[int], seed: int, trial: int, channel: Channel | None = None
    ) -> None:
        if self._air:
            if scene is None:
                raise BenchError("a simulated bench needs the operator's [mock] settings")
            self.world = World(self._air, scene, roster, seed, trial, channel)

    def read(self, settle_s: float, averages: int) -> Reading:
        if self.world:
            self.world.advance(settle_s)
        self.last = self.instrument.read(averages) if self.instrument else self._world_now().read(averages)
        return self.last

    def look_after_emulator(self) -> None:
        if self._config.bench.mode == "emulated" and self._air and not self._air.has_emulator():
            self._start_emulator()

    def _world_now(self) -> World:
        assert self.world is not None
        return self.world

    def _configured_meter(self) -> Meter:
        er = self._config.er
        return METERS[er.section.meter](er.driver, self._config.bench.frequency_hz)

    def _start_emulator(self) -> None:
        if self._emulator is None or not self._emulator.alive:
            self._emulator = Child("the emulator", self._config, "emulate")

    def _ensure_emulator(self) -> None:
        """Uses the one that `testbed emulate` runs, or else starts one that ends with the ER."""
        deadline = time.monotonic() + _EMULATOR_START_S
        self.look_after_emulator()
        while self._air and not self._air.has_emulator():
            if time.monotonic() > deadline or (self._emulator and not self._emulator.alive):
                raise BenchError(self._emulator.last_words() if self._emulator else "the emulator did not start")
            time.sleep(0.02)
