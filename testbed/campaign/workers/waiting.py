"""Waiting for a simulation's workers: never in silence, and never for ever."""

import logging
import time
from concurrent import futures

log = logging.getLogger(__name__)

_LIMIT_S = 3600.0
_FIRST_WORD_S = 5.0
_REMIND_EVERY_S = 60.0
_GLANCE_S = 0.2  # on Windows, Ctrl-C does not interrupt a wait


class Waiter:
    """`is_users` says that the executor is the user's own, which may have no workers and cannot be asked."""

    def __init__(self, is_users: bool) -> None:
        self._whom = "the executor" if is_users else "the worker processes"
        self._advice = "; check that it has workers, and that they are free" if is_users else ""
        self._quiet_s = _FIRST_WORD_S if is_users else _REMIND_EVERY_S

    def result(self, task: futures.Future[bytes]) -> bytes:
        began_at = time.monotonic()
        speak_after_s = self._quiet_s
        while not task.done():
            waited_s = time.monotonic() - began_at
            if waited_s >= _LIMIT_S:
                raise TimeoutError(f"no result came from {self._whom} in {_LIMIT_S:g} s{self._advice}")
            if waited_s >= speak_after_s:
                text = "waiting for a result from %s, for %.0f s of at most %g s%s"
                log.warning(text, self._whom, waited_s, _LIMIT_S, self._advice)
                speak_after_s = waited_s + _REMIND_EVERY_S
            futures.wait([task], _GLANCE_S)
        self._quiet_s = _REMIND_EVERY_S  # it has workers, so a slow task is no news
        return task.result()
