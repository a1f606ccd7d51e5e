"""Charts of the room: a scan's map, the coverage of a swept position, and the layout.

The maps of overlaid folders are the panels of one chart, and so have one scale of colours.
"""

from collections.abc import Iterator, Sequence

from testbed.config.layouts import et_places
from testbed.config.schema import ORIGIN
from testbed.devices.meters.reading import to_dbm
from testbed.protocols.receivers import HUB
from testbed.report.charts.chart import Axis, Chart, Row
from testbed.report.charts.source import Case, Source, points_of, spread
from testbed.report.tables.labels import measure_label
from testbed.report.tables.spot import DECAY_THAT_MATTERS_DB, Scan, decibels, read_scan, wavelength_m
from testbed.report.words import POWER_NAMES, phrases, with_unit
from testbed.results.measures import RAW, Measure
from testbed.results.trials import scanned_trials
from testbed.trial.places import Grid

_MOST_MAPS = 6
_DEPTH_DB = 30.0
_MARKS = {"served": ("receivers", "focus"), "protected": ("nulls", "null"), "recorded": ("others", "other ER")}
_X = Axis("x_m", "x (m)")
_Y = Axis("y_m", "y (m)")


def scan_maps(sources: Sequence[Source]) -> Iterator[Chart]:
    """Of each point's first trial. A mean would blur spots whose side lobes differ."""
    maps: dict[tuple[int, bool], list[tuple[Case, int]]] = {}
    for source in sources:
        first_trials = {trial.point_id: trial.id for trial in reversed(scanned_trials(source.reader))}
        for point in source.points:
            if point.id in first_trials:
                alike = maps.setdefault((point.number, _is_raw(source)), [])
                alike.append((Case(source, point), first_trials[point.id]))
    for scans in spread(list(maps.values()), _MOST_MAPS):
        yield _scan_map(scans)


def _is_raw(source: Source) -> bool:
    """Only the hub's antenna moves, so a map is of its meter."""
    return source.reader.shown_kind == "uncalibrated"


def _scan_map(scans: Sequence[tuple[Case, int]]) -> Chart:
    first = scans[0][0]
    is_raw = _is_raw(first.source)
    column = "raw" if is_raw else "relative_db"
    rows: list[Row] = []
    captions = ["The frozen beam of the first trial, or the mean of its schedule."]
    for case, trial_id in scans:
        scan = read_scan(case.point, trial_id)
        decay = scan.decay_db
        title = case.source.label(_settings(case, case.point.swept))
        if decay is not None and abs(decay) > DECAY_THAT_MATTERS_DB:
            title = f"{title}. Distorted: the focus changed by {-decay:+.1f} dB meanwhile".removeprefix(". ")
        peak = max(scan.levels.values())
        if case.reader.shown_kind in POWER_NAMES:
            title = ", ".join(filter(None, [title, f"highest {to_dbm(peak):z.1f} dBm"]))
        shared = case.row([]) | {"case": title, "wavelength_m": scan.wavelength_m}
        for (across, up), level in scan.levels.items():
            cell = {"x_m": scan.xs[across], "y_m": scan.ys[up], column: level if is_raw else decibels(level, peak)}
            rows.append(shared | {"kind": "cells", "series": "scan"} | cell)
        rows += [shared | mark for mark in _marks_of_ers(case, scan)]
        captions.append(case.source.label(_describe(scan)))
    if is_raw:
        units = " or ".join(dict.fromkeys(case.reader.raw_unit for case, _ in scans))
        shade = Axis(column, with_unit(RAW.quantity.words, units))
    else:
        power = " or ".join(dict.fromkeys(POWER_NAMES.get(case.reader.shown_kind, "power") for case, _ in scans))
        shade = Axis(column, f"{power} (dB from highest)", limits=(-_DEPTH_DB, 0.0))
    name = f"scan_{first.point.number}_raw" if is_raw and first.source.overlaid else f"scan_{first.point.number}"
    return Chart(name, rows, _X, _Y, panels=("case",), caption=" ".join(captions), shade=shade)


def _marks_of_ers(case: Case, scan: Scan) -> Iterator[Row]:
    """Of those that the scan covers. The hub's always shows."""
    roles = case.point.roles
    places = {HUB: scan.focus[:2]} | _further_places(case)
    for er, role in roles.items():
        if er not in places:
            continue
        x_m, y_m = places[er]
        if er == HUB or (scan.xs[0] <= x_m <= scan.xs[-1] and scan.ys[0] <= y_m <= scan.ys[-1]):
            kind, series = _MARKS[role]
            yield {
                "kind": kind,
                "series": series,
                "x_m": x_m,
                "y_m": y_m,
                "note": "" if list(roles) == [HUB] else str(er),
            }


def _further_places(case: Case) -> dict[int, tuple[float, float]]:
    ers = case.reader.config.get("further_er", ())
    return {er["id"]: (er["position_m"][0], er["position_m"][1]) for er in ers if er["position_m"]}


