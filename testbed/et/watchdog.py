"""Tells systemd that the daemon's loop is turning. A frozen ET cannot enforce its lease; systemd can end it."""

import contextlib
import os
import socket


def feed_watchdog() -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notifier:
            notifier.sendto(b"WATCHDOG=1", socket.MSG_DONTWAIT, "\0" + address[1:] if address[0] == "@" else address)
