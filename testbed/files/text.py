"""Decodes the files that we read, and makes users' text safe where we show it."""

import json
import logging
import re
from pathlib import Path

from testbed.errors import InputError

log = logging.getLogger(__name__)

MINUS_SIGNS = "\N{MINUS SIGN}\N{EN DASH}\N{FIGURE DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}"

_CODE_PAGES = ["cp1252", "cp1251", "cp1250", "cp1253", "gb18030", "cp932", "cp949", "cp950"]


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text with plain newlines, whatever encoding it was saved in."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes // 2**20} MiB")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a workbook or an archive; save it as CSV or plain text")
    text = _decode(data, path).replace("\ufeff", "").rstrip("\x1a")
    return re.sub(r"\r+\n|\r", "\n", text)


def _decode(data: bytes, path: Path) -> str:
    encoding: str = json.detect_encoding(data)  # by the byte-order mark, else by where the zero bytes stand
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding != "utf-8":
            raise InputError(f"{path}, line {line}: broken {encoding} text; save it again as UTF-8") from None
    from charset_normalizer import from_bytes

    # Plain lines tell nothing. A few words fit several code pages equally, and then the earliest of ours wins.
    telling = b"\n".join(text for text in data.splitlines() if not text.isascii())[:10_000]
    guesses = from_bytes(telling, cp_isolation=_CODE_PAGES, preemptive_behaviour=False)
    chaos = {name: guess.chaos for guess in guesses for name in guess.could_be_from_charset}
    encoding = min(_CODE_PAGES, key=lambda name: chaos.get(name, 1.0))
    log.warning("%s, line %d: not UTF-8, so read as %s, which is a guess; save it as UTF-8", path, line, encoding)
    return data.decode(encoding, errors="replace")


def printable(text: str) -> str:
    """Spells out control characters, which could otherwise drive a terminal."""
    return "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text)


def spreadsheet_safe(text: str) -> str:
    """Keeps a spreadsheet from running a cell as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def file_name_safe(text: str) -> str:
    return re.sub(r"[^\w-]+", "_", text).strip("_-")[:60] or "campaign"
