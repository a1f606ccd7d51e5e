"""Decodes the files that we read, and makes users' text safe where we show it."""

import json
import logging
import os
import re
from pathlib import Path

from testbed.errors import InputError

log = logging.getLogger(__name__)

MINUS_SIGNS = "\N{MINUS SIGN}\N{EN DASH}\N{FIGURE DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}"

_CODE_PAGES = ["cp1252", "cp1251", "cp1250", "cp1253", "gb18030", "cp932", "cp949", "cp950"]
# What other scripts look like in Windows-1252: long runs of accented letters, and signs that nobody types.
_NON_ASCII_RUN = re.compile(r"[^\0-\x7f]+")
_PUNCTUATION = set("\xa0\xab\xbb\u2013\u2014\u2018\u2019\u201c\u201d\u201e…•·°±µ\xd7€§©®™²³½¼¾¡¿")
_RARE_SIGNS = set("ƒ¤¦¨¯\xb8‡\u02c6\u02dc¬\u201a")
_KATAKANA = re.compile("ƒ.ƒ.")
_SIGN_IN_A_WORD = re.compile(r"[a-ln-zA-Z][³¹¿¾][a-z]")  # but m³ is a unit


def with_home(path: str | os.PathLike[str]) -> Path:
    """With the home folder for a leading ~. Unlike Path.expanduser, it leaves an unknown ~name as it is."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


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
    return re.sub(r"(?<!\r)\r++\n", "\n", text).replace("\r", "\n")


def _decode(data: bytes, path: Path) -> str:
    encoding: str = json.detect_encoding(data)  # by the byte-order mark, else by where the zero bytes stand
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding != "utf-8":
            raise InputError(f"{path}, line {line}: broken {encoding} text; save it again as UTF-8") from None
    mixed = data.decode("utf-8", errors="surrogateescape")
    stray = len(mixed) - len(mixed.encode("utf-8", errors="ignore").decode())
    if len(mixed) - len(mixed.encode("ascii", errors="ignore")) > 3 * stray:
        log.warning("%s, line %d: stray bytes in UTF-8 text, read as Windows-1252; save it as UTF-8", path, line)
        return mixed.translate({0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)})
    # Plain lines tell nothing.
    telling = b"\n".join(text for text in data.splitlines() if not text.isascii())
    encoding = "cp1252" if _looks_western(telling[:10_000]) else _guess_code_page(telling[:10_000])
    log.warning("%s, line %d: not UTF-8, so read as %s, which is a guess; save it as UTF-8", path, line, encoding)
    return data.decode(encoding, errors="replace")


def _looks_western(data: bytes) -> bool:
    """Statistics take a lone sign or dash for another script, so Windows-1252 stands unless it reads badly."""
    text = data.decode("cp1252", errors="replace")
    if "\ufffd" in text or _SIGN_IN_A_WORD.search(text) or _KATAKANA.search(text):
        return False
    odd = total = 0
    for match in _NON_ASCII_RUN.finditer(text):
        run, beside = match[0], text[max(match.start() - 1, 0) : match.start()] + text[match.end() : match.end() + 1]
        letters = sum(char not in _PUNCTUATION for char in run)
        whole_word = letters >= 3 and not any(map(str.isalpha, beside))
        total += len(run)
        odd += len(run) * (whole_word or (len(run) >= 4 and letters * 2 >= len(run)) or not _RARE_SIGNS.isdisjoint(run))
    return odd * 2 <= total


def _guess_code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    # A few words fit several code pages equally, and then the earliest of ours wins.
    guesses = from_bytes(data, cp_isolation=_CODE_PAGES, preemptive_behaviour=False)
    chaos = {name: guess.chaos for guess in guesses for name in guess.could_be_from_charset}
    # Chinese and Korean bytes are also valid half-width katakana, which hardly anyone types.
    if re.search("[\uff61-\uff9f]", data.decode("cp932", errors="ignore")):
        chaos.pop("cp932", None)
    return min(_CODE_PAGES, key=lambda name: chaos.get(name, 1.0) + (not _decodes(data, name)))


def _decodes(data: bytes, encoding: str) -> bool:
    return "\ufffd" not in data.decode(encoding, errors="replace")[:-1]  # the sample may end within a character


def printable(text: str) -> str:
    """Spells out control characters, which could otherwise drive a terminal."""
    return "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text)


def spreadsheet_safe(text: str) -> str:
    """Keeps a spreadsheet from running a cell as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def file_name_safe(text: str) -> str:
    return re.sub(r"[^\w-]+", "_", text).strip("_-")[:60] or "campaign"
