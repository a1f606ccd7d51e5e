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
        "none": "testbed.training.baselines:NONE",
        "optimal": "testbed.training.baselines:OPTIMAL",
    },
)
ORACLE = "optimal"


def find_protocol(name: str) -> Protocol:
    """Also those that only another protocol starts."""
    return TRACK if name == "track" else OFFSETS if name == "fringe offsets" else PROTOCOLS[name]
