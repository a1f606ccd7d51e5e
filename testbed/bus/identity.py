import platform
import secrets
import socket

import zmq

from testbed.bus.messages import NodeState
from testbed.config.schema import Limits
from testbed.files.text import printable
from testbed.trial.protocol_code import Code
from testbed.version import version


def random_id() -> int:
    """Never 0, which stands for none."""
    return secrets.randbits(62) + 1


def this_node(device: str = "", problem: str = "", limits: Limits | None = None, code: Code | None = None) -> NodeState:
    software = f"sdr-testbed {version()}, Python {platform.python_version()}, libzmq {zmq.zmq_version()}"
    device = printable(device)[:1000]
    problem = printable(problem)[:1000]
    return NodeState(socket.gethostname(), software, device, problem, limits, version=version(), code=dict(code or {}))
