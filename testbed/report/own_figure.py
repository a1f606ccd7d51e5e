"""The user's own figure, for `testbed plot` and `Results.plot`."""

import logging
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.report.charts.axes import log_limits
from testbed.report.charts.chart import Axis, Chart
from testbed.report.charts.chosen import ChartRequest, chosen_chart
from testbed.report.drawing.layout import draw
from testbed.report.drawing.picture import FORMATS, Picture
from testbed.report.drawing.style import Appearance, Style, users_style
from testbed.report.drawing.texts import spellings
from testbed.report.figure_files import holds_a_figures_numbers, write_numbers
from testbed.results.reader import Reader

log = logging.getLogger(__name__)

Keys = str | Sequence[str] | None
Limits = Sequence[float | None] | None

_LARGEST_LIMIT = 1e100  # matplotlib overflows well before the largest float
_SIZES_IN = (1.0, 50.0)


def plot(
    readers: Sequence[Reader],
    *,
    x: str,
    y: str,
    lines: Keys = None,
    panels: Keys = None,
    experiment: Keys = None,
    where: Mapping[str, Any] | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    xlim: Limits = None,
    ylim: Limits = None,
    xscale: str | None = None,
    yscale: str | None = None,
    size: Sequence[float] | None = None,
    style: Style | Sequence[Style] | None = None,
    stamp: bool = True,
    out: Path | None = None,
) -> Picture:
    """With `out`, it writes the picture there and its numbers beside it."""
    if out:
        _require_usable(out)
    request = ChartRequest(
        x=_text(x, "x"),
        y=_text(y, "y"),
        lines=_texts(lines, "lines"),
        panels=_texts(panels, "panels"),
        experiments=_texts(experiment, "experiment"),
        where={_text(key, "a key of where"): _listed(value) for key, value in _mapping(where, "where").items()},
    )
    look = Appearance(
        style=users_style(_listed(style)),
        size=None if size is None else _size(size),
        title=None if title is None else _text(title, "title"),
        xlabel=None if xlabel is None else _text(xlabel, "xlabel"),
        ylabel=None if ylabel is None else _text(ylabel, "ylabel"),
        labels={str(name): _text(text, "a label") for name, text in _mapping(labels, "labels").items()},
        stamp=bool(stamp),
    )
    chart = chosen_chart(readers, request)
    y_axis = _scaled(chart.y, yscale, "y")
    if y_axis.log and not y_axis.limits:
        y_axis = replace(y_axis, limits=log_limits(row[y_axis.column] for row in chart.rows))
        if not y_axis.limits:
            raise InputError(f"no value of {y} is above 0, so it cannot have a log scale")
    x_axis = _scaled(chart.x, xscale, "x")
    chart = replace(chart, x=_limited(x_axis, xscale, xlim, "x"), y=_limited(y_axis, yscale, ylim, "y"))
    _warn_of_what_is_not_shown(chart, look.labels)
    picture = draw(chart, look)
    if out:
        picture.save(out)
        write_numbers(chart, out.with_suffix(".csv"))
    return picture


def _require_usable(out: Path) -> None:
    if out.suffix[1:].lower() not in FORMATS:
        raise InputError(f"{out}: the figure's name must end in .pdf, .svg or .png")
    numbers = out.with_suffix(".csv")
    if os.path.lexists(numbers) and not holds_a_figures_numbers(numbers):
        raise InputError(f"{out}: its numbers would replace {numbers}, which is not a figure's; choose another name")


def _warn_of_what_is_not_shown(chart: Chart, labels: Mapping[str, str]) -> None:
    least = 0 if chart.y.log else -math.inf
    if zeros := sum(row[chart.y.column] <= least for row in chart.rows):
        log.warning("%d of the %d values are 0 or less, and so lie below this axis", zeros, len(chart.rows))
    keys = [chart.x.column, *chart.lines, *chart.panels]
    known = {chart.y.column, *keys}
    known |= {name for key in keys for row in chart.rows for name in spellings(key, row.get(key))}
    for name in labels.keys() - known:
        log.warning("the label for %r is not used: the figure has no such key or value", name)


def _scaled(axis: Axis, scale: str | None, name: str) -> Axis:
    if scale not in (None, "linear", "log"):
        raise InputError(f'{name}scale must be "linear" or "log", not {scale!r:.60}')
    if scale and (scale == "log") != axis.log:
        return replace(axis, log=not axis.log, limits=None)
    return axis


def _limited(axis: Axis, scale: str | None, limits: Limits, name: str) -> Axis:
    """A log scale that the user did not ask for gives way to a limit of 0."""
    if limits is None:
        return axis
    low, high = _pair(limits, f"{name}lim", may_be_none=True)
    if low is not None and low == high:
        raise InputError(f"{name}lim must be two different numbers")
    if any(end is not None and abs(end) > _LARGEST_LIMIT for end in (low, high)):
        raise InputError(f"{name}lim must lie within ±{_LARGEST_LIMIT:g}")
    if axis.log and any(end is not None and end <= 0 for end in (low, high)):
        if scale:
            raise InputError(f"on a log scale, {name}lim must be above 0")
        axis = replace(axis, log=False, limits=None)
    own_low, own_high = axis.limits or (None, None)
    return replace(axis, limits=(own_low if low is None else low, own_high if high is None else high))


def _size(size: object) -> tuple[float, float]:
    width, height = _pair(size, "size")
    least, most = _SIZES_IN
    if not (least <= width <= most and least <= height <= most):
        raise InputError(f"size is the width and the height in inches, each from {least:g} to {most:g}")
    return width, height


def _pair(given: object, name: str, may_be_none: bool = False) -> list[Any]:
    ends = _listed(given)
    numbers = [end for end in ends if end is not None or not may_be_none]
    if len(ends) != 2 or not all(isinstance(end, Real) and math.isfinite(end) for end in numbers):
        raise InputError(f"{name} must be two numbers, not {given!r:.60}")
    return ends


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    if hasattr(given, "tolist"):  # from numpy or pandas
        given = given.tolist()
    return list(given) if isinstance(given, list | tuple | set | range) else [given]


def _texts(given: object, name: str) -> tuple[str, ...]:
    return tuple(_text(each, name) for each in _listed(given))


def _text(given: object, name: str) -> str:
    if not isinstance(given, str):
        raise InputError(f"{name} must be text, not {given!r:.60}")
    return given


def _mapping(given: object, name: str) -> Mapping[Any, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{name} must be a dict, not {given!r:.60}")
    return given or {}
