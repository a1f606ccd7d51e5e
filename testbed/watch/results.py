"""What a result folder holds so far. After the first look it reads only what is new."""

import time
from itertools import islice
from pathlib import Path
from typing import Any

from testbed.files.text import printable
from testbed.findings.sentences import as_sentence
from testbed.protocols.receivers import HUB
from testbed.report.tables.brief import er_by_er, summary_table
from testbed.report.tables.caveats import caveats
from testbed.report.tables.estimate import student_quantile
from testbed.report.tables.summary import PointSummary, describe_point, filled, mode_detail, mode_label, summarise
from testbed.results.live import Attempt, Failure, Snapshot, StoredSlot, level_at, null_at, take_snapshot
from testbed.results.reader import Reader
from testbed.results.roles import having, roles_by_point
from testbed.trial.places import Grid
from testbed.watch.curves import ErLine, ScanMap, Shown, Trace

_MOST_FAILURES = 20
_MOST_POINTS = 100
_MOST_NOTES = 20
_ATTEMPTS_SEARCHED = 5  # for one that reached a stage
_SUMMARY_DUTY = 0.01  # it reads every trial again, so a large one is renewed less often
_SLOTS_FOR_AN_ER = 10  # in a point of a hold that serves several, since their beams may alternate
# The stage of each curve, and the keys that a point sets if it has that curve.
_CURVES = {
    "train": ("train", ["protocol"]),
    "hold": ("hold", ["hold_slots"]),
    "null": ("hold", ["hold_slots", "protect"]),
    "scan": ("scan", ["scan"]),
}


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
            name: [point.id for point in points if all(map(point.parameters.get, keys))]
            for name, (_, keys) in _CURVES.items()
        }
        self._roles = roles_by_point(self.reader)
        self._planned = sum(point.trials for point in points)
        self.ers = list(self.reader.er_tables)
        self._scales = dict.fromkeys(self.ers, self.reader.scales[HUB]) | self.reader.scales  # some are never read
        self._settled_id = 0  # the attempts up to this one have been counted
        self.latest_trial_s: float | None = None  # when a trial was last stored, since 1970
        self._done = 0
        self._failed = 0
        self._failures: list[dict[str, str]] = []
        self._curves: dict[str, Trace | ScanMap] = {}
        self._summary: dict[str, Any] = {}
        self._trials_summarised: int | None = None
        self._summary_due_at = 0.0
        self.latest_slot: StoredSlot | None = None

    def look(self) -> dict[str, Any] | None:
        """None if another run has begun."""
        reader = self.reader
        with take_snapshot(reader) as snapshot:
            run = snapshot.latest_run()
            if not run.is_same_as(self.run):
                return None
            self.run = run
            self._follow_curves(snapshot)  # first, since it looks only at attempts that are not yet counted
            self._count_attempts(snapshot)
            self.latest_slot = snapshot.latest_slot()
        self._renew_summary()
        latest = self.latest_slot
        receivers = {er: self._describe_receiver(er, latest) for er in self.ers}
        leading = receivers[self._leading_er(latest) if latest else HUB]
        notes = islice(reader.notes.items(), _MOST_NOTES)
        return {
            "name": clipped(reader.config_file, 200),
            "mode": reader.mode,
            "mode_label": mode_label(reader.mode, reader.engine),
            "mode_detail": mode_detail(reader.mode, reader.engine),
            "trials_done": self._done,
            "trials_planned": self._planned,
            "power_kind": leading["power_kind"],
            "unit": leading["unit"],
            "power_w": leading["power_w"],
            "reading": self._describe_slot(latest) | {"er": leading["er"]} | leading["reading"] if latest else None,
            "receivers": list(receivers.values()),
            "stopped_by": clipped(reader.stopped_by(), 600) if run.has_ended else "",
            "failed_attempts": self._failed,
            "failures": self._failures,
            "notes": {clipped(key, 60): clipped(text, 200) for key, text in notes},
            "summary": self._summary,
            "curves": {name: self._describe_curve(curve) for name, curve in self._curves.items()},
        }

    def _follow_curves(self, snapshot: Snapshot) -> None:
        """Each is of the latest attempt that reached its stage, so a short trial does not hide a night's hold."""
        for name in _CURVES:
            curve = self._newer_curve(snapshot, name) or self._curves.get(name)
            if curve:
                curve.extend(snapshot)
                self._curves[name] = curve

    def _newer_curve(self, snapshot: Snapshot, name: str) -> Trace | ScanMap | None:
        stage, _ = _CURVES[name]
        after_id = self._settled_id
        if name in self._curves:
            after_id = max(after_id, self._curves[name].attempt.id)
        for attempt in snapshot.attempts(self._points_with[name], after_id, _ATTEMPTS_SEARCHED):
            first_reading = snapshot.first_reading_number(attempt.id, stage)
            if first_reading is None:
                continue
            if name == "scan":
                grid = Grid.parse(self._points[attempt.point_id].parameters["scan"])
                return ScanMap(attempt, grid, self._shown(HUB))
            roles = self._roles[attempt.point_id]
            if name == "null":
                lines = [ErLine(er, null_at(er), Shown("dB", reference=1.0)) for er in having(roles, "protected")]
            else:
                lines = [ErLine(er, level_at(er), self._shown(er)) for er in having(roles, "served")]
            width = _SLOTS_FOR_AN_ER * len(lines) if name == "hold" and len(lines) > 1 else 1
            if lines:
                return Trace(attempt, stage, first_reading, lines, width)
        return None

    def _shown(self, er: int) -> Shown:
        scale = self._scales[er]
        if scale.power_kind == "uncalibrated":
            return Shown(clipped(scale.unit, 40))
        return Shown("dB" if scale.power_kind == "relative" else "dBm", reference=1e-3)

    def _leading_er(self, latest: StoredSlot) -> int:
        """The served ER that got least in that slot. Only the hub is read in a scan."""
        served = [er for er in having(self._roles[latest.attempt.point_id], "served") if er in latest.ers]
        if latest.stage == "scan" or not served:
            return HUB
        return min(served, key=lambda er: latest.ers[er].power_w or 0.0)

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
        points = summarise(self.reader)
        self._roles = {point.id: point.roles for point in points}  # a completed trial has stored them
        self._summary = _summary(self.reader, points)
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

    def _describe_slot(self, latest: StoredSlot) -> dict[str, Any]:
        return {"of": self._name(latest.attempt), "stage": latest.stage, "slot": latest.slot}

    def _describe_receiver(self, er: int, latest: StoredSlot | None) -> dict[str, Any]:
        """It has no reading if it took no part in the latest slot."""
        shown = self._shown(er)
        role = self._roles[latest.attempt.point_id].get(er) if latest else None
        described = {"er": er, "role": role, "power_kind": self._scales[er].power_kind, "unit": shown.unit}
        reading = latest.ers.get(er) if latest else None
        if reading is None:
            return described | {"power_w": None, "reading": None}
        details = {
            "level": shown.of(reading.raw if shown.reference is None else reading.power_w),
            "raw": reading.raw,
            "null_db": reading.null_db,
            "saturated": reading.saturated,
            "below_floor": reading.below_floor,
        }
        return described | {"power_w": reading.power_w, "reading": details}

    def _describe_failure(self, failure: Failure) -> dict[str, str]:
        return {"ended": failure.ended, "of": self._name(failure.attempt), "cause": clipped(failure.cause, 600)}

    def _describe_curve(self, curve: Trace | ScanMap) -> dict[str, Any]:
        return {"of": self._name(curve.attempt)} | curve.numbers()


def _summary(reader: Reader, points: list[PointSummary]) -> dict[str, Any]:
    table = _clipped_table(*summary_table(reader, points[:_MOST_POINTS]))
    ers = _clipped_table(*filled(er_by_er(points)))
    notes = [as_sentence(str(caveat)) for caveat in caveats(reader, points)]
    if len(points) > _MOST_POINTS:
        notes.insert(0, f"{len(points) - _MOST_POINTS} more points are in the report.")
    doubts = [
        {"code": doubt.code, "trials": trials, "cause": doubt.cause, "remedy": doubt.remedy}
        for trials, doubt in reader.doubts()
    ]
    return table | {"ers": ers, "caveats": notes, "doubts": doubts}


def _clipped_table(headings: list[str], rows: list[list[str]]) -> dict[str, Any]:
    return {"headings": headings, "rows": [[clipped(cell, 120) for cell in row] for row in rows]}
