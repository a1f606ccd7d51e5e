"""Keeps a second runner out of a result folder."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from testbed.errors import TestbedError
from testbed.results.disk import is_replaced

LOCK_FILE = "runner.lock"


@contextmanager
def lock(folder: Path) -> Iterator[bool]:
    """Gives False if the folder cannot be locked. The system drops the lock of a runner that dies."""
    with ExitStack() as stack:
        is_locked = False
        for take in (_lock_the_folder_itself, _lock_a_file):
            try:
                take(folder, stack)
                is_locked = True
            except (BlockingIOError, TimeoutError):
                raise TestbedError(f"{folder}: another runner is writing these results") from None
            except (OSError, ImportError):
                continue
        yield is_locked


def _lock_the_folder_itself(folder: Path, stack: ExitStack) -> None:
    """This is the only lock that earlier releases take and heed."""
    if sys.platform == "win32":
        raise OSError("Windows cannot open a folder")
    import fcntl

    file = os.open(folder, os.O_RDONLY)
    stack.callback(os.close, file)
    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _lock_a_file(folder: Path, stack: ExitStack) -> None:
    from filelock import FileLock

    path = folder / LOCK_FILE
    # A soft lock would outlive a crash, and so could forbid --resume.
    file_lock = FileLock(path, blocking=False, thread_local=False, fallback_to_soft=False)
    is_new = not path.exists()
    try:
        stack.enter_context(file_lock)
    except OSError as error:
        if is_new and not isinstance(error, TimeoutError):  # it was made, but cannot be locked
            _remove(path, path.stat())
        raise
    stack.callback(_remove, path, path.stat())  # while it is still held, so that it is nobody else's


def _remove(path: Path, ours: os.stat_result) -> None:
    """Windows refuses, as the file is open. There filelock removes it when it lets go."""
    if not is_replaced(path, ours):
        with suppress(OSError):
            path.unlink()
