"""Reads results.sqlite, finished or not."""

import glob
import json
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from testbed.devices.meters.scale import PowerKind
from testbed.errors import InputError
from testbed.files.text import printable
from testbed.findings import Finding
from testbed.results import disk
from testbed.results.schema import FILE_NAME, holds_campaign, present_as_latest

HAS_READINGS = "EXISTS (SELECT 1 FROM slots WHERE slots.trial_id = trials.id)"
# Releases up to 11aa370 stored this caveat only as these words, in the description of the gantry.
_NOT_HOMED_AS_RELEASED = "not homed: origin_m is taken to be"


class Run(NamedTuple):
    """A start or a resumption of the campaign."""

    started: str
    ended: str | None
    software: dict[str, Any]
    devices: dict[str, Any]


def _can_be_read(path: Path) -> bool:
    with suppress(sqlite3.Error), closing(sqlite3.connect(disk.uri(path.absolute(), "ro"), uri=True)) as database:
        database.execute("SELECT count(*) FROM sqlite_master")
        return True
    return False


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
        self.power_kind: PowerKind = facts["power_kind"]
        self.raw_unit: str = facts["raw_unit"]
        self.config: dict[str, Any] = facts["config"]
        self.notes: dict[str, Any] = facts.get("notes", {})
        self.config_text: str | None = facts.get("config_texts", [None])[-1]  # the first release kept none
        self.config_file = printable(facts["config_file"])
        self.has_scans = self.has_table("places")
        self.has_receivers = self.has_table("receivers")
        self.has_further_ers = self.has_receivers and "further_er" in self.config
        self.has_true_power: bool = facts.get("has_true_power", False)  # a campaign begun in format 1 has not
        self.shown_kind = self._shown_kind()

    def _shown_kind(self) -> PowerKind:
        """What summaries and figures mean by power. A simulation knows it, however the meter is scaled."""
        if not self.has_true_power or self.power_kind in ("rf", "dc"):
            return self.power_kind
        tables = [self.config["mock"], *self.config["experiment"]]
        return "dc" if any(table.get("rectenna_file") for table in tables) else "rf"

    def stopped_by(self) -> str:
        """Why the latest run ended early. Empty if it did not, or if it had no time to say."""
        rows = list(self.query("SELECT value FROM campaign WHERE key = 'stopped_by'"))
        return printable(json.loads(rows[0][0])) if rows else ""

    def has_table(self, name: str) -> bool:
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
        mode = "rw" if hot_journal else "ro"
        disk.require_locks(path, mode)
        return disk.uri(path.absolute(), mode)

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self._uri, uri=True, timeout=60)

    @contextmanager
    def connected(self) -> Iterator[sqlite3.Connection]:
        """For many small queries. Keep it short: a runner that ends waits for its readers."""
        try:
            with closing(self._connect()) as database:
                present_as_latest(database)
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

    def runs(self, most: int) -> list[Run]:
        """The latest first."""
        rows = self.query("SELECT started, ended, software, devices FROM runs ORDER BY id DESC LIMIT ?", most)
        return [
            Run(started, ended, json.loads(software), json.loads(devices)) for started, ended, software, devices in rows
        ]

    def unrecorded_trials(self) -> int:
        """Completed ones that kept no readings."""
        ((count,),) = self.query(f"SELECT count(*) FROM trials WHERE status = 'ok' AND NOT {HAS_READINGS}")
        return int(count)

    def underflows(self) -> dict[int, int]:
        """In all completed trials, of each ET that had any."""
        query = "SELECT et, sum(count) FROM underflows WHERE count GROUP BY et"
        return dict(self.query(query)) if self.has_table("underflows") else {}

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

        It has the values of the latest of those, and the ETs and ERs that any of them names.
        """
        if not self.has_table("doubts"):
            return []
        named = "SELECT DISTINCT value FROM doubts, json_each(facts, ?) WHERE code = ? ORDER BY value"
        kinds = "SELECT count(*), code, facts, max(trial_id) FROM doubts GROUP BY code ORDER BY 1 DESC, code"
        found = []
        for trials, code, facts, _ in list(self.query(kinds)):
            values = json.loads(facts)
            for key in values.keys() & ("ets", "ers"):
                values[key] = [number for (number,) in self.query(named, f"$.{key}", code)]
            found.append((trials, Finding(code, values)))
        return found

    def doubted_trials(self) -> dict[int, int]:
        """How many trials of each point have a doubt, by the point's id."""
        query = "SELECT point_id, count(DISTINCT id) FROM doubts CROSS JOIN trials ON id = trial_id GROUP BY point_id"
        return dict(self.query(query)) if self.has_table("doubts") else {}
