"""The protocols that a config can name."""

from testbed.plugins import Registry
from testbed.protocols.fringe.offsets import OFFSETS
from testbed.protocols.holds.track import TRACK
from testbed.protocols.protocol import Protocol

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
_STAGES = {"track": TRACK, "fringe offsets": OFFSETS}


def find_protocol(name: str) -> Protocol:
    """Also those that only another protocol starts."""
    return _STAGES.get(name) or PROTOCOLS[name]


def is_built_in(name: str) -> bool:
    return name in _STAGES or name in PROTOCOLS.built_in


def is_taken(name: str) -> bool:
    return name in _STAGES or name in PROTOCOLS.names()
