"""The daemon that plays the radios of an emulated bench. Like real ones, they outlive the ETs."""

import logging
import pkgutil
import time
from contextlib import ExitStack, closing
from functools import partial
from threading import Event

from testbed.backend import Backend
from testbed.devices.base import Antenna
from testbed.errors import TestbedError
from testbed.sim.backends import emulated_driver
from testbed.sim.world.air import Air
from testbed.sim.world.air_file import air_path

log = logging.getLogger(__name__)


def serve_emulator(backend: Backend, stop: Event) -> None:
    config = backend.config
    with ExitStack() as stack:
        air = stack.enter_context(closing(Air(air_path(config.address.to_connect), create=True)))
        if air.file.has_emulator():
            raise TestbedError(f"an emulator is already running for the ER at {config.bus.address}")

        def latency_s() -> float:
            return config.mock.write_latency_s if (swept := air.write_latency_s) is None else swept

        keys = {}
        gains_db = config.gains_db
        for et in config.radios:
            driver, settings = emulated_driver(config, et)
            ets = config.ets_on_the_radio_of(et)
            antennas = [Antenna(each, gains_db[each], partial(air.radiate, each), latency_s) for each in ets]
            emulator = pkgutil.resolve_name(driver.emulator)(settings, config.bench.frequency_hz, *antennas)
            keys[et] = stack.enter_context(closing(emulator)).keys
            log.info("emulated radio for ET %d: %s", et, keys[et])
        if not air.file.become_emulator(keys):
            raise TestbedError(f"another emulator has just started for the ER at {config.bus.address}")
        log.info("ready")
        while not stop.is_set():
            time.sleep(0.1)
