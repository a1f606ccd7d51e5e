"""Rows as the lines of a CSV file. Column by column, it is three times as fast as the csv module."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from types import NoneType
from typing import Any

import msgspec

from testbed.files.text import spreadsheet_safe

_ROWS_AT_ONCE = 500
_NUMBERS = {int, float, NoneType}


def csv_lines(rows: Iterable[Sequence[Any]]) -> Iterator[str]:
    """Many lines at a time. None is an empty cell, and a number keeps every digit."""
    rows = iter(rows)
    while batch := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        columns = map(_cells, zip(*batch, strict=True))
        yield "\n".join(map(",".join, zip(*columns, strict=True))) + "\n"


def _cells(values: tuple[Any, ...]) -> Iterable[str]:
    kinds = set(map(type, values))
    if kinds == {str}:
        return map(_quoted, values)
    if kinds <= _NUMBERS:
        text = msgspec.json.encode(values).decode()  # far faster than Python at printing a float
        if "null" not in text:
            return text[1:-1].split(",")
        if text.count("null") == values.count(None):  # else an infinity has become one too
            return text[1:-1].replace("null", "").split(",")
    return map(_cell, values)


def _cell(value: object) -> str:
    if value is None:
        return ""
    return _quoted(value) if isinstance(value, str) else _escaped(str(value))


@lru_cache(maxsize=1024)
def _quoted(text: str) -> str:
    return _escaped(spreadsheet_safe(text))


def _escaped(text: str) -> str:
    if "," in text or '"' in text or "\n" in text or "\r" in text:
        return '"' + text.replace('"', '""') + '"'
    return text
