"""The two simulated benches: models of the devices, and the real drivers on emulated ones."""

import math
import os
import pkgutil
import sys
import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from testbed.backend import Backend
from testbed.children import Child
from testbed.config import Config
from testbed.config.schema import Point
from testbed.devices.base import Emulator, Meter, Positioner, Radio, RadioSettings, make_radio
from testbed.devices.meters.scale import Scale, ScaleSettings, make_scale
from testbed.devices.radios import RADIOS
from testbed.errors import BenchError, DeviceError, InputError
from testbed.plugins import Registry
from testbed.protocols.receivers import HUB, PowerKind
from testbed.sim.mocks import MockCarrier, MockMeter, MockPositioner, MockRadio
from testbed.sim.world.air import Air
from testbed.sim.world.meter import SimulatedMeter
from testbed.sim.world.scene import Scene
from testbed.sim.world.scenes import Scenes
from testbed.trial.places import Place, Reach
from testbed.trial.records import Setup

if TYPE_CHECKING:
    from testbed.sim.world.world import World

_EMULATOR_START_S = 30.0
_FULL_SCALE_DBM = 10.0  # of an emulated meter that reads dBFS


class _Simulated(Backend):
    simulated = True
    can_open_radios = False
    _air: Air
    _world: "World"

    def __init__(self, config: Config, er: int = HUB) -> None:
        super().__init__(config, er)
        self._stack = ExitStack()
        self._scene = Scene(tuple(config.ets), config.mock, channels=dict.fromkeys(config.ers))
        self._meter = SimulatedMeter(config.mock, 1, 1, er)

    def radio_names(self, et: int) -> list[str]:
        return []

    def join(self, welcome: bytes) -> None:
        air = Air(Path(os.fsdecode(welcome[8:])))  # first, so that a failure changes nothing
        self.close()
        self._air = self._stack.enter_context(closing(air))
        self.can_open_radios = True

    def start(self) -> bytes:
        path = self._air_path()
        self._air = self._stack.enter_context(closing(Air(path, create=True)))
        self.new_world(Setup(self.config.gains_db, 0, 0.0, {HUB: 1}, self._scene.pack()), 1, 1)
        self.start_meter()
        return os.urandom(8) + os.fsencode(path)  # new at each start, so that the ETs open their radios anew

    def start_meter(self) -> None:
        """It needs no key that leads to a device."""

    def meter_name(self) -> None:
        return None

    @property
    def power_kind(self) -> PowerKind:
        return "dc" if self._scene.rectenna and self.scale.power_kind == "rf" else self.scale.power_kind

    def new_world(self, setup: Setup, seed: int, trial: int, goes_on: bool = False) -> "World":
        from testbed.sim.world.world import World  # numpy, which an ET does without

        self._scene = Scene.unpack(setup.world)
        self._air.write_latency_s = self._scene.write_latency_s
        world = World(self._air, self._scene, sorted(setup.gains_db), seed, trial)
        if goes_on and world.mock == self._world.mock:
            world.go_on_from(self._world)
        self._world = world
        self._meter = self._world.ers[HUB].meter
        return self._world

    def advance(self, settle_s: float) -> None:
        self._world.advance(settle_s)

    def inputs_w(self, ers: Iterable[int]) -> dict[int, float]:
        return {er: self._world.ers[er].meter.input_w for er in ers if er in self._world.ers}

    def new_meter(self, world: bytes, seed: int, trial: int, goes_on: bool) -> None:
        scene = Scene.unpack(world)
        if not goes_on or scene.mock != self._scene.mock:
            self._meter = SimulatedMeter(scene.mock, seed, trial, self.er.section.id)
        self._scene = scene

    def feed_meter(self, input_w: float) -> None:
        self._meter.input_w = input_w

    def moved(self, place: Place) -> None:
        self._world.move_to(place)

    def close(self) -> None:
        self._stack.close()

    def world(
        self, trial: int, gains_db: dict[int, float], frequency_hz: int, point: Point | None, ers: Sequence[int]
    ) -> bytes:
        return self._scenes.scene(trial, gains_db, frequency_hz, point, ers).pack()

    def refusal_of(self, point: Point) -> None:
        return None

    def has_rectenna(self, points: Sequence[Point]) -> bool:
        """A campaign's powers are all RF or all DC."""
        harvesting = [point for point in points if self.config.mock_of(point).rectenna_file]
        bare = [point for point in points if not self.config.mock_of(point).rectenna_file]
        if harvesting and bare:
            raise InputError(
                f"{self.config.path}: [[experiment]] {harvesting[0].experiment!r} has a rectenna_file and "
                f"{bare[0].experiment!r} has none, but a campaign's powers are all DC or all RF. Give every experiment "
                "one, or set one in [mock]: true_rf_w in trials.csv then gives the RF power beside the harvested. "
                "Or run them as two configs"
            )
        return bool(harvesting)

    def fixed_settings(self) -> dict[str, Any]:
        return self._scenes.fixed_settings()

    def force_off(self, et: int) -> str:
        return f"{self.config.bench.mode} mode has no real radio"

    def _air_path(self) -> Path:
        from testbed.sim.world.air_file import air_path  # which needs Linux, unlike an operator

        return air_path(self.config.address.to_connect)

    @cached_property
    def _scenes(self) -> Scenes:
        return Scenes(self.config)


