"""This machine's worker processes for a simulation, where it can have any."""

import logging
import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from testbed.campaign.workers.worker import follow_parent
from testbed.errors import explain

log = logging.getLogger(__name__)


def usable_cores() -> int:
    if multiprocessing.current_process().daemon:  # a pool's worker, whose pool has the other cores
        return 1
    try:
        from loky import cpu_count
    except ImportError:  # this Python was built without multiprocessing
        return 1
    return int(cpu_count())


@contextmanager
def local_workers(jobs: int) -> Iterator[Executor | None]:
    """None if this process is to do the work itself."""
    executor = _new_executor(jobs) if jobs > 1 else None
    try:
        yield executor
    finally:
        if executor:
            executor.shutdown(kill_workers=True)


def _new_executor(jobs: int) -> Any:
    """Unlike the standard library's, loky's workers do not run the user's script again."""
    if multiprocessing.current_process().daemon:
        log.warning("simulating as one job, as a pool's worker may not start processes")
        return None
    try:
        from loky import ProcessPoolExecutor

        one_thread = {"OPENBLAS_NUM_THREADS": "1"}
        return ProcessPoolExecutor(jobs, initializer=follow_parent, initargs=(os.getpid(),), env=one_thread)
    except (ImportError, NotImplementedError, OSError) as error:
        log.warning("simulating as one job, as worker processes need semaphores: %s", explain(error))
        return None
