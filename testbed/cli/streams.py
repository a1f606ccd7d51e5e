"""Standard output and error that never fail or hold a command up, whatever happens to the terminal or the pipe."""

import io
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from queue import Empty, SimpleQueue
from typing import Any, TextIO

_WAIT_S = 0.1  # for a display that has kept up so far
_WAIT_AT_EXIT_S = 60.0
_MOST_QUEUED_WRITES = 10_000


class _Display(io.RawIOBase):
    """A thread does the writing. Once that has failed, or while it is far behind, new text is dropped.

    Ctrl-C may come between any two steps of a write, so it uses only queues that hold no lock across steps.
    """

    def __init__(self, file: io.RawIOBase) -> None:
        self.is_lost = False
        self._file = file
        self._queue: SimpleQueue[tuple[bytes, SimpleQueue[None]]] = SimpleQueue()  # each text, and where to confirm it
        self._has_kept_up = True
        threading.Thread(target=self._write_queued, name="display", daemon=True).start()

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._file.fileno()

    def isatty(self) -> bool:
        return self._file.isatty()

    def write(self, data: Any) -> int:
        if not self.is_lost and self._queue.qsize() < _MOST_QUEUED_WRITES:
            self._send(bytes(data), _WAIT_S if self._has_kept_up else 0.0)
        return len(data)

    def finish(self) -> None:
        if not self._send(b"", _WAIT_AT_EXIT_S):
            self.is_lost = True

    def _send(self, data: bytes, wait_s: float) -> bool:
        """Whether it was written in that time."""
        confirmation: SimpleQueue[None] = SimpleQueue()
        self._has_kept_up = False
        self._queue.put((data, confirmation))
        try:
            confirmation.get(timeout=wait_s)
        except Empty:
            return False
        return True

    def _write_queued(self) -> None:
        while True:
            data, confirmation = self._queue.get()
            try:
                while data and not self.is_lost:
                    data = data[self._file.write(data) or 0 :]
            except (OSError, ValueError):
                self.is_lost = True
            self._has_kept_up = self._queue.empty()
            confirmation.put(None)


@contextmanager
def guarded_streams() -> Iterator[None]:
    with ExitStack() as stack:
        if sys.stdout is sys.__stdout__:
            stack.enter_context(redirect_stdout(stack.enter_context(_guarded(sys.stdout))))
        if sys.stderr is sys.__stderr__:
            stack.enter_context(redirect_stderr(stack.enter_context(_guarded(sys.stderr))))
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
