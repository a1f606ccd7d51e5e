"""Reading a campaign's results."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.errors import InputError
from testbed.files.text import with_home
from testbed.report.tables.brief import explanation, summary_table
from testbed.report.tables.caveats import all_notes
from testbed.report.tables.frames import data_frame
from testbed.report.tables.summary import summarise
from testbed.results.reader import Reader
from testbed.results.rows import Rows, phase_rows, scan_rows, slot_rows, trial_rows, unfinished_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

StrPath = str | os.PathLike[str]

_MOST_POINTS_SHOWN = 60


class Results:
    """A result folder. `trials`, `phases`, `slots` and `scan` yield the rows of its CSV files as dicts."""

    def __init__(self, folder: StrPath) -> None:
        self._reader = Reader(as_path(folder, "folder"))
        self.folder: Path = self._reader.folder
        self.mode: str = self._reader.mode
        self.config: dict[str, Any] = self._reader.config
        self.notes: dict[str, Any] = self._reader.notes

    def __repr__(self) -> str:
        return f"<Results in {self.folder}: {self.mode} mode, {' of '.join(map(str, self._reader.progress()))} trials>"

    def _repr_html_(self) -> str:
        """For a notebook."""
        from testbed.report.html import page

        headings, rows, notes = self._summary()
        lines = [page.element("p", line) for line in notes]
        return "".join([page.element("p", repr(self).strip("<>")), page.table(headings, rows), *lines])

    def _repr_pretty_(self, printer: Any, _is_cycle: bool) -> None:
        """For IPython in a terminal."""
        from pandas import DataFrame

        headings, rows, notes = self._summary()
        printer.text("\n".join([repr(self), DataFrame(rows, columns=headings).to_string(index=False), *notes]))

    def _summary(self) -> tuple[list[str], list[list[str]], list[str]]:
        """Its headings, its rows, and what the reader should know."""
        points = summarise(self._reader)
        notes = [explanation(self._reader), *all_notes(self._reader, points)]
        if len(points) > _MOST_POINTS_SHOWN:
            notes.insert(0, f'And {len(points) - _MOST_POINTS_SHOWN} more points, which table("summary") has.')
        return *summary_table(self._reader, points[:_MOST_POINTS_SHOWN]), notes

    def trials(self) -> Iterator[dict[str, Any]]:
        return _as_dicts(trial_rows(self._reader))

    def phases(self) -> Iterator[dict[str, Any]]:
        return _as_dicts(phase_rows(self._reader))

    def slots(self, *, unfinished: bool = False) -> Iterator[dict[str, Any]]:
        return _as_dicts(unfinished_rows(self._reader) if unfinished else slot_rows(self._reader))

    def scan(self) -> Iterator[dict[str, Any]]:
        return _as_dicts(scan_rows(self._reader))

    def table(self, name: str = "summary") -> "DataFrame":
        """The summary, or any of the CSV files by its name, with the swept keys."""
        return data_frame(self._reader, name)

    def plot(
        self,
        x: str,
        y: str,
        lines: str | Sequence[str] | None = None,
        panels: str | Sequence[str] | None = None,
        *,
        experiment: str | Sequence[str] | None = None,
        where: Mapping[str, Any] | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        title: str | None = None,
        labels: Mapping[str, str] | None = None,
        xlim: Sequence[float | None] | None = None,
        ylim: Sequence[float | None] | None = None,
        xscale: str | None = None,
        yscale: str | None = None,
        size: Sequence[float] | None = None,
        style: Any = None,
        stamp: bool = True,
        out: StrPath | None = None,
    ) -> "Figure":
        """As `testbed plot`. It writes nothing unless it is given `out`."""
        from testbed.report.own_figure import plot

        return plot(
            [self._reader],
            x=x,
            y=y,
            lines=lines,
            panels=panels,
            experiment=experiment,
            where=where,
            xlabel=xlabel,
            ylabel=ylabel,
            title=title,
            labels=labels,
            xlim=xlim,
            ylim=ylim,
            xscale=xscale,
            yscale=yscale,
            size=size,
            style=style,
            stamp=stamp,
            out=None if out is None else as_path(out, "out"),
        )


def load_results(folder: StrPath) -> Results:
    return Results(folder)


def as_path(value: object, name: str) -> Path:
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        raise InputError(f"{name} must be a path, not {value!r:.60}")
    return with_home(os.fsdecode(value))


def _as_dicts(table: Rows) -> Iterator[dict[str, Any]]:
    names, rows = table
    return (dict(zip(names, row, strict=True)) for row in rows)
