"""What a filesystem may lack, and how to tell the user."""

import errno
import logging
import os
import sqlite3
import sys
import time
from contextlib import closing, suppress
from pathlib import Path, PurePath

from testbed.errors import InputError, TestbedError

log = logging.getLogger(__name__)

_BUSY_S = 60.0  # without a write-ahead log, a reader makes the writer wait
_CACHED_STATEMENTS = 32  # each number of rows has an INSERT of its own, and Python's 128 of them take 3 MB
_READER_S = 2.0
_FULL = {"ENOSPC", "EDQUOT", "EFBIG", "SQLITE_FULL", "SQLITE_IOERR_WRITE", "SQLITE_IOERR_SHMSIZE"}
_DENIED = ("EACCES", "EPERM", "EROFS", "SQLITE_READONLY", "SQLITE_PERM")
_LOCK_FAILED = ("SQLITE_IOERR_LOCK", "SQLITE_IOERR_RDLOCK", "SQLITE_IOERR_CHECKRESERVEDLOCK")


class NoLocksError(InputError):
    """Results can be neither written nor read where they are."""


def uri(path: PurePath, mode: str) -> str:
    """`path` is absolute. SQLite allows no host in a URI, so a Windows share's server goes into the path."""
    place = path.as_uri().removeprefix("file://")
    if not place.startswith("/"):
        place = f"//{place}"
    return f"file://{place}?mode={mode}"


def require_locks(path: Path, mode: str) -> None:
    """SQLite would report a disk I/O error, or wait for a lock that nobody has. Other trouble is left to show later."""
    try:
        with closing(sqlite3.connect(uri(path.absolute(), mode), uri=True, timeout=0)) as database:
            database.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        name = error.sqlite_errorname
        if name in _LOCK_FAILED or (name == "SQLITE_BUSY" and _has_no_lock_service(path)):
            raise NoLocksError(
                f"{path.parent}: its filesystem has no file locks, which SQLite needs. Use a local disk: "
                "name a folder there with --out, or copy existing results there. Or mount this one with locks"
            ) from None


def _has_no_lock_service(path: Path) -> bool:
    """As on NFS without its lock daemon. SQLite takes that for a lock that another process holds."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        with path.open("rb") as file:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1)  # the first byte, which SQLite never locks
    except OSError as error:
        return error.errno == errno.ENOLCK
    return False


def connect(path: Path) -> sqlite3.Connection:
    os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o666))  # unlike SQLite, this says why it cannot
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(errno.EACCES, "the folder is not writable")
    require_locks(path, "rw")
    return sqlite3.connect(path, isolation_level=None, timeout=_BUSY_S, cached_statements=_CACHED_STATEMENTS)


def use_write_ahead_log(database: sqlite3.Connection, path: Path) -> sqlite3.Connection:
    """Network shares and the shared folders of virtual machines cannot have one, and get a plain journal."""
    try:
        if database.execute("PRAGMA journal_mode = WAL").fetchone()[0] == "wal":
            database.execute("BEGIN IMMEDIATE")  # only a first use shows whether its memory can be shared
            database.execute("COMMIT")
            return database
    except sqlite3.OperationalError as error:
        if error.sqlite_errorname in _FULL:
            raise
    log.warning("%s: its filesystem cannot hold SQLite's write-ahead log (WAL); using a slower journal", path.parent)
    database.close()
    database = connect(path)
    database.execute("PRAGMA locking_mode = EXCLUSIVE")  # which needs no shared memory, and so can leave WAL mode
    database.execute("PRAGMA journal_mode = DELETE")
    database.close()
    return connect(path)


def is_in_wal_mode(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(19)[18:] == b"\2"


def lacks_write_ahead_log(path: Path) -> bool:
    """Reading such a file leaves an empty log beside it."""
    log_file = Path(f"{path}-wal")
    with suppress(OSError):
        return is_in_wal_mode(path) and not (log_file.exists() and log_file.stat().st_size)
    return False


def leave_write_ahead_log(database: sqlite3.Connection) -> None:
    """Makes it one file again, which can be copied alone. That must wait for a moment with no reader."""
    database.execute("PRAGMA busy_timeout = 100")
    deadline = time.monotonic() + _READER_S
    while time.monotonic() < deadline:
        try:
            database.execute("PRAGMA journal_mode = DELETE")
            return
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith("SQLITE_BUSY"):
                raise
            time.sleep(0.02)  # SQLite does not wait for this lock itself


def require_in_place(path: Path, folder: os.stat_result, file: os.stat_result) -> None:
    """SQLite would go on writing to a file that has no name any more."""
    if not path.exists() or is_replaced(path.parent, folder):
        raise TestbedError(f"{path} was moved or deleted while the campaign ran; if moved, --resume it there")
    if is_replaced(path, file):
        raise TestbedError(
            f"{path} was replaced by another file while the campaign ran, as a sync client or a backup may do; "
            "keep such programs out of this folder, then continue with --resume"
        )


def is_replaced(path: Path, opened: os.stat_result) -> bool:
    with suppress(OSError):
        return not os.path.samestat(path.stat(), opened)
    return False


def put_back(database: sqlite3.Connection, path: Path) -> None:
    """Writes the open database to the name that it has lost, and closes it. The file that took the name is kept."""
    stamp = time.strftime("%Y%m%d-%H%M%S")
    draft = path.with_name(f"rescued-{stamp}.sqlite")
    other = path.with_name(f"replacement-{stamp}.sqlite")
    with closing(sqlite3.connect(draft)) as copy:
        database.backup(copy)
        copy.execute("PRAGMA journal_mode = DELETE")
    database.close()
    path.rename(other)
    for suffix in ("-wal", "-shm"):  # they belong to the file that has no name
        Path(f"{path}{suffix}").unlink(missing_ok=True)
    draft.rename(path)
    log.warning("%s holds every completed trial again; the file that replaced it is now %s", path, other.name)


def write_failure(path: Path, error: OSError | sqlite3.Error) -> TestbedError:
    name = getattr(error, "sqlite_errorname", None) or errno.errorcode.get(getattr(error, "errno", 0), "")
    if name in _FULL:
        remedy = "make room, then continue with --resume"
    elif name.startswith(_DENIED):
        remedy = "get permission to write there, or use another --out"
    elif name.startswith("SQLITE_BUSY"):
        remedy = "close the program that has it locked, then continue with --resume"
    elif name.startswith(("SQLITE_IOERR_SHM", "SQLITE_IOERR_LOCK", "SQLITE_CANTOPEN", "SQLITE_PROTOCOL")):
        remedy = "its filesystem lacks the locks or the write-ahead log (WAL) that SQLite needs; use a local disk"
    else:
        remedy = "check the disk, or use another --out"
    reason = getattr(error, "strerror", None) or error
    return TestbedError(f"cannot write {path}: {reason}. Completed trials are safe: {remedy}")
