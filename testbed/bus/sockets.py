"""What the ER's socket and everyone else's have in common."""

import logging
import time
from typing import Any

import zmq

from testbed.bus.wire import MAX_FRAME_BYTES
from testbed.config import Config

log = logging.getLogger(__name__)

Socket = zmq.Socket[bytes]
# Plain integers: pyzmq's enums cost a microsecond each time they are combined.
NO_WAIT = int(zmq.DONTWAIT)
MORE_NO_WAIT = int(zmq.DONTWAIT | zmq.SNDMORE)
_POLLIN = int(zmq.POLLIN)

_POLL_STEP_S = 0.001
_REPEAT_AFTER_S = 10.0
_MAX_REMEMBERED = 100


def longest_wait_s(config: Config) -> float:
    """How long a receive may block, and so how late a deadline or a signal may be noticed."""
    return min(0.1, config.bus.lease_s / 20)


def make_socket(context: zmq.Context[Socket], kind: int, config: Config) -> Socket:
    socket = context.socket(kind)
    socket.linger = 100  # long enough for a last message; the default would hang the exit
    socket.maxmsgsize = MAX_FRAME_BYTES
    socket.rcvtimeo = round(longest_wait_s(config) * 1000)
    socket.tcp_keepalive = 1
    socket.tcp_keepalive_idle = 60
    return socket


def wait_for_message(socket: Socket, wait_s: float, wake_fd: int | None) -> bool:
    """False if the time ran out, or `wake_fd` became readable."""
    if 0 < wait_s < _POLL_STEP_S:
        time.sleep(wait_s)
    watched: list[tuple[Any, int]] = [(socket, _POLLIN)] if wake_fd is None else [(socket, _POLLIN), (wake_fd, _POLLIN)]
    return any(ready is socket for ready, _ in zmq.zmq_poll(watched, int(max(wait_s, 0) * 1000)))


def warn_if_open(config: Config) -> None:
    if config.bus.is_exposed:
        log.warning("the bus at %s is insecure: anyone on that network can turn RF on", config.bus.address)


class PeerWarnings:
    """Warnings about peers, thinned so that a flood cannot fill the log."""

    def __init__(self) -> None:
        self._recent: set[str] = set()
        self._since = 0.0

    def add(self, text: str) -> None:
        if time.monotonic() - self._since > _REPEAT_AFTER_S:
            self._recent, self._since = set(), time.monotonic()
        if text not in self._recent and len(self._recent) < _MAX_REMEMBERED:
            self._recent.add(text)
            log.warning("%s", text)
