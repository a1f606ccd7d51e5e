"""One look for every figure."""

import io
import warnings
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.errors import TestbedError

# Okabe and Ito's palette, which colour-blind readers can tell apart, with a brown for its pale yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7A4B00", "#555555")
MARKERS = "os^vDPX*"
DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))

_PNG_DPI = 300
_UNDATED: dict[str, dict[str, None]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}

# A decorator, so that a script that calls our API keeps its own matplotlib settings.
styled = matplotlib.rc_context(
    {
        "text.parse_math": False,  # a dollar sign in a user's name is a dollar sign
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.formatter.useoffset": False,
        "grid.alpha": 0.25,
        "legend.frameon": False,
        "legend.fontsize": 8,
        "font.size": 9,
        "axes.titlesize": 10,
        "lines.markersize": 4,
        "pdf.fonttype": 42,  # embedded TrueType: publishers refuse the default, Type 3
        "svg.fonttype": "none",  # text stays text
        "svg.hashsalt": "testbed",  # the same figure gives the same file
    }
)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def new_figure(
    origin: str, columns: int = 1, size: tuple[float, float] = (7.0, 3.8), rows: int = 1
) -> tuple[Figure, list[Axes]]:
    """`origin` is stamped on the figure, so that a copy of it still says what made it."""
    figure = Figure(figsize=size, layout="constrained")
    figure.supxlabel(origin, x=0.99, ha="right", fontsize=7, color="#666666")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def render(figure: Figure, kind: str, dpi: int = _PNG_DPI) -> bytes:
    """`kind` is svg, pdf or png."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a missing glyph, or a crowded layout, is no failure
        figure.savefig(image, format=kind, dpi=dpi, metadata=_UNDATED.get(kind))
    return image.getvalue()


def save(figure: Figure, path: Path, dpi: int = _PNG_DPI) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(render(figure, path.suffix[1:], dpi))
    except OSError as error:
        raise TestbedError(f"cannot write {path}: {error.strerror}") from None
