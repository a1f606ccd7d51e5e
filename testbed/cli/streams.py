"""Standard output and error that never fail or hold a command up, whatever happens to the terminal or the pipe."""

import io
import os
import queue
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TextIO

_WAIT_S = 0.1  # for a display that has kept up so far
_WAIT_AT_EXIT_S = 60.0
_MOST_QUEUED_WRITES = 10_000


class _Display(io.RawIOBase):
    """A thread does the writing. Once that has failed, or while it is far behind, new text is dropped."""

    def __init__(self, file: io.RawIOBase) -> None:
        self.is_lost = False
        self._file = file
        self._queue: queue.Queue[tuple[bytes, threading.Event]] = queue.Queue(_MOST_QUEUED_WRITES)
        self._last_written = threading.Event()
        self._last_written.set()
        threading.Thread(target=self._write_queued, name="display", daemon=True).start()

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._file.fileno()

    def isatty(self) -> bool:
        return self._file.isatty()

    def write(self, data: Any) -> int:
        if self.is_lost or self._queue.full():
            return len(data)
        has_kept_up = self._last_written.is_set()
        self._last_written = threading.Event()
        self._queue.put((bytes(data), self._last_written))
        if has_kept_up:
            self._last_written.wait(_WAIT_S)
        return len(data)

    def finish(self) -> None:
        if not self._last_written.wait(_WAIT_AT_EXIT_S):
            self.is_lost = True

    def _write_queued(self) -> None:
        while True:
            data, written = self._queue.get()
            try:
                while data and not self.is_lost:
                    data = data[self._file.write(data) or 0 :]
            except (OSError, ValueError):
                self.is_lost = True
            written.set()


@contextmanager
def guarded_streams() -> Iterator[None]:
    with ExitStack() as stack:
        for name in ("stdout", "stderr"):
            stream = getattr(sys, name)
            if stream is getattr(sys, f"__{name}__"):
                guarded = stack.enter_context(_guarded(stream))
                stack.callback(setattr, sys, name, stream)
                setattr(sys, name, guarded)
        yield


@contextmanager
def _guarded(stream: TextIO | None) -> Iterator[TextIO]:
    """`stream` is None if it was closed before we started."""
    buffer: Any = stream.buffer if stream else io.FileIO(os.devnull, "w")
    display = _Display(getattr(buffer, "raw", buffer))  # under `python -u` there is no buffer
    display.is_lost = stream is None
    encoding = stream.encoding if stream else "utf-8"
    # A terminal that cannot show ± is no reason to fail either.
    guarded = io.TextIOWrapper(io.BufferedWriter(display), encoding, errors="replace", line_buffering=True)
    try:
        yield guarded
    finally:
        guarded.flush()
        display.finish()


def output_is_lost() -> bool:
    """For a command that is of no use without it."""
    display = getattr(getattr(sys.stdout, "buffer", None), "raw", None)
    return isinstance(display, _Display) and display.is_lost
