"""Choosing a result folder without ever choosing one that holds something to lose."""

import contextlib
import glob
import itertools
import os
from datetime import datetime
from pathlib import Path

from testbed.campaign.database import FILE_NAME
from testbed.campaign.heartbeat import HEARTBEAT_FILE
from testbed.campaign.reader import Reader
from testbed.errors import InputError
from testbed.files.text import file_name_safe

_OUTPUTS = (FILE_NAME, "report.html", "trials.csv", "phases.csv", "slots.csv", "unfinished.csv", "differences.csv")
_LONGEST_NAME, _LONGEST_PATH = 255, 450  # SQLite takes 512 bytes, for its longest file name
_DEFAULT_PARENT = Path("results")


def dated(name: str) -> Path:
    """NAME-DATE-TIME, with a number after it if that exists."""
    stem = f"{file_name_safe(name)}-{datetime.now():%Y%m%d-%H%M%S}"
    choices = (_DEFAULT_PARENT / (f"{stem}-{number}" if number > 1 else stem) for number in itertools.count(1))
    return next(choice for choice in choices if not choice.exists())


def choose_folder(config_path: Path, out: Path | None, resume: bool) -> Path:
    if out is None:
        return _to_resume(config_path) if resume else dated(config_path.stem)
    if any(len(os.fsencode(part)) > _LONGEST_NAME for part in out.parts) or len(os.fsencode(out)) > _LONGEST_PATH:
        raise InputError(f"{out!s:.60}...: this name is too long for a folder")
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: this is a file, not a folder")
    if not (resume and (out / FILE_NAME).exists()) and any((out / name).exists() for name in _OUTPUTS):
        raise InputError(f"{out} already holds results. Choose another --out, or continue them with --resume")
    return out


def latest(since_s: float = 0.0) -> Path:
    """The campaign in results/ that was written to last, and not before `since_s`."""

    def written_at(folder: Path) -> float:
        times = [0.0]
        for name in (FILE_NAME, f"{FILE_NAME}-wal", HEARTBEAT_FILE):
            with contextlib.suppress(OSError):
                times.append((folder / name).stat().st_mtime)
        return max(times)

    found = [database.parent for database in _DEFAULT_PARENT.glob(f"*/{FILE_NAME}")]
    found = [folder for folder in found if written_at(folder) >= since_s]
    if not found:
        raise InputError(f"{_DEFAULT_PARENT}/ holds no campaign; start one, or name a result folder")
    return max(found, key=written_at)


def _to_resume(config_path: Path) -> Path:
    pattern = f"{glob.escape(file_name_safe(config_path.stem))}-{'[0-9]' * 8}-*/{FILE_NAME}"
    found = sorted(database.parent for database in _DEFAULT_PARENT.glob(pattern))
    if not found:
        raise InputError(f"nothing to resume: {_DEFAULT_PARENT}/ has no results of {config_path}; name them with --out")
    unfinished = [folder for folder in found if _is_unfinished(folder)]  # a name's date is only as good as the clock
    if len(unfinished) > 1:
        raise InputError(f"several campaigns are unfinished; name one with --out: {', '.join(map(str, unfinished))}")
    return (unfinished or found)[-1]


def _is_unfinished(folder: Path) -> bool:
    try:
        done, planned = Reader(folder).progress()
    except InputError:  # it ended before its first trial, or is damaged: either way it is not finished
        return True
    return done < planned
