"""Stopping on a signal without ever interrupting the clean-up."""

import os
import signal
import threading
from types import FrameType

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class StopFlag:
    """Set by a signal and polled by a daemon, which therefore never stops halfway through a radio write."""

    def __init__(self) -> None:
        self.is_set = False


def stop_flag(*, with_stdin: bool = False) -> StopFlag:
    """`with_stdin` also stops when standard input closes, as it does when the parent dies in any way."""
    flag = StopFlag()

    def stop(_number: int, _frame: FrameType | None) -> None:
        flag.is_set = True
        ignore_stop_signals()  # each signal restarts a blocking receive, so a held Ctrl-C would never let it end

    for number in _STOP_SIGNALS:
        signal.signal(number, stop)
    if with_stdin:
        threading.Thread(target=_set_at_end_of_input, args=(flag,), daemon=True).start()
    return flag


def _set_at_end_of_input(flag: StopFlag) -> None:
    while os.read(0, 1024):
        pass
    flag.is_set = True


def ignore_stop_signals() -> None:
    """Unlike a handler, this outlasts the interpreter's own shutdown."""
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def interrupt_once() -> None:
    """The first stop signal raises KeyboardInterrupt; later ones are ignored."""

    def interrupt(_number: int, _frame: FrameType | None) -> None:
        ignore_stop_signals()
        raise KeyboardInterrupt

    for number in _STOP_SIGNALS:
        # Under nohup the user has asked to survive a closed terminal.
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, interrupt)
