"""Gives every key in which the points differ to the lines or to the panels, so that none is averaged away."""

from collections.abc import Sequence
from dataclasses import dataclass

from testbed.report.charts.chart import MOST_LINES
from testbed.report.charts.source import Case

_MOST_COMBINED = 4  # lines, where several keys make them
_PLACE_KEYS = ("x_m", "y_m", "z_m")


@dataclass(frozen=True)
class Choice:
    along: str  # the key that changes along a line; empty where that is the slot
    lines: tuple[str, ...] = ()
    panels: tuple[str, ...] = ()

    @property
    def keys(self) -> tuple[str, ...]:
        return (*self.lines, *self.panels)


def completed(cases: Sequence[Case], choice: Choice) -> Choice:
    """Lines take the open keys while they stay few, unless they were chosen. Panels take the rest."""
    left = _open_keys(cases, choice)
    if choice.lines:
        return Choice(choice.along, choice.lines, (*choice.panels, *left))
    lines: list[str] = []
    panels = list(choice.panels)
    for key in sorted(left, key=lambda key: _fitness_as_lines(cases, key), reverse=True):
        own_lines = [line for line in (*lines, key) if line != "folder"]
        if key == "experiment" and len(left) > 1:
            panels.append(key)
        elif key == "folder" or own_lines == [key] or _count(cases, own_lines) <= _MOST_COMBINED:
            lines.append(key)
        else:
            panels.append(key)
    return Choice(choice.along, tuple(lines), tuple(panels))


def swept_keys(cases: Sequence[Case]) -> list[str]:
    return list(dict.fromkeys(key for case in cases for key in case.point.swept))


def _open_keys(cases: Sequence[Case], choice: Choice) -> list[str]:
    """Those that still differ within a line of a panel."""
    swept = swept_keys(cases)
    if not {choice.along, *choice.keys}.isdisjoint(_PLACE_KEYS) and "position_m" in swept:
        swept = [*(key for key in swept if key != "position_m"), *_PLACE_KEYS]
    known = list(choice.keys)
    left = []
    for key in dict.fromkeys(["protocol", *swept, "er", "experiment", "folder", "repeat"]):
        if key == "experiment" and choice.along and _differ_only_along(cases, known, choice.along, swept):
            known.append(choice.along)  # then several experiments or folders make one line
        if key != choice.along and _varies(cases, known, key):
            left.append(key)
            known.append(key)
    return left


def _differ_only_along(cases: Sequence[Case], known: Sequence[str], along: str, swept: Sequence[str]) -> bool:
    if along in swept:
        return False
    others = {key for case in cases for key in case.settings} - {along, "trials", "experiment", "folder", "repeat"}
    return along in ("experiment", "folder", "protocol") or not any(_varies(cases, known, key) for key in others)


def _varies(cases: Sequence[Case], known: Sequence[str], key: str) -> bool:
    """Among cases that agree in the known keys."""
    return _count(cases, [*known, key]) > _count(cases, known)


def _fitness_as_lines(cases: Sequence[Case], key: str) -> tuple[bool, bool, bool, bool, int]:
    count = _count(cases, [key])
    return key == "er", key == "protocol", key != "folder", count <= MOST_LINES, count


def _count(cases: Sequence[Case], keys: Sequence[str]) -> int:
    return len({tuple(case.value(key) for key in keys) for case in cases})
