"""runner.json in a result folder: rewritten twice a second, so that whoever reads the folder sees that it lives."""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import msgspec

from testbed.bus.messages import CampaignState

HEARTBEAT_FILE = "runner.json"
_EVERY_S = 0.5
_CLOCK_SLACK_S = 1.0


class _Beat(msgspec.Struct, frozen=True):
    time_s: float  # since 1970
    campaign: CampaignState


@contextlib.contextmanager
def heartbeat(folder: Path, state: Callable[[], CampaignState]) -> Iterator[None]:
    """A thread beats, since the runner may rightly wait for minutes. A failure to write never stops a campaign."""
    path, stop = folder / HEARTBEAT_FILE, threading.Event()

    def beat() -> None:
        # In place, as a rename would flush the disk that the readings need.
        with contextlib.suppress(OSError), os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            file.write(msgspec.json.encode(_Beat(time.time(), state())))
            file.truncate()

    def keep_beating() -> None:
        while not stop.wait(_EVERY_S):
            beat()

    beat()
    thread = threading.Thread(target=keep_beating, name="runner.json", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(5)
        with contextlib.suppress(OSError):
            path.unlink()


class Age:
    """The age of the latest change to something that another machine dates, by a clock that may differ from ours."""

    def __init__(self) -> None:
        self._value: object = None
        self._changed_at = self._looked_at = -math.inf

    def look(self, value: object, dated_s: float, now: float, wall_s: float) -> None:
        """`now` is monotonic. A change that we witness is dated by us; a first sight must go by `dated_s`."""
        if value != self._value:
            age_s = wall_s - dated_s
            witnessed_s = now - self._looked_at if self._value is not None else math.inf
            self._value = value
            self._changed_at = now - min(witnessed_s, max(0.0, age_s) if age_s > -_CLOCK_SLACK_S else math.inf)
        self._looked_at = now

    def seconds(self, now: float) -> float:
        """Infinite while it is not known."""
        return now - self._changed_at


class HeartbeatReader:
    def __init__(self, folder: Path) -> None:
        self._path = folder / HEARTBEAT_FILE
        self.campaign: CampaignState | None = None
        self.age = Age()

    def look(self) -> None:
        """A beat that is absent or half written is no beat."""
        with contextlib.suppress(OSError, ValueError, msgspec.MsgspecError), self._path.open("rb") as file:
            beat = msgspec.json.decode(file.read(2**16), type=_Beat)
            self.campaign = beat.campaign
            self.age.look(beat.time_s, beat.time_s, time.monotonic(), time.time())