class MockBackend(_Simulated):
    bare_reach = Reach()
    moves_by_hand = False
    slot_s, sample_s = 0.0004, 0.0
    random_start = False  # the paper's channel has its own, and one seed keeps giving the same phases

    @property
    def scale(self) -> Scale:
        return Scale("rf", float, float, floor=-math.inf)

    def radio(self, et: int) -> Radio:
        ets = self.config.ets_on_the_radio_of(et)
        return MockRadio([MockCarrier(self._air, each, self.config.gains_db[each]) for each in ets])

    def scale_keys(self) -> dict[str, str]:
        return {}

    def radio_driver(self, et: int) -> type[Radio]:
        return MockRadio

    def meter_driver(self, er: int) -> type[Meter]:
        return MockMeter

    def meter(self) -> Meter:
        return MockMeter(lambda: self._meter.sample_w())  # each world has another

    def positioner(self) -> Positioner:
        return MockPositioner()

    def code_of(self, drivers: Registry[Any], name: str) -> dict[str, str]:
        return {}

    def emit_s(self, et: int) -> float:
        return 0.0

    def new_world(self, setup: Setup, seed: int, trial: int, goes_on: bool = False) -> "World":
        world = super().new_world(setup, seed, trial, goes_on)
        world.assume_the_operators_gains()
        return world


