"""The files of `testbed sweep`."""

from pathlib import Path

from testbed.devices.meters.reading import Reading
from testbed.report.chart import Axis, Chart, Mark, Series
from testbed.report.column import draw
from testbed.report.drawing import save, styled
from testbed.report.exports import write_csv
from testbed.report.figures import FOLDER, write_figure
from testbed.report.summary import POWER_NAMES


@styled
def write_sweep(
    folder: Path,
    points: list[tuple[float, Reading]],
    title: str,
    origin: str,
    quantity: str,
    unit: str,
    figures: str | None = None,
) -> None:
    rows = [(degrees, r.power_w, r.raw, int(r.saturated), int(r.below_floor)) for degrees, r in points]
    write_csv(folder / "sweep.csv", ["phase_deg", "power_w", "raw", "saturated", "below_floor"], rows)
    marks = [Mark(degrees, r.raw if r.power_w is None else r.power_w * 1e6) for degrees, r in points]
    x = Axis("phase_deg", "phase (degrees)", ticks=range(0, 361, 45))
    y = Axis("raw", f"raw reading ({unit})")
    if quantity in POWER_NAMES:
        y = Axis("power_uw", f"{POWER_NAMES[quantity]} (µW)")
    chart = Chart("sweep", title, [origin], x, y, [Series("", marks, "means")], title)
    save(draw(chart), folder / "sweep.png")
    if figures:
        write_figure(chart, folder / FOLDER / f"sweep.{figures}")
