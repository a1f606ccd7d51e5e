"""The version of this build, such as 0.2.20261220071300+g6bcfbc6: the time of its commit in UTC, and the commit.

The time rises without tags, and is known to a shallow clone and to an archive as well. Edits that are not committed
add the time of the last one, as .post20261220081500. The build runs this file alone, so it imports nothing of ours.
"""

import functools
import time
from pathlib import Path

SERIES = "0.2"
STAMP_NAME = "version.txt"  # beside this file in a wheel or an sdist; tools/stamp_version.py puts it there

_ARCHIVED_COMMIT = "$Format:%ct %H$"  # `git archive` fills this in
_PACKAGE = Path(__file__).resolve().parent
_BUILT_FROM = ("testbed", "pyproject.toml", "configs/lab.toml")
_UNPACKING_S = 10  # the files of an archive are dated within this of one another
_GIT_S = 30


@functools.cache
def version() -> str:
    stamp = _PACKAGE / STAMP_NAME
    if stamp.exists():
        return stamp.read_text(encoding="ascii").strip()
    return _of_checkout() or _of_archive() or _of_plain_copy()


def __getattr__(name: str) -> str:
    """On first use, as a checkout has to ask git."""
    if name == "__version__":
        return version()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _of_checkout() -> str | None:
    if not (_PACKAGE.parent / ".git").exists():
        return None
    commit = _git("log", "-1", "--no-show-signature", "--format=%ct %H")
    changes = _git("status", "--porcelain", "--no-renames", "--untracked-files=all", "-z", "--", *_BUILT_FROM)
    if not commit or changes is None:
        return None
    changed = [_PACKAGE.parent / entry[3:] for entry in changes.split("\0") if entry]
    return _named(commit, max(map(_changed_s, changed), default=None))


def _of_archive() -> str | None:
    if _ARCHIVED_COMMIT.startswith("$"):
        return None
    newest_s = _newest_s()
    is_edited = newest_s > _changed_s(Path(__file__)) + _UNPACKING_S
    return _named(_ARCHIVED_COMMIT, newest_s if is_edited else None)


def _of_plain_copy() -> str:
    return f"{SERIES}.{_digits(_newest_s())}+nocommit"


def _named(commit: str, edited_s: float | None) -> str:
    seconds, name = commit.split()
    edits = "" if edited_s is None else f".post{_digits(edited_s)}"
    return f"{SERIES}.{_digits(int(seconds))}{edits}+g{name[:7]}"


def _digits(seconds: float) -> str:
    return time.strftime("%Y%m%d%H%M%S", time.gmtime(seconds))


def _newest_s() -> float:
    return max(map(_changed_s, _PACKAGE.rglob("*.py")))


def _changed_s(path: Path) -> float:
    """A file that was deleted has changed its folder."""
    return next(place.stat().st_mtime for place in (path, *path.parents) if place.exists())


def _git(*arguments: str) -> str | None:
    import subprocess

    command = ["git", "--no-optional-locks", "-C", str(_PACKAGE.parent), *arguments]
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True, timeout=_GIT_S)
    except (OSError, subprocess.SubprocessError):
        return None
    return done.stdout.decode(errors="replace")