def coverage_maps(cases: Sequence[Case]) -> Iterator[Chart]:
    maps: dict[tuple[str, Measure], list[Case]] = {}
    for case in cases:
        point = case.point
        if "position_m" in point.swept and "z_m" in point.parameters and point.level.name in point.means:
            others = [key for key in point.swept if key != "position_m"]
            title = _settings(case, [*others, "z_m"]) + point.repeat_mark
            maps.setdefault((title, point.level), []).append(case)
    for number, ((title, measure), own) in enumerate(spread(list(maps.items()), _MOST_MAPS), 1):
        yield Chart(
            f"coverage_{number}",
            [_coverage_row(case, measure, title) for case in own],
            _X,
            _Y,
            panels=("case",),
            caption="Coverage: the mean power of a beam that is trained anew at each place.",
            shade=Axis(measure.name, measure_label(measure, points_of(own))),
        )


def _coverage_row(case: Case, measure: Measure, title: str) -> Row:
    estimate = case.point.means[measure.name]
    row = case.row(["x_m", "y_m"]) | {"kind": "cells", "series": "coverage", "case": case.source.label(title)}
    row["wavelength_m"] = wavelength_m(case.point)
    return row | {measure.name: measure.shown(estimate.mean), "n": estimate.count}


def layouts(cases: Sequence[Case]) -> Chart | None:
    """A panel for each way in which the ETs stand, up to a few."""
    rooms: dict[object, list[Case]] = {}
    for case in cases:
        if places := et_places(case.reader.config, case.point.parameters):
            rooms.setdefault((case.source.name, *places.items()), []).append(case)
    if not rooms:
        return None
    firsts = [own[0] for own in rooms.values()]
    swept = dict.fromkeys(key for case in firsts for key in case.point.swept)
    keys = [key for key in swept if len({case.value(key) for case in firsts}) > 1]
    rows = [row for own in spread(list(rooms.values()), _MOST_MAPS) for row in _room_rows(own, keys)]
    return Chart("layout", rows, _X, _Y, panels=("case",), caption="The room from above.")


def _room_rows(cases: Sequence[Case], keys: Sequence[str]) -> Iterator[Row]:
    first = cases[0]
    shared = first.row([]) | {"case": first.source.label(_settings(first, keys))}
    for et, (x_m, y_m, _) in et_places(first.reader.config, first.point.parameters).items():
        yield shared | {"kind": "transmitters", "series": "ETs", "x_m": x_m, "y_m": y_m, "note": str(et)}
    hubs_number = str(HUB) if _further_places(first) else ""
    for x_m, y_m in sorted(set(filter(None, map(_place_of_er, cases)))):
        yield shared | {"kind": "receivers", "series": "ER", "x_m": x_m, "y_m": y_m, "note": hubs_number}
    for er, (x_m, y_m) in _further_places(first).items():
        yield shared | {"kind": "receivers", "series": "ER", "x_m": x_m, "y_m": y_m, "note": str(er)}
    scans = [case.point.parameters["scan"] for case in cases if "scan" in case.point.parameters]
    for grid in map(Grid.parse, dict.fromkeys(scans) if first.reader.has_scans else ()):
        (left, right), (low, high) = grid.x_m, grid.y_m
        corners = [(left, low), (right, low), (right, high), (left, high), (left, low)]
        for x_m, y_m in corners:
            yield shared | {"kind": "outline", "series": "scan", "x_m": x_m, "y_m": y_m, "note": str(grid)}


def _place_of_er(case: Case) -> tuple[float, float] | None:
    parameters = case.point.parameters
    if "z_m" in parameters:
        return parameters["x_m"], parameters["y_m"]
    place = case.reader.config["er"].get("position_m")
    if not place and case.value("layout"):
        place = ORIGIN
    return (place[0], place[1]) if place else None


def _settings(case: Case, keys: Sequence[str]) -> str:
    return phrases((key, case.value(key)) for key in keys)


def _describe(scan: Scan) -> str:
    spot = scan.spot()
    decay = scan.decay_db
    if not scan.is_served:
        found = "No width or side lobe: they are those of the hub's focus, and the hub is not served."
    elif spot.peak_x_m is None:
        found = "No width or side lobe: they need a quiet meter of power, and steps of at most λ/4 over the focus."
    else:
        lobe = "none in the scan" if spot.side_lobe_db is None else f"{spot.side_lobe_db:+z.1f} dB"
        if None in scan.other_foci:
            lobe = "not known, as a served ER has no position_m"
        widths = f"{_width(spot.width_x_m)} along x, {_width(spot.width_y_m)} along y"
        found = f"Half-power width: {widths}. Highest side lobe: {lobe}."
    return f"{found} Decay of the focus during the scan: {'unknown' if decay is None else f'{decay:z.2f} dB'}."


def _width(width_m: float | None) -> str:
    return "not shown" if width_m is None else f"{100 * width_m:.1f} cm"
