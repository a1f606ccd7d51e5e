"""Stopping on a signal without ever interrupting the clean-up."""

import os
import signal
import threading
from collections.abc import Callable

# Only Windows has SIGBREAK, for Ctrl-Break, and it has no SIGHUP.
_STOP_SIGNALS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")]


def stop_flag(*, with_stdin: bool = False) -> threading.Event:
    """Set by a signal and polled by a daemon, which therefore never stops halfway through a radio write.

    `with_stdin` also stops when standard input closes, as it does when the parent dies in any way.
    """
    flag = threading.Event()

    def stop(*_: object) -> None:
        ignore_stop_signals()  # each signal restarts a blocking receive, so a held Ctrl-C would never let it end
        flag.set()

    def wait_for_end_of_input() -> None:
        while os.read(0, 1024):
            pass
        flag.set()

    _on_stop_signals(stop)
    if with_stdin:
        threading.Thread(target=wait_for_end_of_input, daemon=True).start()
    return flag


def ignore_stop_signals() -> None:
    """Unlike a handler, this outlasts the interpreter's own shutdown."""
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def interrupt_once() -> None:
    """The first stop signal raises KeyboardInterrupt; later ones are ignored."""

    def interrupt(*_: object) -> None:
        ignore_stop_signals()
        raise KeyboardInterrupt

    _on_stop_signals(interrupt)


def _on_stop_signals(handler: Callable[..., None]) -> None:
    for number in _STOP_SIGNALS:
        # Under nohup the user has asked to survive a closed terminal.
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, handler)
