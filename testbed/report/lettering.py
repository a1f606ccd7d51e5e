"""Fits text to a width, in points."""

import warnings
from functools import lru_cache

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from testbed.files.text import printable


@lru_cache(maxsize=1024)
def _advance(character: str) -> float:
    font = FontProperties(family="DejaVu Sans", size=100)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a missing glyph is no failure
        between, bars = (
            text_to_path.get_text_width_height_descent(t, font, False)[0] for t in (f"|{character}|", "||")
        )
    return float(between - bars) / 100


def width(text: str, size: float) -> float:
    return size * max(sum(map(_advance, line)) for line in text.split("\n"))


def wrap(text: str, size: float, room: float, most_lines: int = 3) -> str:
    """Not matplotlib's own wrapping, which takes dollar signs for mathematics whatever it is told."""
    lines: list[str] = []
    rest = " ".join(printable(text[:1000]).split())
    while width(rest, size) > room and len(rest) > 1:
        fits, used = 1, width(rest[0], size)
        while (used := used + width(rest[fits], size)) <= room and fits < len(rest) - 1:
            fits += 1
        if len(lines) == most_lines - 1:
            rest = rest[: max(1, fits - 2)] + "…"
            break
        cut = space if (space := rest.rfind(" ", 0, fits + 1)) > 0 else fits
        lines.append(rest[:cut])
        rest = rest[cut:].lstrip()
    return "\n".join([*lines, rest])


def height(text: str, size: float) -> float:
    return 1.25 * size * len(text.splitlines())
