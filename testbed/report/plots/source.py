"""The points that a chart is drawn from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from testbed.campaign.reader import Reader
from testbed.files.text import printable
from testbed.report.question import Question
from testbed.report.summary import PointSummary, by_experiment, mode_label, summarise

MAX_LINES = 8
MAX_TRIALS = 200  # in a curve, so that drawing it takes no longer for a larger campaign
FIRST_TRIALS = "SELECT id FROM trials WHERE point_id = ? AND status = 'ok' ORDER BY trial LIMIT ?"

T = TypeVar("T")


@dataclass(frozen=True)
class Source:
    """One folder's points: all of them, or those of one experiment."""

    reader: Reader
    points: list[PointSummary]
    name: str
    number: int  # among the folders, from 1
    overlaid: bool

    @property
    def origin(self) -> str:
        return self.label(mode_label(self.reader.mode, self.reader.engine))

    def label(self, text: str) -> str:
        return ": ".join(filter(None, [self.name[-24:] * self.overlaid, text]))

    def sample(self, question: Question, most: int) -> list[PointSummary]:
        """If there are too many points to draw: those at the ends of the axis, or at its far end, or a spread."""
        points = self.points
        if len(points) > most and question.numeric and len(points[0].swept) > 1:
            values = [point.parameters.get(question.axis, 0) for point in points]
            for kept in ({min(values), max(values)}, {max(values)}):
                points = [point for point, value in zip(self.points, values, strict=True) if value in kept]
                if len(points) <= most:
                    break
        return spread(points, most)


def spread(items: list[T], most: int) -> list[T]:
    """Evenly, ends included."""
    if len(items) <= most:
        return items
    return [items[round(index * (len(items) - 1) / (most - 1))] for index in range(most)]


def sources_of(readers: Sequence[Reader]) -> list[Source]:
    names = [reader.folder.resolve().name for reader in readers]
    if len(set(names)) < len(names):
        names = [str(reader.folder) for reader in readers]
    return [
        Source(reader, summarise(reader), printable(name), number, len(readers) > 1)
        for number, (reader, name) in enumerate(zip(readers, names, strict=True), 1)
    ]


def experiments(folders: Sequence[Source]) -> dict[str, list[Source]]:
    found: dict[str, list[Source]] = {}
    for folder in folders:
        for experiment, points in by_experiment(folder.points).items():
            found.setdefault(experiment, []).append(replace(folder, points=points))
    return found
