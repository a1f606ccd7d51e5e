"""What /status.json says. One thread reads the folder, however many pages are open."""

import contextlib
import math
import socket
import threading
import time
from pathlib import Path
from typing import Any

from testbed.campaign.folder import DEFAULT_PARENT, has_database, is_yet_to_begin, latest
from testbed.campaign.heartbeat import Age, HeartbeatReader
from testbed.config import Config, load_config
from testbed.errors import InputError, TestbedError, explain
from testbed.watch.bench import LiveBench, daemons, rf, with_states
from testbed.watch.results import LiveResults, clipped

LOOK_EVERY_S = 0.4
_DEAD_AFTER_S = 3.0
_OLD_AFTER_S = 10.0
_NEWER_EVERY_S = 2.0


class LiveCampaign:
    """`look` belongs to one thread; any may call `status`. Raises if the folder holds no campaign."""

    def __init__(self, folder: Path, config: Config | None) -> None:
        self._results = LiveResults(folder)
        self.folder, self._config = self._results.reader.folder, config
        self._lock = threading.Lock()
        self._heartbeat = HeartbeatReader(self.folder)
        self._reading_age = Age()
        self._trial_age = Age()  # under --record, trials go on without readings
        self._seen: dict[str, Any] = {}
        self._has_ended = self._was_beating = False
        self._problem, self._looked_at = "", -math.inf
        self.last_read_s = 0.0  # since 1970
        self._bus: object = ()
        self.bench = LiveBench(None)
        self.look()
        if self._problem:
            raise InputError(self._problem)

    def look(self) -> None:
        with self._lock:
            is_beating = self._beat_age_s() < _DEAD_AFTER_S
        has_revived, self._was_beating = is_beating and not self._was_beating and bool(self._seen), is_beating
        is_new = False
        try:
            seen = None if self._problem or has_revived else self._results.look()
            while seen is None:
                self._results, is_new = LiveResults(self.folder), True
                seen = self._results.look()
            self._join_bus()
        except Exception as error:  # whatever has become of the folder, the page must say so and not freeze
            self._problem = explain(error)
            return
        results, now = self._results, time.monotonic()
        with self._lock:
            if is_new:  # its latest reading may be another campaign's, and old
                self._reading_age = Age()
                self._trial_age = Age()
            self.last_read_s = time.time()
            if reading := results.latest_slot:
                which = (reading.attempt.id, reading.number)
                self._reading_age.look(which, reading.stored_s, now, time.time())
            if results.latest_trial_s is not None:
                self._trial_age.look(seen["trials_done"], results.latest_trial_s, now, time.time())
            self._seen = seen
            self._has_ended = results.run.has_ended
            self._problem = ""
            self._looked_at = now

    def status(self) -> dict[str, Any]:
        """Ages are taken now, so that a stall of our own shows too."""
        with self._lock:
            beat_s, now = self._beat_age_s(), time.monotonic()
            seen, told, data_s = self._seen, self._heartbeat.campaign, self._reading_age.seconds(now)
            idle_s = min(data_s, self._trial_age.seconds(now))
            problem = self._problem or "reading the results takes too long" * (now - self._looked_at > _OLD_AFTER_S)
            done, planned = seen["trials_done"], seen["trials_planned"]
            # An earlier release's runner has no heartbeat.
            state = runner_state(done == planned, self._has_ended, beat_s if told else data_s)
        running = told if state == "running" else None
        reader, er = self._results.reader, self.bench.state(now)
        ets = [et["id"] for et in reader.config["et"]] * (reader.engine == "bus")
        ers = self._results.ers if reader.engine == "bus" else []
        is_old = state == "running" and idle_s > _OLD_AFTER_S and bool(seen["reading"])
        return {
            "folder": clipped(self.folder, 600),
            "state": state,
            "stale": state in ("stopped", "dead") or is_old or bool(problem),
            "problem": clipped(problem, 600),
            "data_age_s": round(data_s, 2),
            "share_done": told.share_done if told and state != "finished" else done / planned,
            "eta_s": running.eta_s if running and not is_old else None,
            **rf(er, self.bench.trouble, reader.mode, ets, reader.engine == "bus" or bool(self._config)),
            "holder": clipped(er.holder, 200) if er and er.holder else None,
            "daemons": daemons(er, ets, ers) if er else None,
            "bus_trouble": "" if er else clipped(self.bench.trouble, 400),
            **seen,
            "receivers": with_states(seen["receivers"], er),
        }

    def _beat_age_s(self) -> float:
        self._heartbeat.look()
        return self._heartbeat.age.seconds(time.monotonic())

    def _join_bus(self) -> None:
        """That of --config, or else the one that the campaign's last run used."""
        reader = self._results.reader
        host = self._results.run.host
        bus = {key: value for key, value in reader.config["bus"].items() if value is not None}
        if (bus, host) == self._bus:
            return
        self.bench.close()
        self._bus, config = (bus, host), self._config or load_config({"bus": bus}, lenient=True)
        if not self._config and reader.engine != "bus":
            self.bench = LiveBench(None, "a simulation has no daemons")
        elif not self._config and host != socket.gethostname() and config.address.peer_host.startswith("127."):
            self.bench = LiveBench(None, f"its ER was on {host}; to reach it, give watch a --config")
        else:
            self.bench = LiveBench(config)


