"""Picks the rows for the carrier from a table that was measured at several frequencies."""

import logging
import math
import re
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path
from statistics import median

from testbed.errors import InputError
from testbed.files.table import Column, Row, read_table

log = logging.getLogger(__name__)

_HZ_PER_UNIT = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_UNIT = re.compile(r"[kmg]?hz$")
_FREQUENCY_WORD = re.compile(r"(?:rf|carrier|cent(?:er|re))?fr[eé][qck]\w*|frq|fc")
_QUALIFIERS = {
    "", "f", "f0", "in", "rf", "tx", "lo", "cw", "carrier", "center", "centre", "band", "channel", "cal", "calibration",
    "test", "set", "signal", "source", "input", "measured", "nominal", "actual",
}  # fmt: skip
_CELL = re.compile(r"\+?(\d[\d.,]{0,30})(e[+-]?\d{1,2})?([kmg]?hz)?", re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")

# Shares of a frequency.
_SAME = 2e-4  # an oscillator's error
_JITTER = 0.01
_NEAR = 0.03
_FAR = 0.25


def read_band(
    path: Path, frequency_hz: float | None, *layouts: Sequence[Column]
) -> tuple[Sequence[Column], list[Row], str]:
    """As `read_table`, but only the rows nearest the carrier, and where they are from, for messages.

    The last column of each layout is the power that was applied, in decibels.
    """
    columns, rows = read_table(path, *layouts, is_label=_is_frequency)
    choices = {name: _choose(path, rows, name, frequency_hz) for name in rows[0].labels}
    narrowed = [choice for choice in choices.values() if len(choice[0]) < len(rows)]
    if any(choice[0] != narrowed[0][0] for choice in narrowed):
        raise InputError(f"{path}: the columns {' and '.join(choices)} disagree on the frequency; keep only one")
    return columns, *(narrowed[0] if narrowed else (rows, str(path)))


def _is_frequency(name: str) -> bool:
    """Not `frequency_offset_hz` or `sample_rate_hz`: every word must fit the carrier."""
    words = set(_UNIT.sub("", name).split("_")) - _QUALIFIERS
    return all(map(_FREQUENCY_WORD.fullmatch, words)) and bool(words or _UNIT.search(name))


def _choose(path: Path, rows: list[Row], name: str, carrier: float | None) -> tuple[list[Row], str]:
    hertz = {text: _to_hertz(text, name, carrier or 1e9) for text in {row.labels[name] for row in rows}}
    known = sorted({hz for hz in hertz.values() if hz})
    if not known and len(hertz.keys() - {""}) <= 1:
        return rows, str(path)  # a remark, the same for all rows
    one_band = bool(known) and known[-1] <= known[0] * (1 + _JITTER)
    for row in rows:
        text = row.labels[name]
        if not hertz[text] and (text or not one_band):
            raise InputError(f"{path}, line {row.line}: {name} is {text[:40]!r}; give each row its frequency")
    nearest = min(known, key=lambda hz: abs(hz - carrier)) if carrier else known[0]

    def within(share: float) -> list[Row]:
        return [row for row in rows if abs((hertz[row.labels[name]] or nearest) / nearest - 1) <= share]

    exact, band = within(_SAME), within(_JITTER)
    if _repeats_the_powers(exact, band):
        band = exact
    used = sorted({hertz[row.labels[name]] or nearest for row in band})
    if carrier is None:
        if len(band) < len(rows):
            raise InputError(f"{path}: has rows at {_listed(known)}, and no carrier to choose by")
    elif (distance := abs(nearest / carrier - 1)) > _NEAR:
        problem = f"{path}: has rows at {_listed(known)}, and none near the carrier, {_listed([carrier])}"
        if distance > _FAR and len(band) < len(rows):
            raise InputError(f"{problem}; measure it there, or keep only the rows that you trust for it")
        log.warning("%s; using those at %s", problem, _listed(used))
    if len({row.values[-1] for row in band}) < 2 and len(band) < len(rows):
        raise InputError(
            f"{path}, line {band[0].line}: only one power at {_listed(used)}, the nearest of {_listed(known)}; "
            "a curve needs at least two at one frequency"
        )
    if len(band) > len(exact):
        log.warning("%s: the rows at %s are taken as one curve", path, _listed(used))
    return band, f"{path}, at {_listed(used)}"


def _to_hertz(text: str, name: str, carrier: float) -> float | None:
    """A missing unit, or 2,450 for 2450, leaves readings a thousand times apart: the carrier tells which is meant."""
    match = _CELL.fullmatch(re.sub(r"[\s'\u2019\u200b]", "", text.lower()))
    if not match:
        return None
    digits, exponent, unit = match.groups("")
    spellings = [digits.replace(".", ",")]
    if grouped := _GROUPED.fullmatch(digits):
        spellings.append(digits.replace(grouped[1], "").replace(".", ","))
    numbers = [float(each.replace(",", ".") + exponent) for each in spellings if each.count(",") <= 1]
    units = [_HZ_PER_UNIT[each] for each in _UNIT.findall(unit or name) or _HZ_PER_UNIT]
    readings = [number * per_unit for number in numbers for per_unit in units if number]
    return min(readings, key=lambda hz: abs(math.log(hz / carrier)), default=None)


def _repeats_the_powers(exact: list[Row], band: list[Row]) -> bool:
    """A fine sweep of frequency applies the same powers at each one. Jitter spreads one curve's powers over them."""
    powers = sorted({row.values[-1] for row in exact})
    if len(powers) < 2:
        return False
    slack_db = min(0.5, median(high - low for low, high in pairwise(powers)) / 4)
    lines = {row.line for row in exact}
    others = [row.values[-1] for row in band if row.line not in lines]
    repeated = sum(bisect_left(powers, db - slack_db) < bisect_left(powers, db + slack_db) for db in others)
    return repeated >= 0.8 * len(others)


def _listed(frequencies: Iterable[float]) -> str:
    names = [f"{hz / 1e6:.9g}" for hz in frequencies]
    return (", ".join(names) if len(names) <= 8 else f"{names[0]} to {names[-1]}") + " MHz"
