"""The protocols that a config can name."""

from collections.abc import Iterator

import msgspec

from testbed.errors import BenchError, InputError
from testbed.plugins import Registry
from testbed.protocols.agent import Half
from testbed.protocols.events import Start
from testbed.protocols.protocol import Protocol, Transmitter, stage_name

PROTOCOLS: Registry[Protocol] = Registry(
    "protocol",
    {
        "sequential": "testbed.protocols.paper.sequential:SEQUENTIAL",
        "parallel": "testbed.protocols.paper.parallel:PARALLEL",
        "rpp": "testbed.protocols.paper.rpp:RPP",
        "fringe": "testbed.protocols.fringe.training:FRINGE",
        "sounding": "testbed.protocols.sounding:SOUNDING",
        "none": "testbed.protocols.baselines:NONE",
        "optimal": "testbed.protocols.baselines:OPTIMAL",
    },
)
ORACLE = "optimal"


def get_protocol(name: str) -> Protocol:
    """A built-in or installed protocol. `dataclasses.replace` makes one of your own from it."""
    if not isinstance(name, str):
        raise InputError(f"get_protocol takes the name of a protocol, not {name!r:.60}")
    if name.strip().lower() == ORACLE:
        raise InputError(f"{ORACLE!r} is an oracle that reads the simulator's truth, so nothing can be built on it")
    return PROTOCOLS[name.strip().lower()]


def find_half(start: Start) -> Half:
    protocol = PROTOCOLS[start.protocol]
    kind = _find_stage(protocol, start.stage) if start.stage else protocol.transmitter or Transmitter
    return Half(kind, msgspec.convert(start.settings, protocol.settings), protocol.sets_amplitude)


def _find_stage(protocol: Protocol, name: str) -> type[Transmitter]:
    for stage in _stages_open_to(protocol):
        if stage_name(stage) == name:
            return stage
    short = name.rpartition(".")[2]
    raise BenchError(f"the protocol starts {short}, which it has not declared; give it Protocol(..., stages=[{short}])")


def _stages_open_to(protocol: Protocol) -> Iterator[type[Transmitter]]:
    """Also those of the built-in protocols, as any other may be built on them, or use the usual hold."""
    yield from protocol.stages
    if protocol.transmitter:
        yield protocol.transmitter
    for name in PROTOCOLS.built_in:
        yield from PROTOCOLS[name].stages
