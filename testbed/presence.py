"""Which of our processes live on this machine, by abstract sockets: they need no folder and end with their owner."""

import contextlib
import hashlib
import os
import socket
import struct
import time
from pathlib import Path

_TIME = struct.Struct("d")


class Presence:
    """Says that this process is `name`. With `alone`, raises OSError if another already is."""

    def __init__(self, *name: object, alone: bool = False) -> None:
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            self._socket.bind(f"\0{_prefix(name)}{'' if alone else os.urandom(4).hex()}")
        except OSError:
            self.close()
            raise

    def asked_off_at(self) -> float | None:
        """When `ask_off` was called, by the monotonic clock, if it was since the last look."""
        try:
            return min(time.monotonic(), float(_TIME.unpack(self._socket.recv(_TIME.size))[0]))
        except (OSError, struct.error):
            return None

    def close(self) -> None:
        self._socket.close()


def present(*name: object) -> list[str]:
    """The sockets of the processes that are `name`, frozen ones too."""
    prefix = f"@{_prefix(name)}".encode()
    return ["\0" + word[1:].decode() for word in Path("/proc/net/unix").read_bytes().split() if word.startswith(prefix)]


def ask_off(*name: object) -> None:
    """Never waits. A frozen process finds the request when it thaws."""
    for address in present(*name):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.sendto(_TIME.pack(time.monotonic()), socket.MSG_DONTWAIT, address)


def _prefix(name: tuple[object, ...]) -> str:
    return f"testbed/{hashlib.sha256(ascii(name).encode()).hexdigest()[:24]}/"