class EmulatedBackend(_Simulated):
    slot_s, sample_s = 0.003, 0.001
    _meter_emulator: Emulator | None = None
    _positioner_emulator: Emulator | None = None
    _radio_emulator: Child | None = None
    _lock = threading.Lock()

    def __init__(self, config: Config, er: int = HUB) -> None:
        super().__init__(config, er)
        queues_s = {et: emulated_driver(config, et)[1].emit_s() for et in config.ets}
        self._queues_s = {et: seconds for et, seconds in queues_s.items() if seconds}
        self._carriers: dict[int, complex] = {}  # of those ETs, at the last reading

    def radio(self, et: int) -> Radio:
        """The real driver, pointed at the emulator and never at the address in the config."""
        ets = self.config.ets_on_the_radio_of(et)
        keys = self._air.file.emulator_keys(ets[0])
        if keys is None:
            raise DeviceError(f"no emulated radio is running for ET {et}")
        driver, settings = emulated_driver(self.config, et)
        return make_radio(driver, replace(settings, **keys), self.frequency_hz, len(ets))

    def radio_driver(self, et: int) -> type[Radio]:
        return emulated_driver(self.config, et)[0]

    def start(self) -> bytes:
        """Uses the emulator that `testbed emulate` runs, or else starts one that ends with the ER."""
        welcome = super().start()
        self._positioner_emulator = self._emulate_positioner()
        deadline = time.monotonic() + _EMULATOR_START_S
        self.restart_emulator()
        while self._radio_emulator and not self._air.file.has_emulator():
            if time.monotonic() > deadline or not self._radio_emulator.alive:
                raise BenchError(self._radio_emulator.start_error())
            time.sleep(0.02)
        return welcome

    def start_meter(self) -> None:
        self._meter_emulator = self._emulate_meter()

    def tune(self, frequency_hz: int) -> None:
        super().tune(frequency_hz)
        if emulator := self._meter_emulator:  # which hears only the frequency that it was made for
            self._meter_emulator = self._emulate_meter()
            emulator.close()

    def meter(self) -> Meter:
        driver = super().meter()
        if emulator := self._meter_emulator:
            driver = type(driver)(replace(driver.settings, **emulator.keys), driver.frequency_hz)
            emulator.attach(driver)
        return driver

    def positioner(self) -> Positioner:
        driver, emulator = super().positioner(), self._positioner_emulator
        return type(driver)(replace(driver.settings, **emulator.keys), driver.frequency_hz) if emulator else driver

    def moved(self, place: Place) -> None:
        """To where the emulated machine is, whatever its driver believes."""
        super().moved((*self._positioner_emulator.place_m, place[2]) if self._positioner_emulator else place)

    def advance(self, settle_s: float) -> None:
        """A radio that streams makes the slot wait for its queue, but only if its output has changed."""
        carriers = {et: self._air.carrier(et) for et in self._queues_s}
        changed = [et for et, carrier in carriers.items() if carrier != self._carriers.get(et)]
        self._carriers = carriers
        self._world.advance(settle_s, max((self._queues_s[et] for et in changed), default=0.0))

    def restart_emulator(self) -> None:
        if not self._air.file.has_emulator() and not (self._radio_emulator and self._radio_emulator.alive):
            self._radio_emulator = Child("the emulator", self.config, "emulate")

    def close(self) -> None:
        super().close()
        for emulator in filter(None, (self._meter_emulator, self._positioner_emulator)):
            emulator.close()
        if self._radio_emulator:
            self._radio_emulator.stop()

    def force_off(self, et: int) -> str:
        if sys.platform != "linux":  # then no emulator runs on this machine
            return super().force_off(et)
        path = self._air_path()
        with self._lock:  # `off` silences the radios from many threads
            if not self.can_open_radios and path.exists():
                self.join(bytes(8) + os.fsencode(path))
        if self.can_open_radios and self._air.file.emulator_keys(et) is not None and et in self.config.ets:
            self.radio(et).force_off()
            return "written to the emulated radio directly"
        return super().force_off(et)

    def _emulate_positioner(self) -> Emulator | None:
        entry = self.config.positioner
        if not entry or entry.section.kind == "manual":
            return None
        if not entry.kind.emulator:
            raise InputError(
                f"{self.config.path}: [positioner]: the plug-in {entry.section.kind!r} has no emulation; use mock mode"
            )
        emulator: Emulator = pkgutil.resolve_name(entry.kind.emulator)(entry.driver, self.frequency_hz)
        return emulator

    def _emulate_meter(self) -> Emulator:
        """Its detector is as configured, unless [mock] fits another."""
        meter = self.meter()
        er = self.er
        if not meter.emulator:
            raise InputError(
                f"{self._er_table}: the plug-in meter {er.section.meter!r} has no emulation; use mock mode"
            )
        as_configured = self.scale if meter.unit == "V" or not er.scale.calibration_file else None

        def source() -> float:
            fitted = self._scene.mock.detector if meter.unit == "V" else None
            wired = ScaleSettings(detector=fitted, divider=er.scale.divider)
            law: Scale = (not fitted and as_configured) or make_scale(wired, meter)
            return law.to_raw(self._meter.sample_w()) - _FULL_SCALE_DBM * (meter.unit == "dBFS")

        emulator: Emulator = pkgutil.resolve_name(meter.emulator)(er.driver, meter.frequency_hz, source)
        return emulator


def emulated_driver(config: Config, et: int) -> tuple[type[Radio], RadioSettings]:
    """A Pluto stands in for a radio that brings no emulator."""
    driver = config.ets[et].radio
    return (driver, config.ets[et].driver) if driver.emulator else (RADIOS["pluto"], RADIOS["pluto"].Settings())
