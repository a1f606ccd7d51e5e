"""Reads results.sqlite, finished or not."""

import glob
import json
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from testbed.campaign.database import FILE_NAME, MEASURES, holds_campaign
from testbed.devices.meters.reading import BELOW_FLOOR, SATURATED
from testbed.devices.meters.scale import Quantity
from testbed.errors import InputError
from testbed.files.text import printable
from testbed.findings import Finding, as_cells

_PLACE = "experiment, point, trial"
_IN_ORDER = "FROM trials INDEXED BY trials_in_order CROSS JOIN points ON points.id = point_id"
# Releases up to 11aa370 stored this caveat only as these words, in the description of the gantry.
_NOT_HOMED_AS_RELEASED = "not homed: origin_m is taken to be"

Rows = tuple[Sequence[str], Iterator[Sequence[Any]]]


def _can_be_read(path: Path) -> bool:
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as database:
        database.execute("SELECT count(*) FROM sqlite_master")
        return True
    return False


@lru_cache(maxsize=64)
def _doubt_cells(stored: str | None) -> tuple[str, str]:
    return as_cells([Finding(code, values) for code, values in json.loads(stored or "{}").items()])


class Reader:
    """The package's own access to a result folder. Users get `testbed.Results`."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).parent if Path(folder).name == FILE_NAME else Path(folder)
        path = self.folder / FILE_NAME
        if not os.path.isfile(path):  # noqa: PTH113 - Path.is_file raises on a name that is too long
            inner = sorted(glob.glob(f"*/{FILE_NAME}", root_dir=self.folder))  # noqa: PTH207 - which never raises
            hint = f"; name one of its folders, such as {(self.folder / inner[-1]).parent}" if inner else ""
            raise InputError(f"{self.folder}: no {FILE_NAME} here{hint}")
        self._uri = self._readable_uri(path)
        with closing(self._connect()) as database:
            if not holds_campaign(database, path):
                raise InputError(f"{path}: it is empty; the campaign ended before its first trial")
        facts = {key: json.loads(value) for key, value in self.query("SELECT key, value FROM campaign")}
        self.mode: str = facts["mode"]
        self.has_truth = self.mode != "hardware"
        self.was_checked = self.has_truth or "scale" in facts
        scale, table = facts.get("scale", {}), facts.get("runners_table", {})
        self.scale: dict[str, str] = scale
        self.had_other_calibration = any(scale.get(key, own) != own for key, own in table.items())
        self.engine: str = facts["engine"]
        self.power_kind: Quantity = facts["power_kind"]
        self.raw_unit: str = facts["raw_unit"]
        self.config: dict[str, Any] = facts["config"]
        self.notes: dict[str, Any] = facts.get("notes", {})
        self.config_text: str | None = facts.get("config_texts", [None])[-1]  # the first release kept none
        self.config_file = printable(facts["config_file"])
        self.has_scans = self._has_table("places")

    def stopped_by(self) -> str:
        """Why the latest run ended early. Empty if it did not, or if it had no time to say."""
        rows = list(self.query("SELECT value FROM campaign WHERE key = 'stopped_by'"))
        return printable(json.loads(rows[0][0])) if rows else ""

    def _has_table(self, name: str) -> bool:
        return bool(list(self.query("SELECT 1 FROM sqlite_master WHERE name = ?", name)))

    def _readable_uri(self, path: Path) -> str:
        """After a crash SQLite must write beside the file to read it, so from a read-only folder it reads a copy."""
        try:
            with path.open("rb") as file:
                in_wal_mode = file.read(19)[18:] == b"\2"
            hot_journal = Path(f"{path}-journal").exists()
            must_write = (in_wal_mode or hot_journal) and not os.access(self.folder, os.W_OK)
            # One that is in use can be read where it is, and a copy would not grow.
            if must_write and not (in_wal_mode and Path(f"{path}-shm").exists() and _can_be_read(path)):
                self._copy = tempfile.TemporaryDirectory(prefix="testbed-")
                for part in filter(Path.exists, (path, Path(f"{path}-wal"), Path(f"{path}-journal"))):
                    shutil.copyfile(part, Path(self._copy.name, part.name))
                path = Path(self._copy.name, path.name)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        return f"{path.absolute().as_uri()}?mode={'rw' if hot_journal else 'ro'}"

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self._uri, uri=True, timeout=60)

    @contextmanager
    def connected(self) -> Iterator[sqlite3.Connection]:
        """For many small queries. Keep it short: a runner that ends waits for its readers."""
        try:
            with closing(self._connect()) as database:
                yield database
        except sqlite3.DatabaseError as error:
            raise InputError(f"{self.folder / FILE_NAME}: cannot be read: {error}") from None

    def query(self, sql: str, *parameters: object) -> Iterator[Any]:
        with self.connected() as database:
            yield from database.execute(sql, parameters)

    def progress(self) -> tuple[int, int]:
        """The trials that are complete, and those planned."""
        query = "SELECT (SELECT count(*) FROM trials WHERE status = 'ok'), (SELECT sum(planned) FROM points)"
        ((done, planned),) = self.query(query)
        return done, planned

    def underflows(self) -> dict[int, int]:
        """In all completed trials, of each ET that had any."""
        query = "SELECT et, sum(count) FROM underflows WHERE count GROUP BY et"
        return dict(self.query(query)) if self._has_table("underflows") else {}

    def incomplete_attempts(self) -> list[tuple[int, str]]:
        """The commonest statuses other than ok, each with its count."""
        query = "SELECT count(*), status FROM trials WHERE status != 'ok' GROUP BY 2 ORDER BY 1 DESC LIMIT 5"
        return list(self.query(query))

    def stored_caveats(self) -> list[Finding]:
        """What its runs found out about the bench."""
        stored: dict[str, Any] = {}
        for (text,) in self.query("SELECT value FROM campaign WHERE key = 'caveats'"):
            stored = json.loads(text)
        if list(self.query("SELECT 1 FROM runs WHERE instr(devices, ?)", _NOT_HOMED_AS_RELEASED)):
            stored["not_homed"] = {}
        return [Finding(code, values) for code, values in stored.items()]

    def doubts(self) -> list[tuple[int, Finding]]:
        """Each kind of doubt, the commonest first, with the number of trials that have it.

        It has the values of the latest of those, and the ETs that any of them names.
        """
        if not self._has_table("doubts"):
            return []
        named = "SELECT DISTINCT value FROM doubts, json_each(facts, '$.ets') WHERE code = ? ORDER BY value"
        kinds = "SELECT count(*), code, facts, max(trial_id) FROM doubts GROUP BY code ORDER BY 1 DESC, code"
        found = []
        for trials, code, facts, _ in list(self.query(kinds)):
            values = json.loads(facts)
            if "ets" in values:
                values["ets"] = [et for (et,) in self.query(named, code)]
            found.append((trials, Finding(code, values)))
        return found

    def doubted_trials(self) -> dict[int, int]:
        """How many trials of each point have a doubt, by the point's id."""
        query = "SELECT point_id, count(DISTINCT id) FROM doubts CROSS JOIN trials ON id = trial_id GROUP BY point_id"
        return dict(self.query(query)) if self._has_table("doubts") else {}

    def trial_rows(self) -> Rows:
        parameters = {id_: json.loads(text) for id_, text in self.query("SELECT id, parameters FROM points")}
        keys = [key for key in {k: None for p in parameters.values() for k in p} if key not in ("protocol", "ets")]
        stored = [*_PLACE.split(", "), "status", "attempt", "protocol", "ets", *MEASURES, "ended"]
        counted = ["(SELECT sum(count) FROM underflows WHERE trial_id = trials.id)"] * self._has_table("underflows")
        selected, stored = ", ".join(stored + counted), stored + ["underflows"] * len(counted)
        marks = ["doubts", "doubts_explained", "mode", "efficiency_source", "power_kind", "raw_unit"]
        source = "true" if self.has_truth else "estimated"
        doubted = "NULL"
        if self._has_table("doubts"):
            doubted = "(SELECT json_group_object(code, json(facts)) FROM doubts WHERE trial_id = trials.id)"

        def rows() -> Iterator[Sequence[Any]]:
            query = f"SELECT point_id, efficiency, {doubted}, {selected} {_IN_ORDER} ORDER BY point_id, trial, attempt"
            for point_id, efficiency, doubts, *row in self.query(query):
                mark = [self.mode, None if efficiency is None else source, self.power_kind, self.raw_unit]
                yield [*row, *_doubt_cells(doubts), *mark, *map(parameters[point_id].get, keys)]

        # RPP's `slots` is the plan; the column of that name is what was used.
        return [*stored, *marks, *(f"planned_{key}" if key in stored + marks else key for key in keys)], rows()

    def phase_rows(self) -> Rows:
        query = (
            f"SELECT {_PLACE}, et, is_on, phase_deg, alone_w, arrival_deg {_IN_ORDER} "
            "CROSS JOIN phases ON trial_id = trials.id ORDER BY point_id, trial, attempt"
        )
        return [*_PLACE.split(", "), "et", "on", "phase_deg", "alone_w", "arrival_deg"], self.query(query)

    def scan_rows(self) -> Rows:
        """Of the completed trials, in the order of the path."""
        query = (
            f"SELECT {_PLACE}, x_m, y_m, z_m, s.power_w, s.raw, time_s, flags & {SATURATED} > 0, "
            f"flags & {BELOW_FLOOR} > 0 {_IN_ORDER} CROSS JOIN places p ON p.trial_id = trials.id "
            "CROSS JOIN slots s USING (trial_id, reading) WHERE status = 'ok' AND stage = 'scan' "
            "ORDER BY point_id, trial, attempt, reading"
        )
        measured = ["x_m", "y_m", "z_m", "power_w", "raw", "time_s", "saturated", "below_floor"]
        return [*_PLACE.split(", "), *measured], self.query(query) if self.has_scans else iter(())

    def slot_rows(self, unfinished: bool = False) -> Rows:
        """Of the completed trials; or of the other attempts, with all their stages."""
        marks = ["attempt", "status"] if unfinished else []
        which = "status != 'ok'" if unfinished else "status = 'ok' AND stage IN ('train', 'hold')"
        place = ["x_m", "y_m", "z_m"] if unfinished and self.has_scans else []
        joined = "LEFT JOIN places USING (trial_id, reading)" * bool(place)
        query = (
            f"SELECT {', '.join([_PLACE, *marks])}, slot, time_s, s.power_w, stage, s.raw, s.efficiency, "
            f"flags & {SATURATED} > 0, {', '.join([f'flags & {BELOW_FLOOR} > 0', *place])} {_IN_ORDER} "
            f"CROSS JOIN slots s ON s.trial_id = trials.id {joined} "
            f"WHERE {which} ORDER BY point_id, trial, attempt"
        )
        measured = ["slot", "time_s", "power_w", "stage", "raw", "efficiency", "saturated", "below_floor"]
        return [*_PLACE.split(", "), *marks, *measured, *place], self.query(query)
