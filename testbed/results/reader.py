"""Reads results.sqlite, finished or not."""

import glob
import json
import logging
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

from testbed.errors import InputError
from testbed.files.text import printable
from testbed.findings import Finding
from testbed.protocols.receivers import HUB, PowerKind
from testbed.results import disk
from testbed.results.facts import Facts
from testbed.results.schema import FILE_NAME, holds_campaign
from testbed.results.upgrades import present_as_latest, read_facts

log = logging.getLogger(__name__)

_WITHOUT_LOG = f"if it was copied while its campaign ran, or after a crash, copy {FILE_NAME}-wal with it"
_NEVER_FILLED = "it is a failed copy, or its campaign ended before its first trial"
HAS_READINGS = "EXISTS (SELECT 1 FROM slots WHERE slots.trial_id = trials.id)"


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
        lacks_log = disk.lacks_write_ahead_log(path)
        self._uri = self._readable_uri(path)
        with closing(self._connect()) as database:
            if not holds_campaign(database, path):
                raise InputError(f"{path}: it is empty; {_WITHOUT_LOG if lacks_log else _NEVER_FILLED}")
        if lacks_log and disk.lacks_write_ahead_log(path):  # else a runner was just then opening or closing it
            log.warning("%s may lack the latest trials; %s", path, _WITHOUT_LOG)
        facts = self.facts()
        self.mode = facts.mode
        self.engine = facts.engine
        self.has_truth = facts.has_truth
        self.has_true_power = facts.has_true_power  # a simulation that was begun in format 1 has not
        self.was_checked = facts.has_truth or facts.was_checked
        self.config = facts.config
        self.config_file = printable(facts.config_file)
        self.config_text = facts.config_texts[-1] if facts.config_texts else None  # the first release kept none
        self.notes = facts.notes
        self.er_tables = {er.get("id", HUB): er for er in (facts.config["er"], *facts.config.get("further_er", ()))}
        read_ers = [HUB, *(section["id"] for section, _ in facts.plan.get("[[er]]", ()))]
        self.scales = {er: facts.scales.get(er, facts.scales[HUB]) for er in read_ers}  # of each ER that is read
        self.power_kind = facts.scales[HUB].power_kind
        self.raw_unit = facts.scales[HUB].unit
        self.shown_kind = self._shown_kind()
        self.has_scans = self._has_rows("places")
        self.has_further_ers = len(self.scales) > 1
        self.has_receivers = self.has_further_ers or self._has_rows("beams")  # that say more than the trials do

    def facts(self) -> Facts:
        """As they are now."""
        with self.connected() as database:
            return read_facts(database)

    def _shown_kind(self) -> PowerKind:
        """What summaries and figures mean by power. A simulation knows it, however the meter is scaled."""
        if not self.has_true_power or self.power_kind in ("rf", "dc"):
            return self.power_kind
        tables = [self.config["mock"], *self.config["experiment"]]
        return "dc" if any(table.get("rectenna_file") for table in tables) else "rf"

    def stopped_by(self) -> str:
        """Why the latest run ended early. Empty if it did not, or if it had no time to say."""
        return printable(self.facts().stopped_by)

    def has_streams(self) -> bool:
        """Whether a radio counted its underflows."""
        return self._has_rows("underflows")

    def own_names(self, kind: Literal["recorded", "traced"]) -> list[str]:
        """Of the protocols' own numbers, in the order in which they first came."""
        return [name for (name,) in self.query("SELECT name FROM own_names WHERE kind = ? ORDER BY id", kind)]

    def _has_rows(self, table: str) -> bool:
        return bool(list(self.query(f"SELECT 1 FROM {table} LIMIT 1")))

    def _readable_uri(self, path: Path) -> str:
        """After a crash SQLite must write beside the file to read it, so from a read-only folder it reads a copy."""
        try:
            in_wal_mode = disk.is_in_wal_mode(path)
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
        return dict(self.query(query))

    def incomplete_attempts(self) -> list[tuple[int, str]]:
        """The commonest statuses other than ok, each with its count."""
        query = "SELECT count(*), status FROM trials WHERE status != 'ok' GROUP BY 2 ORDER BY 1 DESC LIMIT 5"
        return list(self.query(query))

    def stored_caveats(self) -> list[Finding]:
        """What its runs found out about the bench."""
        return [Finding(code, values) for code, values in self.facts().caveats.items()]

    def doubts(self) -> list[tuple[int, Finding]]:
        """Each kind of doubt, the commonest first, with the number of trials that have it.

        It has the values of the latest of those, and the ETs and ERs that any of them names.
        """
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
        return dict(self.query(query))
