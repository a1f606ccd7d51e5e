"""Draws a chart of lines: means with their bars, curves, and bounds."""

import math
from collections.abc import Sequence

import matplotlib
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from testbed.report.charts.chart import Chart, Row, Values, grouped
from testbed.report.drawing.colours import Pen, Pens
from testbed.report.drawing.legend import SAMPLE_CHARACTERS, Legend
from testbed.report.drawing.style import Appearance
from testbed.report.drawing.texts import Namer, characters_in, literal

_MOST_MARKERS = 64  # on a line, and as many bars
_MARKERS_ON_A_CURVE = 6
_TRIALS_FOR_A_BAND = 30  # with fewer, a curve's interval is so wide that it hides the others
_MOST_NOTES = 100
_MOST_TICKED_VALUES = 8  # on a log axis
_SHORT_LOG_AXIS = 500  # its span; a longer one has ticks only at powers of ten
_MOST_CATEGORIES_NAMED = 24
_MOST_UPRIGHT = 8  # more names than this are turned on their side
_LONGEST_NAME = 200
_TURNED_NAME = 18


class LinePanels:
    """One set of lines, in however many panels. They share a legend."""

    def __init__(self, chart: Chart, rows: Sequence[Row], look: Appearance, width_in: float) -> None:
        self._chart = chart
        self._look = look
        self._pens = Pens(rows, chart.lines)
        self._lines = grouped(rows, chart.lines)
        self._xs = list(dict.fromkeys(row[chart.x.column] for row in chart.rows))
        self._has_categories = any(isinstance(x, str) for x in self._xs)
        self._characters = characters_in(width_in, matplotlib.rcParams["font.size"])
        self._kinds = {row["kind"] for row in rows}
        namer = Namer(chart.lines, look.labels, under_a_title=True)
        self._names = dict(zip(self._lines, self._named(namer, list(self._lines)), strict=True))
        self.legend = Legend(self._legend_entries(), namer.title, self._characters)

    def draw(self, axes: Axes, rows: Sequence[Row], width_in: float) -> None:
        self._scale_y(axes)
        if self._has_categories:
            self._name_categories(axes, width_in)
        else:
            self._scale_x(axes)
        for line, own in grouped(rows, self._chart.lines).items():
            for (kind, _), marks in grouped(own, ["kind", "protocol"]).items():
                self._draw_line(axes, kind, marks, line)
        if limits := self._chart.x.limits:
            axes.set_xlim(*limits)

    def _named(self, namer: Namer, groups: Sequence[Values]) -> list[str]:
        return namer.names(groups, self._characters - 2 * SAMPLE_CHARACTERS, most_lines=2)

    def _legend_entries(self) -> list[tuple[Pen, str]]:
        """One for each line; or, where every colour has every kind of dash, one for each colour and each dash."""
        pens = self._pens
        kind = "means" if "means" in self._kinds else "curve"
        entries = []
        is_product = len(self._lines) == len(pens.colours) * len(pens.variants)
        if is_product and min(len(pens.colours), len(pens.variants)) > 1 and pens.colour_key in self._chart.lines:
            names = self._named(Namer([pens.colour_key], self._look.labels), pens.colours)
            for values, name in zip(pens.colours, names, strict=True):
                entries.append(({"color": pens.of_colour(values)["color"], "linewidth": 3}, name))
            names = self._named(Namer(pens.other_keys, self._look.labels), pens.variants)
            for values, name in zip(pens.variants, names, strict=True):
                entries.append((self._for_kind(pens.of_variant(values), kind), name))
        elif self._chart.lines:
            entries = [(self._for_kind(pens.of(own[0]), kind), self._names[line]) for line, own in self._lines.items()]
        if "bound" in self._kinds:
            entries.append((self._for_kind({"color": matplotlib.rcParams["text.color"]}, "bound"), self._chart.bound))
        return entries

    def _for_kind(self, pen: Pen, kind: str) -> Pen:
        if kind == "bound" and (self._has_categories or len(self._xs) == 1):
            return {"color": pen["color"], "linestyle": "none", "marker": "_", "markersize": 9}
        if kind == "bound":
            return {"color": pen["color"], "linestyle": ":"}
        if kind in ("curve", "steps") and ("end" in self._kinds or len(self._lines) == 1):
            return pen | {"marker": ""}
        if kind == "end" or self._has_categories:
            return pen | {"linestyle": "none"}
        return pen

    def _draw_line(self, axes: Axes, kind: str, rows: list[Row], line: Values) -> None:
        rows = sorted(rows, key=lambda row: self._x(row, line))
        xs = [self._x(row, line) for row in rows]
        ys = [self._height(row[self._chart.y.column]) for row in rows]
        pen = self._for_kind(self._pens.of(rows[0]), kind)
        if kind == "bars":
            axes.bar(xs, ys, width=0.6, color=pen["color"])
            return
        if kind == "steps":
            self._draw_steps(axes, xs, ys, pen | {"label": self._names[line]}, rows[-1].get("note"))
            return
        if len(rows) == 1 and pen.get("marker") == "":  # a line of one value would not show
            pen = self._pens.of(rows[0])
        every = math.ceil(len(rows) / (_MARKERS_ON_A_CURVE if kind == "curve" else _MOST_MARKERS))
        label = self._names[line] if kind in ("means", "curve") else None
        axes.plot(xs, ys, markevery=(every // 2, every), label=label, **pen)
        spanned = [(x, row) for x, row in zip(xs, rows, strict=True) if row.get("low") is not None]
        if kind == "means":
            self._draw_bars(axes, spanned[every // 2 :: every], pen["color"])
        elif spanned and kind == "curve" and rows[0]["n"] >= _TRIALS_FOR_A_BAND:
            at, low, high = zip(*(self._span(x, row) for x, row in spanned), strict=True)
            axes.fill_between(at, low, high, color=pen["color"], alpha=0.15, linewidth=0)
        notes = [(row["note"], (x, y)) for row, x, y in zip(rows, xs, ys, strict=True) if row.get("note")]
        for note, place in notes[:_MOST_NOTES]:
            axes.annotate(literal(note), place, (4, 2), textcoords="offset points", size="x-small", color=pen["color"])

    def _draw_bars(self, axes: Axes, spanned: Sequence[tuple[float, Row]], colour: str) -> None:
        if spanned:
            axes.vlines(*zip(*(self._span(x, row) for x, row in spanned), strict=True), color=colour, linewidth=0.8)
        if open_ended := [self._span(x, row)[:2] for x, row in spanned if self._reaches_zero(row)]:
            xs, ends = zip(*open_ended, strict=True)
            axes.scatter(xs, ends, s=14, marker="v", color=colour, linewidths=0)

    def _span(self, x: float, row: Row) -> tuple[float, float, float]:
        """An interval that reaches 0 W has no lower end. It is cut off as far below the mean as it is above."""
        mean, low, high = (self._height(row[part]) for part in (self._chart.y.column, "low", "high"))
        if self._reaches_zero(row):
            low = mean**2 / high if self._chart.y.log else 2 * mean - high
        return x, low, high

    def _reaches_zero(self, row: Row) -> bool:
        return bool(row["low"] <= (0 if self._chart.y.log else -math.inf))

    def _draw_steps(self, axes: Axes, xs: list[float], ys: list[float], pen: Pen, note: str | None) -> None:
        """They run on to the chart's last x, so that one that stays below the others is seen to."""
        finite = [x for x in self._xs if math.isfinite(x)]
        xs = [max(x, min(finite)) for x in xs]  # 0 W has no place in dBm
        right = max(finite)
        every = math.ceil(len(xs) / _MARKERS_ON_A_CURVE)
        marked = slice(1 + every // 2, -1, every)
        heights = [self._height(0.0), *ys, ys[-1]]
        axes.plot([xs[0], *xs, right], heights, drawstyle="steps-post", markevery=marked, **pen)
        if note:
            look = {"size": "x-small", "color": pen["color"], "ha": "right"}
            axes.annotate(note, (right, ys[-1]), (0, 2), textcoords="offset points", **look)

    def _x(self, row: Row, line: Values) -> float:
        value = row[self._chart.x.column]
        if not self._has_categories:
            return float(value / self._chart.x.unit)
        from_the_middle = list(self._lines).index(line) - (len(self._lines) - 1) / 2
        return self._xs.index(value) + from_the_middle * min(0.14, 0.7 / len(self._lines))

    def _height(self, value: float) -> float:
        """0 W has no place in dBm or on a log axis: a line that reaches it runs off the axes."""
        y = self._chart.y
        if y.log:
            return max(value, 1e-300)
        if value == -math.inf:
            return -1000.0 if y.limits else math.nan
        return value

    def _scale_y(self, axes: Axes) -> None:
        y = self._chart.y
        if y.log:
            axes.set_yscale("log")  # its minor ticks get numbers where it spans little
        if y.limits:
            axes.set_ylim(*y.limits)

    def _scale_x(self, axes: Axes) -> None:
        x = self._chart.x
        values = sorted(value / x.unit for value in self._xs)
        positive = [value for value in values if value > 0]
        if x.ticks:
            axes.set_xticks(x.ticks)
        elif not x.log:
            whole = all(float(value).is_integer() for value in values)
            axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1))
        if not x.log or not positive:
            return
        if values == positive:
            axes.set_xscale("log")
        else:  # linear from 0 to the first value, so that a sweep may start from "off"
            axes.set_xscale("symlog", linthresh=positive[0], linscale=0.35)
        axes.xaxis.set_minor_locator(NullLocator())
        if len(values) <= _MOST_TICKED_VALUES and all(len(f"{value:.10g}") <= 5 for value in values):
            axes.set_xticks(values)
        elif values == positive and positive[-1] <= _SHORT_LOG_AXIS * positive[0]:
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.10g}"))

    def _name_categories(self, axes: Axes, width_in: float) -> None:
        namer = Namer([self._chart.x.column], self._look.labels, under_a_title=True)
        places = range(0, len(self._xs), math.ceil(len(self._xs) / _MOST_CATEGORIES_NAMED))
        values = [(self._xs[place],) for place in places]
        room = characters_in(width_in / len(places), matplotlib.rcParams["font.size"])
        longest = max(len(word) for name in namer.names(values, _LONGEST_NAME) for word in name.split() or [""])
        if longest <= room and len(places) <= _MOST_UPRIGHT:
            axes.set_xticks(places, namer.names(values, room))
        else:
            axes.set_xticks(places, namer.names(values, _TURNED_NAME, most_lines=1), rotation=90)
        axes.set_xlim(-0.5, len(self._xs) - 0.5)
        axes.grid(visible=False, axis="x")
