"""The daemon that plays the Plutos of an emulated bench. Like real ones, they outlive the ETs."""

import logging
import time
from contextlib import ExitStack, closing

from testbed.config import Config
from testbed.errors import TestbedError
from testbed.signals import StopFlag
from testbed.sim.air import Air, air_path
from testbed.sim.emulated.iiod import IiodServer
from testbed.sim.emulated.pluto import EmulatedPluto

log = logging.getLogger(__name__)


def serve_emulator(config: Config, stop: StopFlag) -> None:
    with ExitStack() as stack:
        air = stack.enter_context(closing(Air(air_path(config.address.to_connect), create=True)))
        if air.has_emulator():
            raise TestbedError(f"an emulator is already running for the ER at {config.bus.address}")
        for et, gain_db in config.gains_db.items():
            pluto = EmulatedPluto(air, et, config.bench.frequency_hz, gain_db, config.mock.write_latency_s)
            pluto.leave_in_disorder()
            server = stack.enter_context(closing(IiodServer(pluto)))
            air.set_port(et, server.port)
            log.info("emulated Pluto for ET %d at %s", et, server.uri)
        if not air.become_emulator():
            raise TestbedError(f"another emulator has just started for the ER at {config.bus.address}")
        log.info("ready")
        while not stop.is_set:
            time.sleep(0.1)
