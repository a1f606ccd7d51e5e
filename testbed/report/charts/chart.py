"""A figure is a table and a choice of x, y, lines and panels. Its picture and its CSV file are both made from this."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

# A row has the columns of x and y, of each key of the lines and the panels, and these:
#   kind       how it is drawn: see below
#   mode       what made it
#   protocol   where it has one, for its colour
#   low, high  the interval of y, and n, the trials behind it
#   note       a text beside it
#   series     its line, in the config's own terms, for the CSV file
# On axes of numbers, `means` have markers and bars, a `curve` has neither, an `end` is the marker that closes a curve,
# `steps` rise from 0 and keep each height until the next, a `bound` is dotted, and `bars` stand on 0.
# Arrows of a `chain` stand head to tail, and those of a `star` all start at 0.
# A room has `cells`, `transmitters`, an `outline`, and ERs as `receivers`, `nulls` or `others`.
Row = dict[str, Any]
Values = tuple[Any, ...]

OWN_COLUMNS = ("series", "kind", "low", "high", "n", "note", "mode")
MOST_LINES = 8  # on one pair of axes


@dataclass(frozen=True)
class Axis:
    column: str
    label: str
    unit: float = 1.0  # what 1 on the axis is in the table
    log: bool = False
    limits: tuple[float | None, float | None] | None = None
    ticks: Sequence[float] = ()


@dataclass(frozen=True)
class Chart:
    name: str  # ends its file's name; no hyphen, so that two experiments' files cannot meet
    rows: Sequence[Row]
    x: Axis
    y: Axis
    lines: tuple[str, ...] = ()
    panels: tuple[str, ...] = ()
    caption: str = ""
    title: str = ""
    shade: Axis | None = None  # what a map's colours show
    bound: str = "bound"  # what the dotted lines are

    @property
    def modes(self) -> list[str]:
        return list(dict.fromkeys(row["mode"] for row in self.rows))

    def blocks(self) -> list[list[Row]]:
        """The rows, parted evenly into sets of lines that are few enough to share their axes."""
        lines = list(grouped(self.rows, self.lines).values())
        if len(lines) <= MOST_LINES:
            return [list(self.rows)]
        families = list(grouped(self.rows, self.lines[:1]).values())  # such as a protocol's, which stay together
        largest = max(len(grouped(family, self.lines)) for family in families)
        parts, most = (families, MOST_LINES // largest) if largest <= MOST_LINES else (lines, MOST_LINES)
        size = math.ceil(len(parts) / math.ceil(len(parts) / most))
        return [[row for part in parts[start : start + size] for row in part] for start in range(0, len(parts), size)]

    def panel_rows(self) -> list[list[Row]]:
        return [rows for block in self.blocks() for rows in grouped(block, self.panels).values()]

    def pages(self, most_panels: int) -> Iterator["Chart"]:
        """Itself, or as many charts as it takes to show every row."""
        panels = self.panel_rows()
        if len(panels) <= most_panels:
            yield self
            return
        count = math.ceil(len(panels) / most_panels)
        for index in range(count):
            rows = [row for panel in panels[index * most_panels : (index + 1) * most_panels] for row in panel]
            name = f"{self.name}_part{index + 1}" if index else self.name
            yield replace(self, name=name, rows=rows, caption=f"{self.caption} Part {index + 1} of {count}.")


def grouped(rows: Iterable[Row], keys: Sequence[str]) -> dict[Values, list[Row]]:
    """By their values of the keys, in the order in which those first appear."""
    groups: dict[Values, list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row.get(key) for key in keys), []).append(row)
    return groups
