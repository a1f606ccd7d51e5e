"""Digests of code. One is the same on every machine and Python, however the code was installed."""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path

_DIGITS = 12


def digest_of_parts(parts: Iterable[bytes]) -> str:
    whole = hashlib.sha256()
    for part in parts:
        whole.update(hashlib.sha256(part).digest())
    return whole.hexdigest()[:_DIGITS]


def digest_of_file(content: bytes) -> str:
    return digest_of_parts([content.replace(b"\r\n", b"\n")])  # as git changes them on Windows


def digest_of_files(digests: Mapping[str, str]) -> str:
    """From each file's digest, by its name."""
    return digest_of_parts(f"{name} {digest}".encode() for name, digest in sorted(digests.items()))


def digest_of_package(folder: Path) -> str:
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("[!.]*.py")}
    return digest_of_files({name: digest_of_file(path.read_bytes()) for name, path in files.items()})
