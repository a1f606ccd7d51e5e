"""What a result folder holds so far. After the first look it reads only what is new."""

import time
from itertools import islice
from pathlib import Path
from typing import Any

from testbed.files.text import printable
from testbed.findings.sentences import as_sentence
from testbed.protocols.receivers import HUB
from testbed.report.tables.caveats import caveats
from testbed.report.tables.estimate import student_quantile
from testbed.report.tables.summary import describe_point, mode_detail, mode_label, summarise, summary_table
from testbed.results.live import Attempt, ErReading, Failure, Snapshot, StoredReading, take_snapshot
from testbed.results.reader import Reader
from testbed.trial.places import Grid
from testbed.watch.curves import ScanMap, Trace, shown

_MOST_FAILURES = 20
_MOST_POINTS = 100
_MOST_NOTES = 20
_ATTEMPTS_SEARCHED = 5  # for one that reached a stage
_SUMMARY_DUTY = 0.01  # it reads every trial again, so a large one is renewed less often
_KEY_OF_STAGE = {"train": "protocol", "hold": "hold_slots", "scan": "scan"}  # a point that sets the key has the stage


def clipped(text: object, length: int) -> str:
    """So that an update stays small. The whole text is in the results."""
    data = printable(str(text)).encode()
    kept = data[:length].decode(errors="ignore")
    return f"{kept}…" if len(data) > length else kept


