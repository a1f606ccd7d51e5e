"""Reading a campaign's results."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from testbed.campaign.reader import Reader, Rows
from testbed.errors import InputError

StrPath = str | os.PathLike[str]


class Results:
    """A result folder. `trials`, `phases`, `slots` and `scan` yield the rows of its CSV files as dicts."""

    def __init__(self, folder: StrPath) -> None:
        self._reader = Reader(as_path(folder, "folder"))
        self.folder: Path = self._reader.folder
        self.mode: str = self._reader.mode
        self.config: dict[str, Any] = self._reader.config
        self.notes: dict[str, Any] = self._reader.notes

    def __repr__(self) -> str:
        return f"<Results in {self.folder}: {self.mode} mode, {' of '.join(map(str, self._reader.progress()))} trials>"

    def trials(self) -> Iterator[dict[str, Any]]:
        return _as_dicts(self._reader.trial_rows())

    def phases(self) -> Iterator[dict[str, Any]]:
        return _as_dicts(self._reader.phase_rows())

    def slots(self, *, unfinished: bool = False) -> Iterator[dict[str, Any]]:
        return _as_dicts(self._reader.slot_rows(unfinished))

    def scan(self) -> Iterator[dict[str, Any]]:
        return _as_dicts(self._reader.scan_rows())


def load_results(folder: StrPath) -> Results:
    return Results(folder)


def as_path(value: object, name: str) -> Path:
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        raise InputError(f"{name} must be the path of a folder, not {value!r:.60}")
    return Path(os.fsdecode(value))


def _as_dicts(table: Rows) -> Iterator[dict[str, Any]]:
    names, rows = table
    return (dict(zip(names, row, strict=True)) for row in rows)
