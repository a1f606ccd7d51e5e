"""Which of our processes live on this machine, by abstract sockets: they need no folder and end with their owner."""

import contextlib
import hashlib
import os
import select
import socket
import struct
import time
from pathlib import Path

_TIME = struct.Struct("d")


class Presence:
    """Says that this process is `name`. With `alone`, raises OSError if another already is."""

    def __init__(self, *name: object, alone: bool = False) -> None:
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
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


def present(*name: object) -> list[str]:
    """The sockets of the processes that are `name`, frozen ones too."""
    prefix = f"@{_prefix(name)}".encode()
    return ["\0" + word[1:].decode() for word in Path("/proc/net/unix").read_bytes().split() if word.startswith(prefix)]


def ask_off(*name: object, wait_s: float = 0.0) -> str | None:
    """A frozen process finds the request when it thaws. With `wait_s` it is also asked for an answer."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        if wait_s:
            sender.bind("")  # any free abstract name
        for address in (asked := present(*name)):
            with contextlib.suppress(OSError):
                sender.sendto(_TIME.pack(time.monotonic()), socket.MSG_DONTWAIT, address)
        if wait_s and asked and select.select([sender], [], [], wait_s)[0]:
            return sender.recv(64).decode(errors="replace")
    return None


def _prefix(name: tuple[object, ...]) -> str:
    return f"testbed/{hashlib.sha256(ascii(name).encode()).hexdigest()[:24]}/"
