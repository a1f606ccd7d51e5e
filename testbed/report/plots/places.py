"""Charts of the room: a scan's map, the coverage of a swept position, and the layout."""

from collections.abc import Iterator

from testbed.report.chart import Axis, Chart, Mark, Series, Shading
from testbed.report.plots.axes import plotted
from testbed.report.plots.source import FIRST_TRIALS, Source, spread
from testbed.report.spot import DECAY_THAT_MATTERS_DB, Spot, decays_db, decibels, read_scan, wavelength_m
from testbed.report.summary import POWER_NAMES, PointSummary

_MAX_MAPS = 6
_DEPTH_DB = 30.0
_X, _Y = Axis("x_m", "x (m)"), Axis("y_m", "y (m)")


def scan_maps(source: Source) -> Iterator[Chart]:
    """Of each point's first trial. A mean would blur spots whose side lobes differ."""
    reader, points = source.reader, [point for point in source.points if source.reader.has_scans and _scans(point)]
    decays = decays_db(reader) if points else {}
    for point in spread(points, _MAX_MAPS):
        ((trial_id,),) = reader.query(FIRST_TRIALS, point.id, 1)
        if trial_id not in decays:  # `scan` was a key of a plug-in
            continue
        scan, decay_db = read_scan(reader, trial_id, point.parameters), decays[trial_id]
        peak = max(scan.levels.values())
        values = {cell: decibels(level, peak) if scan.is_power else level for cell, level in scan.levels.items()}
        marks = [Mark(scan.xs[column], scan.ys[row], value=value) for (column, row), value in values.items()]
        name = POWER_NAMES.get(reader.power_kind, "power")
        shading = (
            Shading("relative_db", f"{name} (dB from the highest)", scan.wavelength_m, (-_DEPTH_DB, 0.0))
            if scan.is_power
            else Shading("raw", f"raw reading ({reader.raw_unit})", scan.wavelength_m)
        )
        title = source.label(point.label if point.swept else "")
        if decay_db is not None and abs(decay_db) > DECAY_THAT_MATTERS_DB:
            title = f"{title}. Distorted: the focus changed by {-decay_db:+.1f} dB meanwhile".removeprefix(". ")
        yield Chart(
            f"scan_{point.number}" + f"_{source.number}" * source.overlaid,
            f"The frozen beam of the first trial. {_describe(scan.spot(), decay_db)}",
            [source.origin],
            _X,
            _Y,
            [Series("scan", marks, "cells"), Series("focus", [Mark(*scan.focus[:2])], "receivers")],
            title,
            shading,
        )


def coverage_maps(source: Source) -> Iterator[Chart]:
    groups: dict[str, list[PointSummary]] = {}
    for point in source.points:
        if "position_m" in point.swept and "z_m" in point.parameters:
            others = [key for key in point.swept if key != "position_m"]
            groups.setdefault(point.describe([*others, "z_m"]), []).append(point)
    for number, (label, points) in enumerate(spread(list(groups.items()), _MAX_MAPS), 1):
        measure = "power_w" if "power_w" in points[0].means else "raw"
        marks = [
            Mark(*_place(point), trials=point.completed, value=plotted(measure, point.means[measure].mean))
            for point in points
        ]
        power = POWER_NAMES.get(source.reader.power_kind)
        key = ("power_dbm", f"{power or 'relative power'} ({'dBm' if power else 'dB'})")
        shading = Shading(
            *(key if measure == "power_w" else ("raw", f"raw reading ({source.reader.raw_unit})")),
            wavelength_m(source.reader, points[0].parameters),
        )
        yield Chart(
            f"coverage_{number}" + f"_{source.number}" * source.overlaid,
            "Coverage: the mean power of a beam that is trained anew at each place.",
            [source.origin],
            _X,
            _Y,
            [Series("coverage", marks, "cells")],
            source.label(label),
            shading,
        )


def layout(source: Source) -> Iterator[Chart]:
    reader = source.reader
    placed = {str(et["id"]): et["position_m"] for et in reader.config["et"] if et.get("position_m")}
    ets = [Mark(x, y, note=name) for name, (x, y, _) in placed.items()]
    own = reader.config["er"].get("position_m")
    places = {_place(point) if "z_m" in point.parameters else own and tuple(own[:2]) for point in source.points}
    if not ets:
        return
    series = [Series("ETs", ets, "transmitters")]
    if receivers := [Mark(*place) for place in sorted(filter(None, places))]:
        series.append(Series("ER", receivers, "receivers"))
    query = (
        "SELECT min(x_m), max(x_m), min(y_m), max(y_m) FROM places JOIN slots USING (trial_id, reading) "
        f"WHERE stage = 'scan' AND trial_id = ({FIRST_TRIALS})"
    )
    areas = {next(reader.query(query, p.id, 1)) for p in source.points[:_MAX_MAPS] if reader.has_scans and _scans(p)}
    for left, right, low, high in sorted(area for area in areas if None not in area):
        corners = [(left, low), (right, low), (right, high), (left, high), (left, low)]
        series.append(Series("scan", [Mark(*corner) for corner in corners], "outline"))
    yield Chart(
        "layout" + f"_{source.number}" * source.overlaid, "The room from above.", [source.origin], _X, _Y, series
    )


def _scans(point: PointSummary) -> bool:
    return "scan" in point.parameters


def _place(point: PointSummary) -> tuple[float, float]:
    return point.parameters["x_m"], point.parameters["y_m"]


def _describe(spot: Spot, decay_db: float | None) -> str:
    widths = [
        f"{'not shown' if width is None else f'{100 * width:.1f} cm'} along {axis}"
        for axis, width in (("x", spot.width_x_m), ("y", spot.width_y_m))
    ]
    lobe = "none in the scan" if spot.side_lobe_db is None else f"{spot.side_lobe_db:+.1f} dB"
    decay = "unknown" if decay_db is None else f"{round(decay_db, 2) + 0:.2f} dB"
    found = f"Half-power width: {', '.join(widths)}. Highest side lobe: {lobe}. "
    if spot.peak_x_m is None:
        found = "No width or side lobe: they need a quiet meter of power, and steps of at most λ/4 over the focus. "
    return f"{found}Decay of the focus during the scan: {decay}."
