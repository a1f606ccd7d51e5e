"""Choosing a result folder without ever choosing one that holds something to lose."""

import contextlib
import glob
import itertools
import logging
import os
import sqlite3
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from testbed.campaign.heartbeat import HEARTBEAT_FILE
from testbed.errors import InputError
from testbed.files.text import file_name_safe
from testbed.results import disk
from testbed.results.reader import Reader
from testbed.results.schema import FILE_NAME

log = logging.getLogger(__name__)

_REBUILT = (
    "report.html", "trials.csv", "phases.csv", "slots.csv", "further_slots.csv", "unfinished.csv",
    "differences.csv", "scan.csv", "spots.csv", "receivers.csv", "beams.csv",
)  # fmt: skip
_OUTPUTS = (FILE_NAME, *_REBUILT)
_MADE_ON_REQUEST = ("figures", "comparison.html")
CONFIG_USED = "config-used.toml"
_LONGEST_NAME, _LONGEST_PATH = 255, 450  # SQLite takes 512 bytes, for its longest file name
DEFAULT_PARENT = Path("results")


def dated(name: str) -> Path:
    """NAME-DATE-TIME, with a number after it if that exists."""
    stem = f"{file_name_safe(name)}-{datetime.now():%Y%m%d-%H%M%S}"
    choices = (DEFAULT_PARENT / (f"{stem}-{number}" if number > 1 else stem) for number in itertools.count(1))
    return next(choice for choice in choices if not choice.exists())


@contextlib.contextmanager
def chosen_folder(config_path: Path, out: Path | None, resume: bool) -> Iterator[Path]:
    """A dated one is made at once, or two campaigns that start in the same second would both choose it."""
    if out is not None or resume:
        yield _to_resume(config_path) if out is None else _checked(out, resume)
        return
    had_results = DEFAULT_PARENT.exists()
    folder = _made_dated(config_path.stem)
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()  # only if nothing was run
            if not had_results:
                DEFAULT_PARENT.rmdir()


def _made_dated(name: str) -> Path:
    while True:
        folder = dated(name)
        try:
            folder.mkdir(parents=True)
        except OSError:
            if folder.exists():  # another campaign has just taken it
                continue
        return folder  # if it could not be made, the store says why


def _checked(out: Path, resume: bool) -> Path:
    if any(len(os.fsencode(part)) > _LONGEST_NAME for part in out.parts) or len(os.fsencode(out)) > _LONGEST_PATH:
        raise InputError(f"{out!s:.60}...: this name is too long for a folder")
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: this is a file, not a folder")
    if not (resume and (out / FILE_NAME).exists()) and any((out / name).exists() for name in _OUTPUTS):
        raise InputError(f"{out} already holds results. Choose another --out, or continue them with --resume")
    return out


def withdraw_exports(folder: Path, config_path: Path) -> None:
    """Before the record grows, as a runner that is killed cannot bring them up to date."""
    outdated = folder / f"outdated-{datetime.now():%Y%m%d-%H%M%S}"
    for name in (*_REBUILT, CONFIG_USED, *_MADE_ON_REQUEST):
        path = folder / name
        if not path.exists() or path.resolve() == config_path.resolve():
            continue
        try:
            if name in _MADE_ON_REQUEST:
                outdated.mkdir(exist_ok=True)
                path.rename(outdated / name)
                log.warning("%s shows fewer trials than there will be, so it is now in %s", name, outdated)
            elif not _is_the_users_table(path):
                path.unlink()
        except OSError as error:
            log.warning("%s is out of date, and cannot be removed: %s", path, error.strerror)


def _is_the_users_table(path: Path) -> bool:
    """A campaign with no scan, for one, leaves the name scan.csv free."""
    if path.suffix != ".csv":
        return False
    with path.open("rb") as file:
        return b"experiment" not in file.read(20)


def latest(since_s: float = 0.0) -> Path:
    """The campaign in results/ that was written to last, and not before `since_s`."""
    recent = [folder for folder in _folders_in(DEFAULT_PARENT) if _written_at(folder) >= since_s]
    for folder in sorted(recent, key=_written_at, reverse=True):
        if not _is_blank(folder / FILE_NAME):
            return folder
    raise InputError(f"{DEFAULT_PARENT}/ holds no campaign; start one, or name a result folder")


def is_yet_to_begin(folder: Path | None) -> bool:
    """Whether there is nothing to read so far, but a runner may still bring it. None is any folder in results/."""
    if folder is None:
        _require_folder_or_nothing(DEFAULT_PARENT)
        return all(_is_blank(inner / FILE_NAME) for inner in _folders_in(DEFAULT_PARENT))
    if folder.name == FILE_NAME:
        folder = folder.parent
    _require_folder_or_nothing(folder)
    if has_database(folder):
        return _is_blank(folder / FILE_NAME)
    return not _folders_in(folder)  # else one of those was meant, as `Reader` will say


def has_database(folder: Path) -> bool:
    return os.path.exists(folder / FILE_NAME)  # noqa: PTH110 - Path.exists raises on a name that is too long


def _folders_in(parent: Path) -> list[Path]:
    return [database.parent for database in parent.glob(f"*/{FILE_NAME}")]


def _written_at(folder: Path) -> float:
    times = [0.0]
    for name in (FILE_NAME, f"{FILE_NAME}-wal", HEARTBEAT_FILE):
        with contextlib.suppress(OSError):
            times.append((folder / name).stat().st_mtime)
    return max(times)


def _require_folder_or_nothing(path: Path) -> None:
    try:
        os.scandir(path).close()
    except FileNotFoundError:
        pass
    except OSError as error:
        raise InputError(f"{path}: cannot be read as a folder of results: {error.strerror}") from None


def _is_blank(path: Path) -> bool:
    """A runner makes its database at once, but fills it only when the bench is ready. If it gives up, it removes it."""
    mode = "rw" if Path(f"{path}-journal").exists() else "ro"  # SQLite must undo the write that a crash cut short
    try:
        if path.stat().st_size == 0:
            return True
        disk.require_locks(path, mode)
        with contextlib.closing(sqlite3.connect(disk.uri(path.absolute(), mode), uri=True)) as database:
            return database.execute("SELECT 1 FROM sqlite_master").fetchone() is None
    except (OSError, sqlite3.Error):
        return not has_database(path.parent)  # if it is still there, `Reader` will say what is wrong with it


def _to_resume(config_path: Path) -> Path:
    pattern = f"{glob.escape(file_name_safe(config_path.stem))}-{'[0-9]' * 8}-*/{FILE_NAME}"
    found = sorted(database.parent for database in DEFAULT_PARENT.glob(pattern))
    if not found:
        raise InputError(f"nothing to resume: {DEFAULT_PARENT}/ has no results of {config_path}; name them with --out")
    unfinished = [folder for folder in found if _is_unfinished(folder)]  # a name's date is only as good as the clock
    if len(unfinished) > 1:
        raise InputError(f"several campaigns are unfinished; name one with --out: {', '.join(map(str, unfinished))}")
    return (unfinished or found)[-1]


def _is_unfinished(folder: Path) -> bool:
    try:
        done, planned = Reader(folder).progress()
    except disk.NoLocksError:
        raise
    except InputError:  # it ended before its first trial, or is damaged: either way it is not finished
        return True
    return done < planned
