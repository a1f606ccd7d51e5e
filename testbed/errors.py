"""Failures that a user can act on. The command line shows them without a traceback."""

import sys
import traceback
from types import FrameType


class TestbedError(Exception):
    """A failure at run time."""

    __test__ = False  # pytest would collect it by its name
    exit_status = 1


class InputError(TestbedError):
    """A bad config, table or argument, found before anything started."""

    exit_status = 2


class MissingKeyError(InputError):
    """A table of the config lacks a key that it needs."""


class ArgumentError(InputError, ValueError):
    """A bad argument to one of the bounds, which have always raised ValueError."""


class DeviceError(TestbedError):
    """A radio, meter or positioner failed. Reopening it may help."""


class AlarmError(DeviceError):
    """A positioner has stopped itself. It stays so until a person starts a command."""


class BenchError(TestbedError):
    """A daemon or the bus failed. Trying again may help."""


class RefusedError(TestbedError):
    """The ER will not serve us. Trying again will not help."""


def explain(error: BaseException) -> str:
    """One line on any exception, fit for the bus: ours speak for themselves, others need their type."""
    try:
        text = str(error).encode(errors="backslashreplace").decode()[:1000]
    except Exception:  # a plug-in's own __str__
        text = ""
    return text if text and isinstance(error, TestbedError) else f"{type(error).__name__}: {text}"


def protocol_failure(error: BaseException) -> BenchError:
    """Whatever a protocol raises fails its trial. The message says where, since no traceback crosses the bus."""
    return BenchError(f"{explain(error)}{users_line(error)}")


def users_line(error: BaseException) -> str:
    """The last line of the user's own code that was running, in brackets. Empty if there was none."""
    lines = [(frame, number) for frame, number in traceback.walk_tb(error.__traceback__) if not _is_ours(frame)]
    if not lines:
        return ""
    # The first is the protocol's, wherever that is installed. Any other installed package is a library.
    package = _package_of(lines[0][0])
    own = [(frame, number) for frame, number in lines if _package_of(frame) == package or not _is_installed(frame)]
    frame, number = own[-1]
    return f" ({frame.f_code.co_filename}, line {number}, in {frame.f_code.co_name})"


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _is_ours(frame: FrameType) -> bool:
    return _package_of(frame) == "testbed" or _package_of(frame) in sys.stdlib_module_names


def _is_installed(frame: FrameType) -> bool:
    return "site-packages" in frame.f_code.co_filename or "dist-packages" in frame.f_code.co_filename
