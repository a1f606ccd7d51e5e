"""The points that a chart is drawn from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

from testbed.files.text import printable
from testbed.report.charts.chart import OWN_COLUMNS, Row
from testbed.report.tables.summary import PointSummary, by_experiment, mode_label, summarise
from testbed.report.words import as_text
from testbed.results.measures import Measure
from testbed.results.reader import Reader
from testbed.results.rows import column_of_key

T = TypeVar("T")


@dataclass(frozen=True)
class Source:
    """One folder's points: all of them, or those of one experiment."""

    reader: Reader
    points: list[PointSummary]
    name: str
    overlaid: bool

    @property
    def mode(self) -> str:
        return mode_label(self.reader.mode, self.reader.engine)

    def label(self, text: str) -> str:
        if not self.overlaid:
            return text
        return f"{self.name}: {text}" if text else self.name


@dataclass(frozen=True)
class Case:
    """A point, or one ER of a point, with the folder that it is from."""

    source: Source
    point: PointSummary

    @property
    def reader(self) -> Reader:
        return self.source.reader

    @cached_property
    def settings(self) -> dict[str, Any]:
        """Its parameters; the settings of its bench, which may differ between folders; and where it is from."""
        config = self.reader.config
        point = self.point
        bench: dict[str, Any] = config["bench"] | config["er"] | config.get("mock", {})
        origin = {"experiment": point.experiment, "folder": self.source.name, "repeat": point.repeat}
        return bench | point.parameters | {"ets": point.ets, "er": point.er} | origin

    def at(self, er: int) -> "Case":
        return Case(self.source, self.point.at(er))

    def series(self, text: str) -> str:
        """The name of its line in a figure's CSV file."""
        return self.source.label(f"{text} er={self.point.er}".strip() if self.point.er else text)

    def row(self, keys: Sequence[str], *taken: str) -> Row:
        """What every row of this point has. `taken` are the names of measures, which no key may have."""
        row = {"protocol": self.point.protocol, "mode": self.source.label(self.source.mode)}
        return row | {key_column(key, *taken): self.value(key) for key in keys}

    def value(self, key: str) -> Any:
        return _plain(self.settings.get(key))


def key_column(key: str, *taken: str) -> str:
    return column_of_key(key, [*OWN_COLUMNS, *taken])


def _plain(value: object) -> object:
    """A plug-in's key may hold a list or a table, by which rows could not be grouped."""
    return value if value is None or isinstance(value, int | float | str) else as_text(value)


def cases_of(sources: Iterable[Source]) -> list[Case]:
    """Of the points that have a completed trial."""
    return [Case(source, point) for source in sources for point in source.points if point.completed]


def points_of(cases: Iterable[Case]) -> list[PointSummary]:
    return [case.point for case in cases]


def spread(items: list[T], most: int) -> list[T]:
    """Evenly, ends included."""
    if len(items) <= most:
        return items
    return [items[round(index * (len(items) - 1) / (most - 1))] for index in range(most)]


def sources_of(readers: Sequence[Reader], also: Sequence[Measure] = ()) -> list[Source]:
    names = [reader.folder.resolve().name for reader in readers]
    if len(set(names)) < len(names):
        names = [str(reader.folder) for reader in readers]
    return [
        Source(reader, summarise(reader, also), printable(name), overlaid=len(readers) > 1)
        for reader, name in zip(readers, names, strict=True)
    ]


def experiments(folders: Sequence[Source]) -> dict[str, list[Source]]:
    found: dict[str, list[Source]] = {}
    for folder in folders:
        for experiment, points in by_experiment(folder.points).items():
            found.setdefault(experiment, []).append(replace(folder, points=points))
    return found
