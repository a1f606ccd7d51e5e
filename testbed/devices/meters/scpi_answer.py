"""What a line from a SCPI instrument means."""

import math
import re

from testbed.devices.base import Sample
from testbed.devices.meters.reading import NO_POWER_DBM, OVERLOAD, to_dbm
from testbed.errors import DeviceError

_INFINITY = 9.9e37 * (1 - 1e-6)  # in single precision 9.9E37 falls just short
_NOT_A_NUMBER = 9.91e37
_LEAST_WATTS = -0.5  # no error of its zero is this large, so it is answering in dBm
_NUMBER = r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:E[+-]?\d+)?|(?:NAN|INF|INFINITY)\b)"
_QUANTITY = re.compile(rf"({_NUMBER})\s*([A-Z%]*)", re.I)
# A number keeps the word that follows it, which may be its unit or its exponent.
_SPACED_FIELD = re.compile(rf"{_NUMBER}\s+(?!{_NUMBER})[^\s\d.+-]\S*|\S+", re.I)
# As in -113,"Undefined header" or ERROR -113, whose number would pass for a power in dBm.
_ERROR_ENTRY = re.compile(r"""([+-]?\d+)\s*[,;]\s*(?:["']|[A-Z]+ [A-Z])|\W*ERR(?:OR)?[\s:]+([+-]?\d+)""", re.I)
_SUFFIXES = {"dBm": ("DBM",), "W": ("W", "WATT", "WATTS"), "mW": ("MW",), "V": ("V", "VDC")}
_HERTZ_IN = {"HZ": 1.0, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9}
_OTHER_UNITS = ("DB", "DBW", "DBUV", "UW", "NW", "MV", *_HERTZ_IN)
_UNIT_OF = {word: unit for unit, words in _SUFFIXES.items() for word in words} | {word: word for word in _OTHER_UNITS}


def is_numeric(line: str, field: int = 1) -> bool:
    """Whether the line could be taken for an answer, as a greeting or an OK could not."""
    fields = _fields(line)
    if _ERROR_ENTRY.match(line) or not _is_text(line):
        return False
    return any(_QUANTITY.fullmatch(text) for text in (fields[0], *fields[field - 1 : field]))


def refuse_if_damaged(line: str) -> None:
    """Of the lines that are not numeric, only plain words may be passed over."""
    if entry := _ERROR_ENTRY.match(line):
        if (entry[1] or entry[2]).strip("+-0"):
            raise DeviceError(f"it reports the error {line[:80]!a}")
    elif not _is_text(line) or re.match(r"[+-]\.?\d|\d*\.\d", line):
        raise DeviceError(f"garbled answer {line[:40]!a}")


def shape(line: str) -> str:
    """The line's format, without its value."""
    return re.sub(r"[+-]?\d+", "0", line)


def first_number(line: str) -> float:
    return _quantity(line, 1)[0]


def to_unit(line: str) -> str | None:
    """The unit that the line names, if that is all it says."""
    return _UNIT_OF.get(line.strip("\"'").upper())


def to_hertz(line: str) -> float:
    value, suffix = _quantity(line, 1)
    hertz = _HERTZ_IN.get(suffix.upper() or "HZ")
    if hertz is None:
        raise DeviceError(f"it answered {line[:40]!a}, which is not a frequency; check frequency_query")
    return value * hertz


def to_sample(line: str, field: int, unit: str) -> Sample:
    if field == 1:
        _refuse_if_ambiguous(line)
    value, suffix = _quantity(line, field)
    if suffix and to_unit(suffix) != unit:
        raise DeviceError(f'it answered {line[:40]!a}, in {suffix}, but the config has unit = "{unit}"')
    if math.isnan(value) or math.isclose(abs(value), _NOT_A_NUMBER, rel_tol=1e-6):
        raise _not_a_number(line, unit)
    if unit == "dBm" and value <= -_INFINITY:  # the logarithm of zero
        return _in_dbm(value)
    if abs(value) >= OVERLOAD:
        return Sample(OVERLOAD, saturated=True)
    if unit == "W" and value < _LEAST_WATTS:
        raise DeviceError(f"it answered {line[:40]!a}, which cannot be watts; check preset and unit")
    return _in_dbm(value) if unit == "dBm" else Sample(value)


def watts_to_dbm(sample: Sample) -> Sample:
    return sample if sample.saturated else _in_dbm(to_dbm(sample.value))


def _in_dbm(dbm: float) -> Sample:
    return Sample(max(dbm, NO_POWER_DBM), below_floor=dbm <= NO_POWER_DBM)


def _not_a_number(line: str, unit: str) -> DeviceError:
    """Never taken for the dark, since a sensor that fails with RF on says the same."""
    message = f"it answered {line[:40]}, which means not a number"
    if unit == "dBm":
        message += '. If that is in the dark, where a power below zero has no dBm, have it answer watts: unit = "W"'
    return DeviceError(message)


def _refuse_if_ambiguous(line: str) -> None:
    """A whole number with another after it need not be the reading."""
    if re.fullmatch(r"[+-]?\d+,\d+(E[+-]?\d+)?\s*[A-Z]*([\s;].*)?", line, re.I):
        raise DeviceError(f"it answered {line[:40]!a}, which may have a decimal comma; set it to a decimal point")
    if re.match(r"[+-]?\d+\s+[+-]?\.?\d", line):
        raise DeviceError(f"it answered {line[:40]!a}, which starts with a whole number; set field to the reading's")


def _quantity(line: str, field: int) -> tuple[float, str]:
    fields = _fields(line)
    if field > len(fields):
        raise DeviceError(f"it answered {line[:40]!a}, which has too few fields for field = {field}")
    match = _QUANTITY.fullmatch(fields[field - 1])
    if match is None:
        raise DeviceError(f"garbled answer {line[:40]!a}: field = {field} is not a number")
    following = "".join(fields[field : field + 1])
    return float(match[1]), match[2] or (following if to_unit(following) else "")


def _fields(line: str) -> list[str]:
    """Spaces part the fields only of a line that has no other separator."""
    if re.search("[,;]", line):
        return [text.strip() for text in re.split("[,;]", line)]
    return _SPACED_FIELD.findall(line) or [""]


def _is_text(line: str) -> bool:
    return line.isascii() and line.replace("\t", " ").isprintable()
