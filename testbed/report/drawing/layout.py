"""From a chart to its picture: the panels, their titles and labels, and the stamp of the mode."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from testbed.report.charts.chart import Chart, Row, Values, grouped
from testbed.report.drawing.lines import LinePanels
from testbed.report.drawing.phasors import draw_phasors
from testbed.report.drawing.picture import Picture
from testbed.report.drawing.room import draw_rooms
from testbed.report.drawing.style import Appearance
from testbed.report.drawing.texts import Namer, characters_in, wrapped
from testbed.report.words import capitalised

# In inches.
_ONE_COLUMN = 3.5
_TWO_COLUMNS = 7.16
_AXES_HEIGHT = 1.85
_PHASORS_HEIGHT = 1.2
_LABELS = 0.5  # beside or below the axes

_MOST_COLUMNS = 5

_Panels = list[tuple[Axes, list[Row]]]


@dataclass(frozen=True)
class _Grid:
    rows: int
    columns: int

    @classmethod
    def of(cls, panels: Sequence[Values]) -> "_Grid":
        """Where two keys make the panels, a row has every value of the one that changes first."""
        columns = _run_of_one_key(panels)
        if columns == len(panels) or not 2 <= columns <= _MOST_COLUMNS:
            most = 2 if len(panels) == 4 else 3 if len(panels) <= 9 else 4
            columns = math.ceil(len(panels) / math.ceil(len(panels) / most))
        return cls(math.ceil(len(panels) / columns), columns)


def _run_of_one_key(panels: Sequence[Values]) -> int:
    changed: set[int] = set()
    for count, values in enumerate(panels):
        changed |= {index for index, value in enumerate(values) if value != panels[0][index]}
        if len(changed) > 1:
            return count
    return len(panels)


def draw(chart: Chart, look: Appearance | None = None) -> Picture:
    look = look or Appearance()
    with matplotlib.rc_context(look.style):
        kind = chart.rows[0]["kind"]
        is_room = kind in ("cells", "transmitters")
        figure = Picture(layout="compressed" if is_room else "constrained")
        figure.style = look.style
        figure.mode = "; ".join(chart.modes)
        given = look.size or _size_of_the_style()
        grid = _Grid.of(list(grouped(chart.rows, chart.panels)))
        has_arrows = kind in ("chain", "star")
        width = given[0] if given else _ONE_COLUMN if grid.columns == 1 or has_arrows else _TWO_COLUMNS
        if has_arrows:
            height = _draw_arrows(figure, chart, look, width)
        elif is_room:
            height = _draw_rooms(figure, chart, look, width)
        else:
            height = _draw_lines(figure, chart, look, width)
        if look.stamp:
            height += _stamp(figure, chart, width)
        figure.set_size_inches(given or (width, height))
    return figure


def _size_of_the_style() -> tuple[float, float] | None:
    width, height = size = matplotlib.rcParams["figure.figsize"]
    return None if size == matplotlib.rcParamsDefault["figure.figsize"] else (width, height)


def _text_height(lines: int) -> float:
    return float(1.35 * lines * matplotlib.rcParams["font.size"] / 72)


def _draw_lines(figure: Picture, chart: Chart, look: Appearance, width: float) -> float:
    """Like the other two, it returns the height that suits it."""
    blocks = chart.blocks()
    title = look.title if look.title is not None else _wrapped(chart.title, width)
    # A legend and a title cannot share the top of one figure.
    parts: list[FigureBase] = [figure]
    if len(blocks) > 1 or title:
        parts = list(figure.subfigures(len(blocks), squeeze=False).flat)
    height = 0.0
    if title:
        figure.suptitle(title)
        height += _text_height(title.count("\n") + 1)
    for part, rows in zip(parts, blocks, strict=True):
        lines = LinePanels(chart, rows, look, width)
        grid, panels = _panels(part, chart, rows, look, width)
        for axes, own in panels:
            lines.draw(axes, own, (width - _LABELS) / grid.columns)
        lines.legend.add_to(part)
        _label_axes(panels, grid, chart, look, width)
        upright = panels[-1][0].get_xticklabels()[:1]
        if upright and upright[0].get_rotation():
            height += 0.8
        height += grid.rows * _AXES_HEIGHT + _LABELS + _text_height(lines.legend.lines_of_text)
    return height


def _draw_rooms(figure: Picture, chart: Chart, look: Appearance, width: float) -> float:
    grid, panels = _panels(figure, chart, chart.rows, look, width)
    draw_rooms(figure, panels, chart)
    _label_axes(panels, grid, chart, look, width)
    # A little too low for the width, so that the axes fill the height and the colour bar is as tall as they are.
    beside = 2.6 * _LABELS if chart.shade else 1.6 * _LABELS
    tallness = min(max(panels[0][0].get_data_ratio(), 0.5), 1.3)
    has_titles = bool(panels[0][0].get_title())
    each = tallness * (width - beside) / grid.columns + (_text_height(2) if has_titles else 0)
    return grid.rows * each + _LABELS + _text_height(1)


def _draw_arrows(figure: Picture, chart: Chart, look: Appearance, width: float) -> float:
    count = len(grouped(chart.rows, chart.panels))
    grid, panels = _panels(figure, chart, chart.rows, look, width, _Grid(math.ceil(count / 2), min(count, 2)))
    for axes, rows in panels:
        draw_phasors(axes, rows)
    return grid.rows * (_PHASORS_HEIGHT + _text_height(2))


def _panels(
    figure: FigureBase,
    chart: Chart,
    rows: Sequence[Row],
    look: Appearance,
    width: float,
    own_scales: _Grid | None = None,
) -> tuple[_Grid, _Panels]:
    """They share their scales, unless they are given a grid."""
    groups = grouped(rows, chart.panels)
    grid = own_scales or _Grid.of(list(groups))
    shared = own_scales is None
    every = list(figure.subplots(grid.rows, grid.columns, sharex=shared, sharey=shared, squeeze=False).flat)
    for axes in every[len(groups) :]:
        axes.remove()
    characters = characters_in((width - _LABELS) / grid.columns, matplotlib.rcParams["font.size"])
    titles = Namer(chart.panels, look.labels).names(list(groups), characters)
    for axes, title in zip(every, titles, strict=False):
        if title:
            axes.set_title(title)
    return grid, list(zip(every, groups.values(), strict=False))


def _label_axes(panels: _Panels, grid: _Grid, chart: Chart, look: Appearance, width: float) -> None:
    """Below the lowest panel of each column, and beside the first of each row."""
    x_label = look.xlabel
    if x_label is None:
        x_label = look.labels.get(chart.x.column) or _wrapped(
            capitalised(chart.x.label), (width - 2 * _LABELS) / grid.columns
        )
    y_label = look.ylabel
    if y_label is None:
        y_label = look.labels.get(chart.y.column) or _wrapped(capitalised(chart.y.label), _AXES_HEIGHT + 0.2)
    for axes, _ in panels[-grid.columns :]:
        axes.set_xlabel(x_label)
        axes.tick_params(labelbottom=True)
    for axes, _ in panels[:: grid.columns]:
        axes.set_ylabel(y_label)


def _stamp(figure: Picture, chart: Chart, width: float) -> float:
    """So that a copy of the picture still says what made it. Returns its height."""
    characters = characters_in(width, 0.85 * matplotlib.rcParams["font.size"])  # its size, and some to spare
    text = "\n".join(wrapped(mode, characters) for mode in chart.modes)
    figure.supxlabel(text, x=0.99, ha="right", size="x-small", alpha=0.7)
    return _text_height(text.count("\n") + 1)


def _wrapped(text: str, inches: float) -> str:
    return wrapped(text, characters_in(inches, matplotlib.rcParams["font.size"]))
