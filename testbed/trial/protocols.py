"""The protocols that a config can name."""

from testbed.plugins import Registry
from testbed.training.offsets import OFFSETS
from testbed.training.protocol import Protocol
from testbed.training.track import TRACK

PROTOCOLS: Registry[Protocol] = Registry(
    "protocol",
    {
        "sequential": "testbed.training.sequential:SEQUENTIAL",
        "parallel": "testbed.training.parallel:PARALLEL",
        "rpp": "testbed.training.rpp:RPP",
        "fringe": "testbed.training.fringe:FRINGE",
        "sounding": "testbed.training.sounding:SOUNDING",
        "none": "testbed.training.baselines:NONE",
        "optimal": "testbed.training.baselines:OPTIMAL",
    },
)
ORACLE = "optimal"
SOUNDING = "sounding"  # the one protocol that hears every ER, and ends with a schedule
_STAGES = {"track": TRACK, "fringe offsets": OFFSETS}


def find_protocol(name: str) -> Protocol:
    """Also those that only another protocol starts."""
    return _STAGES.get(name) or PROTOCOLS[name]


def is_built_in(name: str) -> bool:
    return name in _STAGES or name in PROTOCOLS.built_in


def is_taken(name: str) -> bool:
    return name in _STAGES or name in PROTOCOLS.names()
