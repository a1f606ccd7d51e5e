"""A figure that keeps its style and its mode, whoever saves it."""

import io
import os
import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from testbed.errors import InputError, TestbedError, explain
from testbed.report.drawing.style import Params

FORMATS = ("pdf", "svg", "png")
_SCREEN_DPI = 150


class Picture(Figure):
    style: Params = {}  # noqa: RUF012 - each picture is given its own
    mode = ""

    def savefig(self, fname: Any, **options: Any) -> None:
        """As matplotlib's. The file's metadata has the mode and no date, so that one figure gives one file."""
        kind = options.get("format")
        if not kind and isinstance(fname, str | os.PathLike):
            kind = Path(fname).suffix[1:].lower()
        ours: dict[str, dict[str, str | None]] = {
            "pdf": {"Subject": self.mode, "CreationDate": None},
            "svg": {"Description": self.mode, "Date": None},
            "png": {"Description": self.mode},
        }
        if kind in ours:
            options["metadata"] = ours[kind] | (options.get("metadata") or {})
        with matplotlib.rc_context(self.style):
            super().savefig(fname, **options)

    def render(self, kind: str, **options: Any) -> bytes:
        image = io.BytesIO()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # a missing glyph, or a crowded layout, is no failure
            try:
                self.savefig(image, format=kind, **options)
            except (ValueError, RuntimeError) as error:  # the user's mathematics, or a style that needs LaTeX
                raise InputError(f"matplotlib cannot draw this figure: {explain(error):.600}") from None
        return image.getvalue()

    def save(self, path: Path, **options: Any) -> None:
        image = self.render(path.suffix[1:].lower(), **options)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(image)
        except OSError as error:
            raise TestbedError(f"cannot write {path}: {error.strerror}") from None

    def _repr_png_(self) -> bytes:
        """So that a notebook shows it, even before pyplot is imported."""
        return self.render("png", dpi=_SCREEN_DPI)
