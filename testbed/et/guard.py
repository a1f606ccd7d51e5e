"""A second process that silences the radio when its daemon cannot: because it was killed, or is frozen.

Over USB a Pluto notices neither, and keeps its full carrier on.
"""

import contextlib
import logging
import math
import os
import pickle
import select
import signal
import socket
import subprocess
import sys
import time

from testbed.children import python_command
from testbed.devices.base import Radio, make_radio
from testbed.errors import explain
from testbed.signals import ignore_stop_signals

log = logging.getLogger("testbed.guard")

# As shares of lease_s. Both fit within the margin by which an ET ends its lease early.
_GRACE, _LAST_CALL = 0.075, 0.05
_TRY_FOR_S, _RETRY_S = 5.0, 0.05


class Guard:
    """The daemon's end. It never waits for the guard, and starts another if that one has gone."""

    def __init__(self, et: int, lease_s: float) -> None:
        self._arguments = (str(et), str(lease_s), str(os.getpid()))
        self._radio: tuple[object, ...] | None = None  # a function that makes it, and its arguments
        self._start()

    def watch(self, radio: Radio) -> Radio:
        self._radio = (make_radio, type(radio), radio.settings, radio.frequency_hz, radio.channels_in_use)
        self._tell(self._radio)
        return radio

    def silent_by(self, moment: float) -> None:
        """By the monotonic clock. Infinite while the radio is known to be silent."""
        self._tell(moment)

    def close(self, radio_is_off: bool) -> None:
        if radio_is_off:
            self._tell(None)
        self._socket.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(1)

    def _start(self) -> None:
        self._socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        command, environment = python_command(__name__, *self._arguments)
        with theirs:  # in a session of its own, so that it outlives a kill of the daemon's whole group
            self._process = subprocess.Popen(command, stdin=theirs.fileno(), env=environment, start_new_session=True)

    def _tell(self, message: object) -> None:
        try:
            self._socket.send(pickle.dumps(message), socket.MSG_DONTWAIT)
        except OSError:
            log.warning("the radio's guard process is gone or frozen; starting another")
            self._process.kill()
            self._process.wait(1)
            self._socket.close()
            self._start()
            with contextlib.suppress(OSError):
                for again in (self._radio, message) if self._radio else (message,):
                    self._socket.send(pickle.dumps(again), socket.MSG_DONTWAIT)


def _serve(daemon: socket.socket, lease_s: float, daemon_pid: int) -> None:
    radio: Radio | None = None
    deadline = handled = math.inf
    while True:
        wait_s = None if deadline == handled or math.isinf(deadline) else deadline + _GRACE * lease_s - time.monotonic()
        if not select.select([daemon], [], [], wait_s and max(wait_s, 0.0))[0]:
            handled = deadline
            failed = radio and _force_off(radio, "its daemon did not in time")
            if failed and not select.select([daemon], [], [], _LAST_CALL * lease_s)[0] and os.getppid() == daemon_pid:
                log.error("killing the frozen daemon, which may be what keeps us from its radio")
                os.kill(daemon_pid, signal.SIGKILL)
        elif not (data := daemon.recv(2**16)):
            break
        elif (message := pickle.loads(data)) is None:
            return
        elif isinstance(message, tuple):
            radio = message[0](*message[1:])
        else:
            deadline = message
    give_up_at = time.monotonic() + _TRY_FOR_S * math.isfinite(deadline)
    while radio and _force_off(radio, "its daemon has died") and time.monotonic() < give_up_at:
        time.sleep(_RETRY_S)


def _force_off(radio: Radio, why: str) -> bool:
    """True if it failed."""
    try:
        radio.force_off()
    except Exception as error:
        log.error("%s, and the radio may still be on: %s", why, explain(error))
        return True
    log.warning("silenced the radio, as %s", why)
    return False


if __name__ == "__main__":
    ignore_stop_signals()  # it ends when the daemon does
    logging.basicConfig(format=f"%(asctime)s %(levelname)s guard of ET {sys.argv[1]}: %(message)s")
    _serve(socket.socket(fileno=0), float(sys.argv[2]), int(sys.argv[3]))
