"""What drivers need of termios. Windows lacks it, yet loads their settings with every config."""

import contextlib
import sys


def port_errors() -> tuple[type[Exception], ...]:
    """What pyserial raises for a port that has gone."""
    if sys.platform == "win32":
        return (OSError,)
    import termios

    return (OSError, termios.error)


def discard_input(file: int) -> None:
    """Drops what has been typed and not yet read, if this is a terminal."""
    if sys.platform != "win32":
        import termios

        with contextlib.suppress(termios.error):
            termios.tcflush(file, termios.TCIFLUSH)
