"""CURVE key files. A key's file name is its role: er, er-ID, et-ID, operator or viewer (also with -NAME)."""

import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import zmq

from testbed.errors import InputError

Kind = Literal["ET", "ER"]  # of a daemon that connects to the hub

ER = "er"  # the hub
FURTHER_ER = "er-"  # and its id
OPERATOR = "operator"
VIEWER = "viewer"
_Z85_KEY = re.compile(rb"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")


def role_of(kind: Kind, number: int) -> str:
    return f"{kind.lower()}-{number}"


def role_at_hand(folder: str | None, *roles: str) -> str:
    """The first of these roles whose secret is in the folder; failing that, the last."""
    return next((role for role in roles if folder and os.path.lexists(Path(folder, f"{role}.secret"))), roles[-1])


def make_keys(folder: Path, roles: Iterable[str]) -> list[str]:
    """Makes a pair for each role that has none, and returns those roles. Never replaces a key."""
    made = []
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for role in roles:
            paths = (folder / f"{role}.public", folder / f"{role}.secret")
            if any(path.exists() for path in paths):
                continue
            for path, key in zip(paths, zmq.curve_keypair(), strict=True):
                with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                    file.write(key + b"\n")
            made.append(role)
    except OSError as error:
        raise InputError(f"{folder}: cannot write keys: {error.strerror}") from None
    return made


def public_key(folder: Path, role: str) -> bytes:
    return _read(folder / f"{role}.public")


def secret_key(folder: Path, role: str) -> bytes:
    path = folder / f"{role}.secret"
    if not os.path.lexists(path) and os.path.lexists(folder / f"{VIEWER}.secret"):
        raise InputError(f"{path} is missing, and the viewer's key beside it allows only status, monitor and watch")
    key = _read(path)
    # Windows guards a file by an access list, and reports every one as readable by all.
    if sys.platform != "win32" and path.stat().st_mode & 0o077:
        raise InputError(f"{path}: other users can read this key; run: chmod 600 {path}")
    return key


def allow_list(folder: Path) -> dict[str, str]:
    """The role of each public key in the folder."""
    return {_read(path).decode(): path.stem for path in sorted(folder.glob("*.public")) if path.stem != ER}


def _read(path: Path) -> bytes:
    try:
        key = path.read_bytes().strip()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; make keys with `testbed keys` and copy this one here") from None
    if not _Z85_KEY.fullmatch(key):
        raise InputError(f"{path}: not a key that `testbed keys` made")
    return key
