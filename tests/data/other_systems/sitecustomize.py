"""Makes Linux look like $IMITATE, "darwin" or "win32", to our package.

Libraries still see Linux, as each has its own way for every system. This imitates what those systems are documented
to lack or refuse, and shows no more than that.
"""

import builtins
import contextlib
import errno
import mimetypes
import os
import re
import signal
import sys
import time
import warnings
from pathlib import Path
from types import ModuleType

SYSTEM = os.environ["IMITATE"]
IS_WINDOWS = SYSTEM == "win32"
CHECK = Path(__file__).parents[3] / "tools" / "check-portable"
LINUX_ONLY = re.compile(re.search("linux_only='(.*)'", CHECK.read_text(encoding="utf-8"))[1])
STANDARD_LIBRARY = (str(Path(os.__file__).parent), "<frozen")

MISSING = {
    "os": "sched_getaffinity sched_setaffinity memfd_create eventfd eventfd_read eventfd_write pidfd_open O_TMPFILE",
    "socket": "SOCK_NONBLOCK SOCK_CLOEXEC",
    "select": "epoll POLLRDHUP",
}
MISSING_ON_WINDOWS = {
    "os": "getuid geteuid fork killpg setsid pread pwrite lockf setpriority nice openpty sysconf O_NOFOLLOW O_NONBLOCK",
    "socket": "AF_UNIX MSG_DONTWAIT",
    "select": "poll",
    "signal": "SIGHUP SIGKILL SIGALRM SIGUSR1 SIGPIPE SIGCONT SIGSTOP alarm setitimer pthread_sigmask",
}
MODULES_MISSING_ON_WINDOWS = {"fcntl", "termios", "tty", "pty", "pwd", "grp", "resource", "smbus2"}


class Disguised(ModuleType):
    def __init__(self, name, changed):
        super().__init__(name)
        missing = f"{MISSING.get(name, '')} {MISSING_ON_WINDOWS.get(name, '') * IS_WINDOWS}"
        vars(self).update(changed, _missing=missing.split())

    def __getattr__(self, name):
        if name in self._missing:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r} on {SYSTEM}")
        return getattr(sys.modules[self.__name__], name)


def is_linuxs_own(path):
    return str(path).startswith(("/proc/", "/sys/"))


def access(path, mode):
    return not is_linuxs_own(path) and os.access(path, mode)


def setpriority(_which, who, _priority):
    assert who in (0, os.getpid()), "on macOS this would be another process, not a thread"


def windows_file_lock(*arguments, **options):
    """filelock's Windows lock removes its file as it lets go."""
    import filelock

    with filelock.FileLock(*arguments, **options) as lock:
        yield lock
    os.unlink(lock.lock_file)  # noqa: PTH108


changes = {"sys": {"platform": SYSTEM}, "os": {"access": access}, "socket": {}, "select": {}, "signal": {}}
if IS_WINDOWS:
    parent = os.getppid()
    changes["os"] |= {"name": "nt", "getppid": lambda: parent}
    changes["signal"] = {"Signals": [signal.SIGINT, signal.SIGTERM]}
    changes["time"] = {"monotonic": lambda: time.monotonic() // 0.0156 * 0.0156}
    changes["filelock"] = {"FileLock": contextlib.contextmanager(windows_file_lock)}
    mimetypes.add_type("text/plain", ".js")  # as many a registry has it
    warnings.filterwarnings("error", category=EncodingWarning, module="testbed")
    warnings.filterwarnings("ignore", category=EncodingWarning, append=True)
else:
    changes["os"] |= {"setpriority": setpriority}
DISGUISES = {name: Disguised(name, changed) for name, changed in changes.items()}
real_import = builtins.__import__


def is_ours(names):
    return (names or {}).get("__name__", "").partition(".")[0] == "testbed"


def disguising_import(name, globals=None, locals=None, fromlist=(), level=0):
    if not is_ours(globals):
        return real_import(name, globals, locals, fromlist, level)
    if IS_WINDOWS and name in MODULES_MISSING_ON_WINDOWS:
        raise ModuleNotFoundError(f"No module named {name!r} on {SYSTEM}")
    module = real_import(name, globals, locals, fromlist, level)
    assert not LINUX_ONLY.match(globals["__name__"].replace(".", "/")), f"{globals['__name__']} is for Linux only"
    return DISGUISES.get(name, module)


def we_are_calling():
    """Directly, or through the standard library."""
    frame = sys._getframe(2)
    while frame and not is_ours(frame.f_globals) and frame.f_code.co_filename.startswith(STANDARD_LIBRARY):
        frame = frame.f_back
    return bool(frame) and is_ours(frame.f_globals)


def is_open_anywhere(path):
    """In this process, or in the test that started it."""
    for process in ("self", os.getppid()):
        for link in Path(f"/proc/{process}/fd").glob("*"):
            with contextlib.suppress(OSError):
                if link.readlink() == Path(path).absolute():
                    return True
    return False


def refuse(event, arguments):
    if event not in ("open", "os.rename", "os.remove") or isinstance(arguments[0], int) or not we_are_calling():
        return
    path = os.fsdecode(arguments[0])
    if is_linuxs_own(path):
        raise FileNotFoundError(errno.ENOENT, "No such file or directory", path)
    if not IS_WINDOWS:
        return
    if event == "open" and re.search(r'[<>:"|?*]', path):
        raise OSError(errno.EINVAL, "Invalid argument", path)
    if event == "open" and Path(path).is_dir():
        raise PermissionError(errno.EACCES, "Permission denied", path)
    touched = {"open": (), "os.rename": arguments[:2], "os.remove": arguments[:1]}[event]
    if any(map(is_open_anywhere, touched)):
        raise PermissionError(errno.EACCES, "Access is denied", path)


sys.modules["iio"] = None  # a laptop has no libiio
builtins.__import__ = disguising_import
sys.addaudithook(refuse)
