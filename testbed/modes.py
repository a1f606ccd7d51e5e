"""The one place where a mode becomes a back end."""

from testbed.backend import Backend
from testbed.config import Config


def backend_for(config: Config) -> Backend:
    if config.bench.mode == "hardware":
        return Backend(config)
    from testbed.sim.backends import EmulatedBackend, MockBackend

    return MockBackend(config) if config.bench.mode == "mock" else EmulatedBackend(config)