class LiveResults:
    """Good for one run of a campaign. A resumed one may have another plan, and needs a new one."""

    def __init__(self, folder: Path) -> None:
        self.reader = Reader(folder)
        student_quantile(1)  # loads scipy, which would else count as the cost of a summary
        with take_snapshot(self.reader) as snapshot:
            self.run = snapshot.latest_run()
            points = snapshot.points()
        self._points = {point.id: point for point in points}
        self._points_with = {
            stage: [point.id for point in points if point.parameters.get(key)] for stage, key in _KEY_OF_STAGE.items()
        }
        self._planned = sum(point.trials for point in points)
        self._in_watts = self.reader.power_kind != "uncalibrated"
        self.ers = list(self.reader.er_tables)
        self._settled_id = 0  # the attempts up to this one have been counted
        self.latest_trial_s: float | None = None  # when a trial was last stored, since 1970
        self._done = 0
        self._failed = 0
        self._failures: list[dict[str, str]] = []
        self._curves: dict[str, Trace | ScanMap] = {}
        self._summary: dict[str, Any] = {}
        self._trials_summarised: int | None = None
        self._summary_due_at = 0.0
        self.latest_reading: StoredReading | None = None

    def look(self) -> dict[str, Any] | None:
        """None if another run has begun."""
        reader = self.reader
        with take_snapshot(reader) as snapshot:
            run = snapshot.latest_run()
            if not run.is_same_as(self.run):
                return None
            self.run = run
            self._follow_stages(snapshot)  # first, since it looks only at attempts that are not yet counted
            self._count_attempts(snapshot)
            self.latest_reading = snapshot.latest_reading()
            by_er = snapshot.readings_beside(self.latest_reading) if self.latest_reading else {}
        self._renew_summary()
        latest = self.latest_reading
        notes = islice(reader.notes.items(), _MOST_NOTES)
        return {
            "name": clipped(reader.config_file, 200),
            "mode": reader.mode,
            "mode_label": mode_label(reader.mode, reader.engine),
            "mode_detail": mode_detail(reader.mode, reader.engine),
            "trials_done": self._done,
            "trials_planned": self._planned,
            "power_kind": reader.power_kind,
            "unit": _unit(reader.power_kind, reader.raw_unit),
            "power_w": latest.power_w if latest else None,
            "reading": self._describe_reading(latest) if latest else None,
            "receivers": [self._describe_receiver(er, by_er.get(er)) for er in self.ers],
            "stopped_by": clipped(reader.stopped_by(), 600) if run.has_ended else "",
            "failed_attempts": self._failed,
            "failures": self._failures,
            "notes": {clipped(key, 60): clipped(text, 200) for key, text in notes},
            "summary": self._summary,
            "curves": {stage: self._describe_curve(curve) for stage, curve in self._curves.items()},
        }

    def _follow_stages(self, snapshot: Snapshot) -> None:
        """Each stage shows the latest attempt that reached it, so a short trial does not hide a night's hold."""
        for stage in _KEY_OF_STAGE:
            curve = self._newer_curve(snapshot, stage) or self._curves.get(stage)
            if curve:
                curve.extend(snapshot)
                self._curves[stage] = curve

    def _newer_curve(self, snapshot: Snapshot, stage: str) -> Trace | ScanMap | None:
        after_id = self._settled_id
        if stage in self._curves:
            after_id = max(after_id, self._curves[stage].attempt.id)
        for attempt in snapshot.attempts(self._points_with[stage], after_id, _ATTEMPTS_SEARCHED):
            first_reading = snapshot.first_reading_number(attempt.id, stage)
            if first_reading is None:
                continue
            if stage == "scan":
                grid = Grid.parse(self._points[attempt.point_id].parameters["scan"])
                return ScanMap(attempt, grid, self._in_watts)
            return Trace(attempt, stage, first_reading, self._in_watts)
        return None

    def _count_attempts(self, snapshot: Snapshot) -> None:
        settled_id = snapshot.last_settled_id()
        tally = snapshot.tally(self._settled_id, settled_id)
        failures = snapshot.failures(self._settled_id, settled_id, _MOST_FAILURES)
        newer = [self._describe_failure(failure) for failure in failures]
        self._failures = (newer + self._failures)[:_MOST_FAILURES]
        if tally.done:
            self.latest_trial_s = snapshot.stored_s(settled_id)
        self._done += tally.done
        self._failed += tally.failed
        self._settled_id = settled_id

    def _renew_summary(self) -> None:
        if self._trials_summarised == self._done:
            return
        if time.monotonic() < self._summary_due_at and not self.run.has_ended:
            return
        began_s = time.thread_time()
        self._summary = _summary(self.reader)
        cost_s = time.thread_time() - began_s
        self._trials_summarised = self._done
        self._summary_due_at = time.monotonic() + cost_s / _SUMMARY_DUTY

    def _name(self, attempt: Attempt) -> str:
        point = self._points[attempt.point_id]
        point_name = f"{point.experiment}, {describe_point(point.parameters, point.swept)}"
        name = f"{clipped(point_name, 200)}, trial {attempt.trial}"
        if attempt.number > 1:
            name += f", attempt {attempt.number}"
        return name

    def _describe_reading(self, reading: StoredReading) -> dict[str, Any]:
        level = reading.power_w if self._in_watts else reading.raw
        return {
            "of": self._name(reading.attempt),
            "stage": reading.stage,
            "slot": reading.slot,
            "level": shown(level, self._in_watts),
            "raw": reading.raw,
            "saturated": reading.saturated,
            "below_floor": reading.below_floor,
        }

    def _describe_receiver(self, er: int, reading: ErReading | None) -> dict[str, Any]:
        """With no `reading`, it took no part in the latest slot."""
        reader = self.reader
        scale = reader.scales.get(er, reader.scales[HUB])
        power_kind, raw_unit = scale.power_kind, scale.unit
        described = {"er": er, "power_kind": power_kind, "unit": _unit(power_kind, raw_unit)}
        if reading is None:
            return described | {"power_w": None, "reading": None}
        in_watts = power_kind != "uncalibrated"
        details = {
            "level": shown(reading.power_w if in_watts else reading.raw, in_watts),
            "raw": reading.raw,
            "saturated": reading.saturated,
            "below_floor": reading.below_floor,
        }
        return described | {"power_w": reading.power_w, "reading": details}

    def _describe_failure(self, failure: Failure) -> dict[str, str]:
        return {"ended": failure.ended, "of": self._name(failure.attempt), "cause": clipped(failure.cause, 600)}

    def _describe_curve(self, curve: Trace | ScanMap) -> dict[str, Any]:
        return {"of": self._name(curve.attempt)} | curve.numbers()


def _unit(power_kind: str, raw_unit: str) -> str:
    if power_kind == "uncalibrated":
        return clipped(raw_unit, 40)
    return "dB" if power_kind == "relative" else "dBm"


def _summary(reader: Reader) -> dict[str, Any]:
    points = summarise(reader)
    headings, rows = summary_table(reader, points[:_MOST_POINTS])
    notes = [as_sentence(str(caveat)) for caveat in caveats(reader, points)]
    if len(points) > _MOST_POINTS:
        notes.insert(0, f"{len(points) - _MOST_POINTS} more points are in the report.")
    doubts = [
        {"code": doubt.code, "trials": trials, "cause": doubt.cause, "remedy": doubt.remedy}
        for trials, doubt in reader.doubts()
    ]
    cells = [[clipped(cell, 120) for cell in row] for row in rows]
    return {"headings": headings, "rows": cells, "caveats": notes, "doubts": doubts}
