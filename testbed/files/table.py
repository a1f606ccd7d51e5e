"""The one reader for tables of numbers: channels, rectenna curves and calibrations."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from testbed.errors import InputError
from testbed.files.text import MINUS_SIGNS, read_text

MAX_TABLE_BYTES = 32 * 2**20
_MAX_LINES_ABOVE_HEADER = 100
_MAX_HEADER_LENGTH = 20_000
_MAX_NUMBER_LENGTH = 400
_MAX_LABELS = 4
_DELIMITERS = ",;\t| "
_NUMBER = re.compile(r"[+-]?(\d+(?:[.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMENT = re.compile(r"#(?![A-Z#])")  # #DIV/0! and ### are a spreadsheet's broken values
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_TO_MINUS = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-"))


@dataclass(frozen=True)
class Column:
    name: str
    low: float
    high: float
    whole: bool = False


@dataclass(frozen=True)
class Row:
    line: int
    values: tuple[float, ...]
    labels: dict[str, str]  # cells kept as text, by their column's name


def read_table(
    path: Path, *layouts: Sequence[Column], is_label: Callable[[str], bool] = lambda _name: False
) -> tuple[Sequence[Column], list[Row]]:
    """Returns the first of `layouts` that the header has, and the rows in that layout's column order."""
    lines = read_text(path, MAX_TABLE_BYTES).split("\n")
    above, delimiter, names, columns = _find_header(path, lines, layouts, is_label)
    labels = {name: place for place, name in enumerate(names) if is_label(name)}
    for name in (*(column.name for column in columns), *labels):
        if names.count(name) > 1:
            raise InputError(f"{path}, line {above + 1}: the column {name} appears twice")
    if len(labels) > _MAX_LABELS:
        raise InputError(f"{path}, line {above + 1}: too many columns like {next(iter(labels))}; keep only one")
    places = [names.index(column.name) for column in columns]
    width = max(index for index, name in enumerate(names) if name) + 1
    rows = []
    for line, cells in _records(path, lines, above + 1, delimiter):
        if not any(cells) or _COMMENT.match(cells[0]):
            continue
        if len(cells) <= max(places) or any(cells[width:]):
            hint = "; decimal commas need semicolons between the columns" if len(cells) > width else ""
            raise InputError(f"{path}, line {line}: {len(cells)} values under {width} column names{hint}")
        if _normal_name(cells[places[0]]) == columns[0].name:
            continue  # the header again, where two exports were joined
        try:
            values = tuple(map(_number, (cells[place] for place in places), columns))
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
        rows.append(Row(line, values, {name: cells[at] if at < len(cells) else "" for name, at in labels.items()}))
    if not rows:
        raise InputError(f"{path}: no rows below the header on line {above + 1}")
    return columns, rows


def _records(path: Path, lines: list[str], skip: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the line on which it begins."""
    taken: list[int] = []  # the lines of the record being read

    def body() -> Iterator[str]:
        for number, line in enumerate(lines[skip:], skip + 1):
            if line:
                taken.append(number)
                yield line.strip() if delimiter == " " else line

    try:
        for cells in csv.reader(body(), delimiter=delimiter, skipinitialspace=True):
            # A quoted note may run over several lines, but a stray quote would swallow rows unseen.
            for number in taken[1:]:
                swallowed = lines[number - 1].partition('"')[0].split(delimiter)
                if sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in swallowed) > 1:
                    raise InputError(f"{path}, line {taken[0]}: a quote is still open on line {number}; remove it")
            yield taken[0], [cell.strip() for cell in cells]
            taken.clear()
    except csv.Error as error:
        raise InputError(f"{path}, line {taken[0]}: {error}") from None


def _find_header(
    path: Path, lines: list[str], layouts: Sequence[Sequence[Column]], is_label: Callable[[str], bool]
) -> tuple[int, str, list[str], Sequence[Column]]:
    closest, most_found = "", 0
    for above, line in enumerate(lines[:_MAX_LINES_ABOVE_HEADER]):
        if len(line) > _MAX_HEADER_LENGTH:
            closest = closest or f"; line {above + 1} is longer than {_MAX_HEADER_LENGTH:,} characters"
            continue
        for delimiter in _DELIMITERS:
            if delimiter == " " and line.startswith("#"):
                continue  # a comment may well mention every column
            names = [_normal_name(cell) for _, cells in _records(path, [line], 0, delimiter) for cell in cells]
            for columns in layouts:
                missing = [column.name for column in columns if column.name not in names]
                if not missing and (delimiter != " " or len(names) == len(columns) + sum(map(is_label, names))):
                    return above, delimiter, names, columns
                if missing and len(columns) - len(missing) > most_found:
                    most_found = len(columns) - len(missing)
                    closest = f"; line {above + 1} lacks {', '.join(missing)}"
    wanted = " or ".join(",".join(column.name for column in columns) for columns in layouts)
    raise InputError(f"{path}: no header line with the columns {wanted}{closest}")


def _normal_name(cell: str) -> str:
    return re.sub(r"[\W_]+", "_", cell.lower()).strip("_")


def _number(cell: str, column: Column) -> float:
    if len(cell) > _MAX_NUMBER_LENGTH:  # normalising takes quadratic time
        raise ValueError(f"{column.name} is {len(cell):,} characters long, not a number")
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_TO_MINUS)
    text = text.strip("'\u200b")
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"{column.name} is {repr(cell[:40]) if cell else 'empty'}, not a number")
    # Only counts reach the thousands: in decibels, degrees and volts a comma is a decimal mark.
    if column.whole and _THOUSANDS.fullmatch(text):
        raise ValueError(f"{column.name} {cell!r} is ambiguous; write it without a separator")
    value = float(text.replace(",", "."))
    if not column.low <= value <= column.high:
        raise ValueError(f"{column.name} {cell[:40]} is outside {column.low:g} to {column.high:g}")
    if column.whole and not value.is_integer():
        raise ValueError(f"{column.name} {cell[:40]} is not a whole number")
    return value
