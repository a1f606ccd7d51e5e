"""A controller for distributed wireless power transfer.

The names in `__all__` are the public API. The modules behind them may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.api import Beam, Bench, Results, connect, load_results, run_campaign, simulate
    from testbed.devices.base import (
        Antenna,
        Emulator,
        Meter,
        MeterSettings,
        Positioner,
        PositionerSettings,
        Radio,
        RadioSettings,
        Sample,
    )
    from testbed.devices.meters.reading import Reading
    from testbed.errors import AlarmError, DeviceError, InputError, TestbedError
    from testbed.protocols.paper.bounds import efficiency_bound, phase_error_bound, required_slots
    from testbed.protocols.protocol import Protocol, Settings, Training, Transmitter
    from testbed.protocols.receivers import Receiver, Schedule
    from testbed.protocols.steps import Step, Steps, compute, read, slot, steer, switch, tell
    from testbed.trial.protocols import get_protocol
    from testbed.version import __version__

__all__ = [
    "AlarmError", "Antenna", "Beam", "Bench", "DeviceError", "Emulator", "InputError", "Meter", "MeterSettings",
    "Positioner", "PositionerSettings", "Protocol", "Radio", "RadioSettings", "Reading", "Receiver", "Results",
    "Sample", "Schedule", "Settings", "Step", "Steps", "TestbedError", "Training", "Transmitter", "__version__",
    "compute", "connect", "efficiency_bound", "get_protocol", "load_results", "phase_error_bound", "read",
    "required_slots", "run_campaign", "simulate", "slot", "steer", "switch", "tell",
]  # fmt: skip

# Looked through on first use, lightest first, so that `testbed --help` and a plug-in on a Pi import little.
_HOMES = (
    *("version", "errors", "protocols.steps", "protocols.protocol", "protocols.paper.bounds"),
    *("devices.base", "devices.meters.reading", "trial.protocols", "api"),
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        modules = (importlib.import_module(f"testbed.{home}") for home in _HOMES)
        return next(getattr(module, name) for module in modules if hasattr(module, name))
    raise AttributeError(f"module 'testbed' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
