"""The colour, marker and dashes of each line. Markers differ as well as colours, for print in grey."""

import zlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

import matplotlib

from testbed.report.charts.chart import Row, Values, grouped

Pen = dict[str, Any]  # arguments of matplotlib's `plot`

# Mostly Okabe and Ito's palette, which colour-blind readers can tell apart.
_PROTOCOLS = {
    "sequential": ("#0072B2", "o"),
    "fringe": ("#D55E00", "s"),
    "parallel": ("#009E73", "^"),
    "rpp": ("#CC79A7", "v"),
    "optimal": ("#6A3D9A", "D"),
    "sounding": ("#56B4E9", "P"),
    "taking turns": ("#A6761D", "o"),
    "none": ("#808080", "X"),
}
_PLUG_INS = [
    ("#BCBD22", "*"),
    ("#000080", "<"),
    ("#882255", ">"),
    ("#17BECF", "p"),
    ("#808000", "h"),
    ("#F768A1", "d"),
    ("#004D40", "H"),
    ("#3F51B5", "8"),
]
_MARKERS = "os^vDPX*"
_DASHES = ["-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (2, 1)), (0, (8, 1, 2, 1)), (0, (3, 3))]


def cycle_colour(index: int) -> Any:
    colours = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color") or [matplotlib.rcParams["text.color"]]
    return colours[index % len(colours)]


class Pens:
    """The protocol gives the colour, or else the first key of the lines. The other keys give markers and dashes."""

    def __init__(self, rows: Sequence[Row], keys: tuple[str, ...]) -> None:
        self.colour_key = "protocol" if "protocol" in keys or keys in ((), ("folder",)) else keys[0]
        self.other_keys = [key for key in keys if key != self.colour_key]
        self.colours = list(grouped(rows, [self.colour_key]))
        self.variants = list(grouped(rows, self.other_keys))
        self._protocols = _sole_protocols(rows, self.colour_key)
        self._looks = _protocol_looks(list(self._protocols.values()))

    def of(self, row: Row) -> Pen:
        pen = self.of_colour((row.get(self.colour_key),))
        if len(self.variants) > 1:
            return self.of_variant(tuple(row.get(key) for key in self.other_keys)) | {"color": pen["color"]}
        return pen

    def of_colour(self, values: Values) -> Pen:
        index = self.colours.index(values)
        if values in self._protocols:
            colour, marker = self._looks[self._protocols[values]]
        else:
            colour = cycle_colour(index)
            marker = _MARKERS[index % len(_MARKERS)]
        return {"color": colour, "marker": marker, "linestyle": "-"} | _filling(index)

    def of_variant(self, values: Values) -> Pen:
        index = self.variants.index(values)
        pen = {"marker": _MARKERS[index % len(_MARKERS)], "linestyle": _DASHES[index % len(_DASHES)]}
        return pen | {"color": matplotlib.rcParams["text.color"]} | _filling(index)


def _sole_protocols(rows: Sequence[Row], key: str) -> dict[Values, str]:
    """For each value of the key that goes with one protocol, which no other value has."""
    pairs = list(grouped(rows, [key, "protocol"]))
    values = Counter(value for value, _ in pairs)
    protocols = Counter(protocol for _, protocol in pairs)
    return {(value,): protocol for value, protocol in pairs if protocol and values[value] == protocols[protocol] == 1}


def _filling(index: int) -> Pen:
    """Every second marker is hollow, so that an equal line still shows beneath."""
    if index % 2 == 0:
        return {}
    return {"markerfacecolor": "none", "markersize": 1.45 * matplotlib.rcParams["lines.markersize"]}


def _protocol_looks(names: Sequence[str]) -> dict[str, tuple[str, str]]:
    """A plug-in's follows from its name, unless another in the same figure has taken that."""
    looks: dict[str, tuple[str, str]] = {}
    for name in sorted(set(names)):
        first = zlib.crc32(name.encode(errors="backslashreplace")) % len(_PLUG_INS)
        choices = _PLUG_INS[first:] + _PLUG_INS[:first]
        free = [look for look in choices if look not in looks.values()]
        looks[name] = _PROTOCOLS.get(name) or (free or choices)[0]
    return looks
