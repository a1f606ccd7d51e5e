"""The one place where a mode becomes a back end."""

from testbed.backend import Backend
from testbed.config import Config
from testbed.protocols.receivers import HUB


def backend_for(config: Config, er: int = HUB) -> Backend:
    if config.bench.mode == "hardware":
        return Backend(config, er)
    from testbed.sim.backends import EmulatedBackend, MockBackend

    return MockBackend(config, er) if config.bench.mode == "mock" else EmulatedBackend(config, er)
