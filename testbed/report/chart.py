"""A figure as plain data, from which both its picture and its CSV file are made."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple


class Mark(NamedTuple):
    x: float | str  # text on an axis of categories
    y: float
    low: float | None = None
    high: float | None = None
    trials: int | None = None  # behind it
    note: str = ""
    value: float | None = None  # of a map's cell


@dataclass(frozen=True)
class Axis:
    column: str  # its name in the CSV file
    label: str
    unit: float = 1.0  # what 1 on the axis is in the CSV file
    log: bool = False
    limits: tuple[float, float] | None = None
    ticks: Sequence[float] = ()


@dataclass(frozen=True)
class Series:
    label: str
    marks: Sequence[Mark]
    # A chain's arrows stand head to tail; a star's all start at 0. An end is the marker that closes a curve.
    kind: Literal["means", "bound", "curve", "end", "chain", "star", "cells", "transmitters", "receivers", "outline"]
    shade: int = 0
    folder: int = 0


@dataclass(frozen=True)
class Shading:
    """What a map's colours show."""

    column: str
    label: str
    wavelength_m: float
    limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Chart:
    name: str  # ends its file's name; no hyphen, so that two experiments' files cannot meet
    caption: str
    origins: Sequence[str]  # for each folder, the mode that made it
    x: Axis
    y: Axis
    series: Sequence[Series]
    title: str = ""
    shading: Shading | None = None
