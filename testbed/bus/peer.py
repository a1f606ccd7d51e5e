"""The socket of an ET, a further ER or an operator."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import zmq
from msgspec import Struct

from testbed.bus import keys, wire
from testbed.bus.sockets import (
    NO_WAIT,
    PeerWarnings,
    Socket,
    longest_wait_s,
    make_socket,
    wait_for_message,
    warn_if_open,
)
from testbed.config import Config
from testbed.errors import RefusedError

_WATCHED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
)
_BROKEN_HANDSHAKES_TO_REPORT = 3  # one alone may be an ER that was just stopping


class Peer:
    def __init__(self, config: Config, role: str, expected: Any) -> None:
        self._config, self._role = config, role
        self._decode = wire.decoder(expected)
        self._warnings = PeerWarnings()
        self._broken_handshakes = 0
        self._keys = None
        if config.bus.keys:
            folder = Path(config.bus.keys)
            self._keys = (keys.secret_key(folder, role), keys.public_key(folder, keys.ER))
        warn_if_open(config)
        self._context: zmq.Context[Socket] = zmq.Context()
        self._connect()

    def send(self, message: Struct) -> bool:
        """False if there is no connection. Never waits, and never queues for later."""
        try:
            self._socket.send(wire.encode(message), NO_WAIT)
        except zmq.Again:
            return False
        return True

    def receive(self, wait_s: float | None = None, wake_fd: int | None = None) -> Any:
        """Waits `wait_s`, or by default the longest wait. None if nothing usable came."""
        if wait_s is None and wake_fd is not None:
            wait_s = longest_wait_s(self._config)
        if wait_s is not None and not wait_for_message(self._socket, wait_s, wake_fd):
            return None
        try:
            return self._decode(self._socket.recv())
        except zmq.Again:
            return None
        except wire.VersionError as error:
            raise RefusedError(f"the ER at {self._config.bus.address} cannot serve us: {error}") from None
        except wire.MalformedError as error:
            self._warnings.add(f"dropped a malformed message: {error}")
            return None

    def check_handshake(self) -> None:
        """Raises if the ER refused our handshake, which ZeroMQ would not otherwise mention."""
        er = f"the ER at {self._config.bus.address}"
        while self._monitor.poll(0):
            # pyzmq's own parser would load asyncio, which is a tenth of a daemon's start.
            event = int.from_bytes(self._monitor.recv_multipart()[0][:2], sys.byteorder)
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise RefusedError(f"{er} rejected our key; copy {self._role}.public to its keys folder and restart it")
            self._broken_handshakes = 0 if event == zmq.EVENT_HANDSHAKE_SUCCEEDED else self._broken_handshakes + 1
            if event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
                raise RefusedError(f"{er} rejected our handshake: only one of us has [bus] keys, or it is not an ER")
            if self._broken_handshakes >= _BROKEN_HANDSHAKES_TO_REPORT:
                self._warnings.add(
                    f"{er} keeps breaking off the handshake: our er.public is not its key, "
                    "only one of us has [bus] keys, or something else is on that port"
                )

    def reconnect(self) -> None:
        """After a partition, TCP can back off for minutes; a new connection does not."""
        self._disconnect(linger_ms=0)
        self._connect()

    def close(self) -> None:
        self._disconnect(linger_ms=None)
        self._context.term()

    def _connect(self) -> None:
        self._socket = socket = make_socket(self._context, zmq.DEALER, self._config)
        socket.immediate = True  # else messages queue while the ER is down, and arrive stale
        socket.routing_id = b"r" + os.urandom(16)
        if self._keys:
            socket.curve_secretkey, socket.curve_serverkey = self._keys
            socket.curve_publickey = zmq.curve_public(self._keys[0])
        self._monitor = socket.get_monitor_socket(_WATCHED, f"inproc://monitor-{os.urandom(8).hex()}")
        socket.connect(self._config.address.to_connect)

    def _disconnect(self, linger_ms: int | None) -> None:
        self._socket.disable_monitor()
        self._monitor.close(0)
        self._socket.close(linger_ms)


def receive_from_each(peers: Sequence[Peer], wait_s: float | None, wake_fd: int | None) -> list[Any]:
    """As `receive`, until any of them has a message."""
    if len(peers) == 1:  # which can do without a poll, and so makes a quicker slot
        return [peers[0].receive(wait_s, wake_fd)]
    watched: list[tuple[Any, int]] = [(peer._socket, zmq.POLLIN) for peer in peers]
    if wake_fd is not None:
        watched.append((wake_fd, zmq.POLLIN))
    zmq.zmq_poll(watched, round(1000 * (wait_s or longest_wait_s(peers[0]._config))))
    return [peer.receive(0.0) for peer in peers]
