"""The legend above a set of panels. Matplotlib places it, but must be told how many columns to make."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D

from testbed.report.drawing.colours import Pen

SAMPLE_CHARACTERS = 7  # the width of an entry's line, with its gaps


@dataclass(frozen=True)
class Legend:
    entries: Sequence[tuple[Pen, str]]
    title: str | None
    characters: int  # that fit across the figure

    @property
    def lines_of_text(self) -> int:
        if not self.entries:
            return 0
        tallest = max(label.count("\n") + 1 for _, label in self.entries)
        rows = math.ceil(len(self.entries) / self._columns())
        return rows * tallest + (1 if self.title else 0)

    def add_to(self, figure: FigureBase) -> None:
        if self.entries:
            handles = [Line2D([], [], **pen) for pen, _ in self.entries]
            labels = [label for _, label in self.entries]
            figure.legend(handles, labels, loc="outside upper center", ncols=self._columns(), title=self.title)

    def _columns(self) -> int:
        """The fewest that give the fewest rows that fit."""
        widths = [max(map(len, label.split("\n"))) + SAMPLE_CHARACTERS for _, label in self.entries]
        for rows in range(1, len(widths)):
            columns = math.ceil(len(widths) / rows)
            if sum(column.max() for column in np.array_split(widths, columns)) <= self.characters:
                return columns
        return 1