def runner_state(is_complete: bool, has_ended: bool, silent_s: float) -> str:
    if is_complete:
        return "finished"
    return "stopped" if has_ended else "running" if silent_s < _DEAD_AFTER_S else "dead"


def waiting_status(place: str) -> dict[str, Any]:
    """It has every key of a campaign's status, so that a script finds none missing."""
    reason = "no campaign has begun"
    return {
        "folder": clipped(place, 600),
        "state": "waiting",
        "stale": False,
        "problem": "",
        "data_age_s": None,
        "share_done": 0.0,
        "eta_s": None,
        "rf": "unknown",
        "rf_simulated": False,
        "rf_reason": reason,
        "holder": None,
        "daemons": None,
        "bus_trouble": reason,
        "name": "",
        "mode": None,
        "mode_label": "",
        "mode_detail": "",
        "trials_done": 0,
        "trials_planned": None,  # 0 would look like a campaign that is complete
        "power_kind": None,
        "unit": "",
        "power_w": None,
        "reading": None,
        "receivers": [],
        "stopped_by": "",
        "failed_attempts": 0,
        "failures": [],
        "notes": {},
        "summary": {"headings": [], "rows": [], "ers": {"headings": [], "rows": []}, "caveats": [], "doubts": []},
        "curves": {},
    }


class Watch:
    """With no `folder`, it shows the latest campaign, and moves on to a newer one once that is no longer running.

    If none has begun, `campaign` is None, for at most `wait_s`.
    """

    def __init__(self, folder: Path | None, config: Config | None, wait_s: float = 0.0) -> None:
        self._folder = folder
        self._config = config
        self._wait_s = wait_s
        self._stop = threading.Event()
        self._failure: Exception | None = None
        self.campaign: LiveCampaign | None = None
        if not wait_s or not is_yet_to_begin(folder):
            self.campaign = self._open()
        threading.Thread(target=self._run, name="results", daemon=True).start()

    @property
    def place(self) -> str:
        if self.campaign:
            return str(self.campaign.folder)
        return str(self._folder or f"{DEFAULT_PARENT}/")

    def status(self) -> dict[str, Any]:
        return self.campaign.status() if self.campaign else waiting_status(self.place)

    def check(self) -> None:
        """Raises if the wait has failed: it ran out, or what came is no campaign."""
        if self._failure:
            raise self._failure

    def close(self) -> None:
        self._stop.set()
        if self.campaign:
            self.campaign.bench.close()

    def _open(self) -> LiveCampaign:
        return LiveCampaign(self._folder or latest(), self._config)

    def _run(self) -> None:
        try:
            self.campaign = self.campaign or self._wait_for_campaign()
        except Exception as error:  # only the main thread can end the command
            self._failure = error
        if self.campaign:
            self._keep_looking(self.campaign)

    def _wait_for_campaign(self) -> LiveCampaign | None:
        """None if it is closed first."""
        deadline = time.monotonic() + self._wait_s
        while not self._stop.wait(LOOK_EVERY_S):
            if not is_yet_to_begin(self._folder):
                return self._open()
            if time.monotonic() >= deadline:
                raise InputError(
                    f"no campaign began in {self.place} within {self._wait_s:g} s; start one, or give a longer --wait"
                )
        return None

    def _keep_looking(self, campaign: LiveCampaign) -> None:
        newer_at = 0.0
        while not self._stop.wait(LOOK_EVERY_S):
            campaign.look()
            if self._folder is None and time.monotonic() >= newer_at and campaign.status()["state"] != "running":
                newer_at = time.monotonic() + _NEWER_EVERY_S
                if newer := self._newer_than(campaign):
                    self.campaign = newer
                    campaign.bench.close()
                    campaign = newer

    def _newer_than(self, campaign: LiveCampaign) -> LiveCampaign | None:
        # One that has vanished gives way to a later campaign, but not to an earlier one.
        since_s = 0.0 if has_database(campaign.folder) else campaign.last_read_s
        with contextlib.suppress(TestbedError, OSError):  # there is none, or it cannot be read
            folder = latest(since_s=since_s)
            if folder != campaign.folder:
                return LiveCampaign(folder, self._config)
        return None
