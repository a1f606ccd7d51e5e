"""Draws a chart. Matplotlib's constrained layout places everything; we choose only the figure's size."""

import contextlib
import os
import sys


def _import_matplotlib() -> None:
    """A notebook hands down an MPLBACKEND that may not exist here, and would fail the import. We need no backend."""
    if "matplotlib" in sys.modules or not os.environ.get("MPLBACKEND"):
        return
    backend = os.environ.pop("MPLBACKEND")
    try:
        import matplotlib
    finally:
        os.environ["MPLBACKEND"] = backend
    with contextlib.suppress(ValueError):  # if it does exist, the notebook's own plots need it
        matplotlib.rcParams["backend"] = backend


_import_matplotlib()
