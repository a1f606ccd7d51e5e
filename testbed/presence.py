"""Which of our processes live on this machine, by abstract sockets: they need no folder and end with their owner.

Only Linux has them. Elsewhere nobody is found, and `can_look` says that this proves nothing.
"""

import contextlib
import hashlib
import os
import select
import socket
import struct
import sys
import time
from pathlib import Path

_TIME = struct.Struct("d")
_ALL_SOCKETS = Path("/proc/net/unix")


class Presence:
    """Says that this process is `name`. With `alone`, raises OSError if another already is."""

    def __init__(self, *name: object, alone: bool = False) -> None:
        self._socket = _new_socket()
        self.owes_answer: set[bytes] = set()  # to those who have asked for off
        try:
            self._socket.bind(f"\0{_prefix(name)}{'' if alone else os.urandom(4).hex()}")
        except OSError:
            self.close()
            raise

    def asked_off_at(self) -> float | None:
        """When `ask_off` was called, by the monotonic clock, if it was since the last look."""
        try:
            data, asker = self._socket.recvfrom(_TIME.size)
            (moment,) = _TIME.unpack(data)
        except (OSError, struct.error):
            return None
        if asker:
            self.owes_answer.add(asker)
        return min(time.monotonic(), float(moment))

    def answer(self, text: str) -> None:
        while self.owes_answer:
            with contextlib.suppress(OSError):
                self._socket.sendto(text.encode(), self.owes_answer.pop())

    def close(self) -> None:
        self._socket.close()


def can_look() -> bool:
    return sys.platform == "linux" and os.access(_ALL_SOCKETS, os.R_OK)


def present(*name: object) -> list[str]:
    """The sockets of the processes that are `name`, frozen ones too."""
    if not can_look():
        return []
    prefix = f"@{_prefix(name)}".encode()
    return ["\0" + word[1:].decode() for word in _ALL_SOCKETS.read_bytes().split() if word.startswith(prefix)]


def ask_off(*name: object, wait_s: float = 0.0) -> str | None:
    """A frozen process finds the request when it thaws. With `wait_s` it is also asked for an answer."""
    asked = present(*name)
    if not asked:
        return None
    with _new_socket() as sender:
        if wait_s:
            sender.bind("")  # any free abstract name
        for address in asked:
            with contextlib.suppress(OSError):
                sender.sendto(_TIME.pack(time.monotonic()), address)
        if wait_s and select.select([sender], [], [], wait_s)[0]:
            return sender.recv(64).decode(errors="replace")
    return None


def _new_socket() -> socket.socket:
    if sys.platform != "linux":
        raise OSError("only Linux has abstract sockets")
    return socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)


def _prefix(name: tuple[object, ...]) -> str:
    return f"testbed/{hashlib.sha256(ascii(name).encode()).hexdigest()[:24]}/"
