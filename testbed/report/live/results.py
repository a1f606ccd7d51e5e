"""What a result folder holds so far. After the first look it reads only what is new."""

import json
import sqlite3
import time
from datetime import datetime
from pathlib import Path
from typing import Any

from testbed.campaign.database import FAILED, UNFINISHED
from testbed.campaign.reader import Reader
from testbed.devices.meters.reading import BELOW_FLOOR, SATURATED
from testbed.files.text import printable
from testbed.findings.sentences import as_sentence
from testbed.report.caveats import caveats
from testbed.report.estimate import student_quantile
from testbed.report.live.curves import ScanMap, Trace, shown
from testbed.report.summary import describe_point, mode_detail, mode_label, summarise, summary_table
from testbed.trial.places import Grid

_MOST_FAILURES, _MOST_POINTS, _MOST_NOTES = 20, 100, 20
_ATTEMPTS_SEARCHED = 5  # for one that reached a stage
_SUMMARY_DUTY = 0.01  # it reads every trial again, so a large one is renewed less often


def clipped(text: object, length: int) -> str:
    """So that an update stays small. The whole text is in the results."""
    data = printable(str(text)).encode()
    return data[:length].decode(errors="ignore") + "…" * (len(data) > length)


class LiveResults:
    """Good for one run of a campaign. A resumed one may have another plan, and needs a new one."""

    def __init__(self, folder: Path) -> None:
        reader = self.reader = Reader(folder)
        student_quantile(1)  # loads scipy, which would else count as the cost of a summary
        with reader.connected() as database:
            self._run = _latest_run(database)[:2]
            rows = database.execute("SELECT id, experiment, planned, parameters, swept FROM points").fetchall()
            self.host = json.loads(_latest_run(database)[3]).get("host")
        self._parameters = {id_: json.loads(parameters) for id_, _, _, parameters, _ in rows}
        self._names = {
            id_: f"{experiment}, {describe_point(self._parameters[id_], json.loads(swept))}"
            for id_, experiment, _, _, swept in rows
        }
        self._points_with = {
            stage: json.dumps([id_ for id_, parameters in self._parameters.items() if parameters.get(key)])
            for stage, key in (("train", "protocol"), ("hold", "hold_slots"), ("scan", "scan"))
        }
        self._planned = sum(row[2] for row in rows)
        self._in_watts = reader.power_kind != "uncalibrated"
        self._settled_id = self._done = self._failed = 0
        self._failures: list[dict[str, Any]] = []
        self._curves: dict[str, tuple[int, str, Trace | ScanMap]] = {}
        self._summary: dict[str, Any] = {}
        self._summary_of, self._summary_at = -1, 0.0
        self.has_ended = False
        self.latest_reading: tuple[int, int] | None = None
        self.latest_stored_s = 0.0  # since 1970, by the runner's clock

    def look(self) -> dict[str, Any] | None:
        """None if another run has begun."""
        reader = self.reader
        with reader.connected() as database:
            database.execute("BEGIN")  # one moment, for all that follows
            run = _latest_run(database)
            if run[:2] != self._run:
                return None
            self.has_ended = run[2] is not None
            self._follow_stages(database)
            self._count_attempts(database)
            latest = self._latest(database)
        return {
            "name": clipped(reader.config_file, 200),
            "mode": reader.mode,
            "mode_label": mode_label(reader.mode, reader.engine),
            "mode_detail": mode_detail(reader.mode, reader.engine),
            "trials_done": self._done,
            "trials_planned": self._planned,
            "power_kind": reader.power_kind,
            "unit": {"uncalibrated": clipped(reader.raw_unit, 40), "relative": "dB"}.get(reader.power_kind, "dBm"),
            **latest,
            "stopped_by": clipped(reader.stopped_by(), 600) if self.has_ended else "",
            "failed_attempts": self._failed,
            "failures": self._failures,
            "notes": {clipped(key, 60): clipped(text, 200) for key, text in list(reader.notes.items())[:_MOST_NOTES]},
            "summary": self._summarise(),
            "curves": {stage: {"of": name} | curve.numbers() for stage, (_, name, curve) in self._curves.items()},
        }

    def _name(self, point_id: int, trial: int, attempt: int) -> str:
        return f"{clipped(self._names[point_id], 200)}, trial {trial}" + f", attempt {attempt}" * (attempt > 1)

    def _count_attempts(self, database: sqlite3.Connection) -> None:
        """Only the last row of `trials` is ever rewritten."""
        query = "SELECT id - (status = ?) FROM trials ORDER BY id DESC LIMIT 1"
        (settled_id,) = database.execute(query, (UNFINISHED,)).fetchone() or (0,)
        new, failed = f"FROM trials WHERE id > {self._settled_id} AND id <= {settled_id}", f"status LIKE '{FAILED}%'"
        done, failures = database.execute(f"SELECT total(status = 'ok'), total({failed}) {new}").fetchone()
        query = f"SELECT ended, status, point_id, trial, attempt {new} AND {failed} ORDER BY id DESC LIMIT ?"
        found = [
            {"ended": ended, "of": self._name(*which), "cause": clipped(status.removeprefix(FAILED), 600)}
            for ended, status, *which in database.execute(query, (_MOST_FAILURES,))
        ]
        self._failures = (found + self._failures)[:_MOST_FAILURES]
        self._settled_id, self._done, self._failed = settled_id, self._done + int(done), self._failed + int(failures)

    def _follow_stages(self, database: sqlite3.Connection) -> None:
        """Each stage shows the latest attempt that reached it, so a short trial does not hide a night's hold."""
        attempts = (
            "SELECT id, point_id, trial, attempt FROM trials WHERE id > ? "
            "AND +point_id IN (SELECT value FROM json_each(?)) ORDER BY id DESC LIMIT ?"
        )
        first = "SELECT reading FROM slots WHERE trial_id = ? AND stage = ? ORDER BY reading LIMIT 1"
        for stage, points in self._points_with.items():
            after = max(self._settled_id, self._curves[stage][0] if stage in self._curves else 0)
            for id_, point_id, *which in database.execute(attempts, (after, points, _ATTEMPTS_SEARCHED)).fetchall():
                if found := database.execute(first, (id_, stage)).fetchone():
                    curve: Trace | ScanMap = Trace(id_, stage, found[0], self._in_watts)
                    if stage == "scan":
                        curve = ScanMap(id_, Grid.parse(self._parameters[point_id]["scan"]), self._in_watts)
                    self._curves[stage] = (id_, self._name(point_id, *which), curve)
                    break
            if stage in self._curves:
                self._curves[stage][2].extend(database)

    def _latest(self, database: sqlite3.Connection) -> dict[str, Any]:
        query = (
            "SELECT trial_id, reading, ended, stage, slot, s.power_w, s.raw, flags, point_id, trial, attempt "
            "FROM slots s CROSS JOIN trials ON id = trial_id ORDER BY trial_id DESC, reading DESC LIMIT 1"
        )
        if not (row := database.execute(query).fetchone()):
            return {"power_w": None, "reading": None}
        trial_id, number, ended, stage, slot, power_w, raw, flags, *which = row
        self.latest_reading, self.latest_stored_s = (trial_id, number), datetime.fromisoformat(ended).timestamp()
        reading = {
            "of": self._name(*which),
            "stage": stage,
            "slot": slot,
            "level": shown(power_w if self._in_watts else raw, self._in_watts),
            "raw": raw,
            "saturated": bool(flags & SATURATED),
            "below_floor": bool(flags & BELOW_FLOOR),
        }
        return {"power_w": power_w, "reading": reading}

    def _summarise(self) -> dict[str, Any]:
        if self._summary_of != self._done and (self.has_ended or time.monotonic() >= self._summary_at):
            began_s = time.thread_time()
            points = summarise(self.reader)
            headings, rows = summary_table(self.reader, points[:_MOST_POINTS])
            cut = [f"{len(points) - _MOST_POINTS} more points are in the report."] * (len(points) > _MOST_POINTS)
            cells = [[clipped(cell, 120) for cell in row] for row in rows]
            notes = [as_sentence(str(caveat)) for caveat in caveats(self.reader, points)]
            doubts = [
                {"code": doubt.code, "trials": trials, "cause": doubt.cause, "remedy": doubt.remedy}
                for trials, doubt in self.reader.doubts()
            ]
            self._summary = {"headings": headings, "rows": cells, "caveats": cut + notes, "doubts": doubts}
            self._summary_of = self._done
            self._summary_at = time.monotonic() + (time.thread_time() - began_s) / _SUMMARY_DUTY
        return self._summary


def _latest_run(database: sqlite3.Connection) -> tuple[Any, ...]:
    return tuple(database.execute("SELECT id, started, ended, software FROM runs ORDER BY id DESC LIMIT 1").fetchone())
