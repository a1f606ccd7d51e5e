"""What a line from a SCPI instrument means."""

import math
import re

from testbed.devices.base import Sample
from testbed.errors import DeviceError

_INFINITY, _NOT_A_NUMBER = 9.9e37, 9.91e37
_NO_POWER_DBM = -200.0
_NUMBER = r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:E[+-]?\d+)?|(?:NAN|INF|INFINITY)\b)"
_QUANTITY = re.compile(rf"({_NUMBER})\s*([A-Z%]*)", re.I)
# As in -113,"Undefined header", whose first field would pass for a power in dBm.
_ERROR_ENTRY = re.compile(r"""([+-]?\d+)\s*[,;]\s*(?:["']|[A-Z]+ [A-Z])""", re.I)
_SUFFIXES = {"dBm": ("DBM",), "W": ("W", "WATT", "WATTS"), "mW": ("MW",), "V": ("V", "VDC")}
_UNIT_WORDS = {word for words in _SUFFIXES.values() for word in words} | {"DB", "DBW", "UW", "NW", "MV"}


def is_numeric(line: str, field: int = 1) -> bool:
    """Whether the line could be taken for an answer, as a greeting or an OK could not."""
    fields = _fields(line)
    if _ERROR_ENTRY.match(line) or not _is_text(line):
        return False
    return any(_QUANTITY.fullmatch(text) for text in (fields[0], *fields[field - 1 : field]))


def refuse_if_damaged(line: str) -> None:
    """Of the lines that are not numeric, only plain words may be passed over."""
    if entry := _ERROR_ENTRY.match(line):
        if entry[1].strip("+-0"):
            raise DeviceError(f"it reports the error {line[:80]!a}")
    elif not _is_text(line) or re.match(r"[+-]\.?\d|\d*\.\d", line):
        raise DeviceError(f"garbled answer {line[:40]!a}")


def shape(line: str) -> str:
    """The line's format, without its value."""
    return re.sub(r"[+-]?\d+", "0", line)


def first_number(line: str) -> float:
    return _quantity(line, 1)[0]


def to_sample(line: str, field: int, unit: str) -> Sample:
    if re.fullmatch(r"[+-]?\d+,\d+(E[+-]?\d+)?\s*[A-Z]*", line, re.I) and field == 1:
        raise DeviceError(f"it answered {line[:40]!a}, which may have a decimal comma; set it to a decimal point")
    value, suffix = _quantity(line, field)
    if suffix and suffix.upper() not in _SUFFIXES[unit]:
        raise DeviceError(f'it answered {line[:40]!a}, in {suffix}, but the config has unit = "{unit}"')
    if unit == "dBm" and value <= _NO_POWER_DBM and not math.isclose(value, -_NOT_A_NUMBER, rel_tol=1e-6):
        return Sample(_NO_POWER_DBM, below_floor=True)
    if not abs(value) < _INFINITY * (1 - 1e-6):  # in single precision 9.9E37 falls just short
        raise DeviceError(f"it answered {line[:40]}, which means not a number or over range")
    return Sample(value)


def _quantity(line: str, field: int) -> tuple[float, str]:
    fields = _fields(line)
    if field > len(fields):
        raise DeviceError(f"it answered {line[:40]!a}, which has too few fields for field = {field}")
    match = _QUANTITY.fullmatch(fields[field - 1])
    if match is None:
        raise DeviceError(f"garbled answer {line[:40]!a}: field = {field} is not a number")
    following = "".join(fields[field : field + 1])
    return float(match[1]), match[2] or (following if following.upper() in _UNIT_WORDS else "")


def _fields(line: str) -> list[str]:
    return [text.strip() for text in re.split("[,;]", line)]


def _is_text(line: str) -> bool:
    return line.isascii() and line.replace("\t", " ").isprintable()
