"""How figures look: our own style, the user's, and what the user may set for one figure."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import matplotlib.rcsetup
import matplotlib.style

from testbed.errors import InputError, explain

Params = dict[Any, Any]  # matplotlib's rcParams
Style = str | os.PathLike[str] | Mapping[str, Any]

# Paul Tol's muted colours, for lines that are not protocols.
_COLOURS = ["#332288", "#44AA99", "#DDAA33", "#AA3377", "#117733", "#88CCEE", "#999933", "#882255"]

_OURS = {
    "font.size": 8,
    "axes.titlesize": "medium",
    "figure.titlesize": "medium",
    "xtick.labelsize": "small",
    "ytick.labelsize": "small",
    "axes.prop_cycle": matplotlib.rcsetup.cycler(color=_COLOURS),
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 6),
    "figure.constrained_layout.h_pad": 0.05,
    "grid.alpha": 0.3,
    "grid.linewidth": 0.5,
    "xtick.major.size": 2.5,
    "ytick.major.size": 2.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "legend.borderpad": 0.1,
    "legend.borderaxespad": 0.2,
    "legend.labelspacing": 0.25,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 2.4,
    "legend.handletextpad": 0.5,
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # embedded TrueType: publishers refuse the default, Type 3
    "ps.fonttype": 42,
    "svg.fonttype": "none",  # text stays text
    "svg.hashsalt": "testbed",  # the same figure gives the same file
}


def own_style() -> Params:
    """Whatever a matplotlibrc or a notebook has set."""
    return _without_backend(matplotlib.rcParamsDefault) | _OURS


def users_style(styles: Sequence[Style] = ()) -> Params:
    """Ours, under all that the user has changed in matplotlib, under `styles`."""
    defaults = _without_backend(matplotlib.rcParamsDefault)
    changed = {key: value for key, value in _without_backend(matplotlib.rcParams).items() if value != defaults.get(key)}
    with matplotlib.rc_context(own_style() | changed):
        for style in styles:
            try:
                matplotlib.style.use(dict(style) if isinstance(style, Mapping) else os.fspath(style))
            except (OSError, ValueError, KeyError, TypeError) as error:
                raise InputError(f"the style {style!r:.80} cannot be used: {explain(error):.300}") from None
        return _without_backend(matplotlib.rcParams)


def _without_backend(params: Mapping[Any, Any]) -> Params:
    """Even to look at that one would start a window system."""
    return {key: params[key] for key in params if key != "backend"}


@dataclass(frozen=True)
class Appearance:
    """The user's own texts may hold matplotlib's mathematics."""

    style: Params = field(default_factory=own_style)
    size: tuple[float, float] | None = None  # in inches
    title: str | None = None
    xlabel: str | None = None
    ylabel: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)  # in place of a key's words, or of a value
    stamp: bool = True  # whether the mode stands on the picture. The file's metadata always has it
