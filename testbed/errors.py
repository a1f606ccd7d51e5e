"""Failures that a user can act on. The command line shows them without a traceback."""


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
