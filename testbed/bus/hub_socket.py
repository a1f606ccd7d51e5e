"""The ER's socket: the one port of the bench."""

from pathlib import Path

import zmq
from msgspec import Struct

from testbed.bus import keys, wire
from testbed.bus.messages import Refused, ToEr
from testbed.bus.sockets import (
    MORE_NO_WAIT,
    NO_WAIT,
    PeerWarnings,
    Socket,
    longest_wait_s,
    make_socket,
    wait_for_message,
    warn_if_open,
)
from testbed.config import Config
from testbed.errors import TestbedError

# Who sent a message: its route, and under CURVE the role of its key.
Envelope = tuple[bytes, str | None, ToEr]


class HubSocket:
    def __init__(self, config: Config) -> None:
        self.warnings = PeerWarnings()
        self._longest_wait_s = longest_wait_s(config)
        self._decode = wire.decoder(ToEr)
        self._context: zmq.Context[Socket] = zmq.Context()
        self._socket = socket = make_socket(self._context, zmq.ROUTER, config)
        socket.router_mandatory = True  # else a full queue or a dead peer drops messages silently
        socket.router_handover = True  # a peer that reconnects replaces its half-open self
        self._monitor = socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
        self._key_check: _KeyCheck | None = None
        try:
            if config.bus.keys:
                socket.curve_secretkey = keys.secret_key(Path(config.bus.keys), keys.ER)
                socket.curve_server = True
                self._key_check = _KeyCheck(self._context, Path(config.bus.keys), self.warnings)
            warn_if_open(config)
            socket.bind(config.address.to_bind)
        except BaseException as error:
            self.close()
            if isinstance(error, zmq.ZMQError):
                hint = "; is another `testbed er` running?" if error.errno == zmq.EADDRINUSE else ""
                reason = zmq.strerror(error.errno or 0)
                raise TestbedError(f"cannot listen on {config.bus.address}: {reason}{hint}") from None
            raise

    def send(self, route: bytes, message: Struct) -> bool:
        """False if the peer is gone or its queue is full. Never waits."""
        if type(message) is Refused:
            self.warnings.add(f"refused a peer: {message.reason}")
        frame = wire.encode(message)
        try:
            self._socket.send(route, MORE_NO_WAIT)
            self._socket.send(frame, NO_WAIT)
        except zmq.ZMQError:
            return False
        return True

    def receive(self, wait_s: float, wake_fd: int | None) -> Envelope | None:
        """Waits `wait_s`, but never above the longest wait. None if nothing usable came."""
        socket = self._socket
        must_poll = wake_fd is not None or wait_s < self._longest_wait_s  # a plain receive is quicker
        if must_poll and not wait_for_message(socket, min(wait_s, self._longest_wait_s), wake_fd):
            return None
        try:
            route = socket.recv()
        except zmq.Again:
            return None
        frame = socket.recv(copy=False)
        if frame.more:
            socket.recv_multipart()
            self.warnings.add("dropped a malformed message: it has several parts")
            return None
        role = self._key_check.roles.get(str(frame.get("User-Id")), "") if self._key_check else None
        try:
            return route, role, self._decode(frame.bytes)
        except wire.VersionError as error:
            self.send(route, Refused(str(error)))  # it cannot read this, but it can read the version
        except wire.MalformedError as error:
            self.warnings.add(f"dropped a malformed message: {error}")
        return None

    def report_failed_handshakes(self) -> None:
        while self._monitor.poll(0):
            self._monitor.recv_multipart()
            self.warnings.add("rejected a peer: it has the wrong er.public key, or only one of us uses keys")

    def close(self) -> None:
        self._socket.disable_monitor()
        self._monitor.close(0)
        self._socket.close()
        if self._key_check:
            self._key_check.stop()
        self._context.term()


class _KeyCheck:
    """Admits the keys of the allow-list. Without an authenticator, CURVE would admit any."""

    def __init__(self, context: zmq.Context[Socket], folder: Path, warnings: PeerWarnings) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        self.roles = keys.allow_list(folder)
        self._folder, self._warnings = folder, warnings
        self._authenticator = ThreadAuthenticator(context)
        self._authenticator.configure_curve_callback("*", self)
        self._authenticator.start()

    def callback(self, _domain: str, key: bytes) -> bool:
        known = key.decode() in self.roles
        if not known:
            self._warnings.add(f"rejected a key: the public key {key.decode()[:8]}... is not in {self._folder}")
        return known

    def stop(self) -> None:
        self._authenticator.stop()
