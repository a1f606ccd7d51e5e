"""The files of `testbed sweep`."""

from pathlib import Path

from testbed.devices.meters.reading import Reading
from testbed.report.drawing import colour, new_figure, save, styled
from testbed.report.exports import write_csv
from testbed.report.summary import POWER_NAMES


@styled
def write_sweep(
    folder: Path, points: list[tuple[float, Reading]], title: str, origin: str, quantity: str, unit: str
) -> None:
    rows = [(degrees, r.power_w, r.raw, int(r.saturated), int(r.below_floor)) for degrees, r in points]
    write_csv(folder / "sweep.csv", ["phase_deg", "power_w", "raw", "saturated", "below_floor"], rows)
    figure, (axes,) = new_figure(origin)
    values = [reading.raw if reading.power_w is None else reading.power_w * 1e6 for _, reading in points]
    axes.plot([degrees for degrees, _ in points], values, marker="o", color=colour(0))
    label = f"{POWER_NAMES[quantity]} (µW)" if quantity in POWER_NAMES else f"raw reading ({unit})"
    axes.set(title=title, xlabel="phase (degrees)", ylabel=label, xticks=range(0, 361, 45))
    save(figure, folder / "sweep.png")
