"""The files of `testbed sweep`."""

from pathlib import Path

from testbed.devices.meters.reading import Reading
from testbed.report.charts.chart import Axis, Chart
from testbed.report.drawing.layout import draw
from testbed.report.figure_files import FOLDER, write_figure
from testbed.report.tables.exports import write_csv
from testbed.report.words import POWER_NAMES


def write_sweep(
    folder: Path,
    points: list[tuple[float, Reading]],
    title: str,
    origin: str,
    power_kind: str,
    unit: str,
    figures: str | None = None,
) -> None:
    rows = [(degrees, r.power_w, r.raw, int(r.saturated), int(r.below_floor)) for degrees, r in points]
    write_csv(folder / "sweep.csv", ["phase_deg", "power_w", "raw", "saturated", "below_floor"], rows)
    x = Axis("phase_deg", "phase (degrees)", ticks=range(0, 361, 45))
    if power_kind in POWER_NAMES:
        y = Axis("power_uw", f"{POWER_NAMES[power_kind]} (µW)")
        heights = [(reading.power_w or 0.0) * 1e6 for _, reading in points]
    else:
        y = Axis("raw", f"raw reading ({unit})")
        heights = [reading.raw for _, reading in points]
    marks = [
        {"kind": "means", "mode": origin, "phase_deg": degrees, y.column: height}
        for (degrees, _), height in zip(points, heights, strict=True)
    ]
    chart = Chart("sweep", marks, x, y, title=title)
    draw(chart).save(folder / "sweep.png")
    if figures:
        write_figure(chart, folder / FOLDER / f"sweep.{figures}")
