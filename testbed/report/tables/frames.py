"""A result folder's tables for pandas, each with the swept keys."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from testbed.errors import InputError
from testbed.plugins import suggest
from testbed.report.tables.differences import difference_rows
from testbed.report.tables.spot import SPOT_MEASURES, spot_rows, with_spots
from testbed.report.tables.summary import PointSummary, estimates, summarise
from testbed.results.means import stored_points
from testbed.results.measures import POWER, trial_measures
from testbed.results.quantities import OF_A_TRIAL, OVER_THE_SERVED
from testbed.results.reader import Reader
from testbed.results.rows import (
    Rows,
    beam_rows,
    column_of_key,
    further_slot_rows,
    of_the_trial,
    phase_rows,
    receiver_rows,
    scan_rows,
    slot_rows,
    trial_rows,
    unfinished_rows,
)

if TYPE_CHECKING:
    from pandas import DataFrame

_TEXT_COLUMNS = {"experiment", "status", "stage", "role", "doubts", "doubts_explained", "efficiency_source", "verdict"}


def summary_rows(reader: Reader, points: Sequence[PointSummary]) -> Rows:
    """Its power_dbm is that of the least served ER. The other means are those of the columns of trials.csv."""
    own = {name: measure for name, measure in trial_measures(reader).items() if measure.is_own}
    columns = {name: of_the_trial(reader, name) for name in (*OF_A_TRIAL, *OVER_THE_SERVED, *own)}
    of_columns = {stored.id: estimates(stored.moments) for stored in stored_points(reader, columns)}
    measures = [*columns, *SPOT_MEASURES] if reader.has_scans else list(columns)
    names = ["experiment", "point", "protocol", "ets", "trials", "planned", "doubted", "mode", POWER.name]
    for measure in measures:
        names += [measure, f"{measure}_low", f"{measure}_high", f"{measure}_n"]
        if measure in own:
            names.append(f"{measure}_never")
    doubted = reader.doubted_trials()

    def rows() -> Iterator[Sequence[Any]]:
        for point in with_spots(reader, points):
            row: list[Any] = [point.experiment, point.number, point.protocol, point.ets]
            row += [point.completed, point.planned, doubted.get(point.id, 0), reader.mode]
            row.append(POWER.shown(point.means[POWER.name].mean) if POWER.name in point.means else None)
            for measure in measures:
                estimate = (of_columns[point.id] if measure in columns else point.means).get(measure)
                row += [estimate.mean, *estimate.interval, estimate.count] if estimate else [None, None, None, 0]
                if measure in own:
                    row.append(point.never(own[measure]) if measure in point.recorded else None)
            yield row

    return names, rows()


_TABLES: dict[str, Callable[[Reader, Sequence[PointSummary]], Rows]] = {
    "summary": summary_rows,
    "trials": lambda reader, _: trial_rows(reader),
    "slots": lambda reader, _: slot_rows(reader),
    "phases": lambda reader, _: phase_rows(reader),
    "differences": difference_rows,
    "scan": lambda reader, _: scan_rows(reader),
    "spots": spot_rows,
    "receivers": lambda reader, _: receiver_rows(reader),
    "beams": lambda reader, _: beam_rows(reader),
    "further_slots": lambda reader, _: further_slot_rows(reader),
    "unfinished": lambda reader, _: unfinished_rows(reader),
}


def data_frame(reader: Reader, name: str) -> "DataFrame":
    if not isinstance(name, str) or name not in _TABLES:
        raise InputError(f"there is no table {name!r:.60}; {suggest(str(name), _TABLES)}")
    import pandas  # heavy, and only a notebook needs it

    points = summarise(reader)
    names, rows = _TABLES[name](reader, points)
    frame = pandas.DataFrame.from_records(map(tuple, rows), columns=list(names), coerce_float=True)
    for column in frame.columns.difference(list(_TEXT_COLUMNS)):
        if frame[column].isna().all():  # so that arithmetic on an empty measure gives NaN, and no error
            frame[column] = frame[column].astype(float)
    if name == "trials":  # it has every parameter already
        return frame
    keys = pandas.DataFrame(_swept_keys(points, names))
    merged = frame.astype({"point": int}).merge(keys, on=["experiment", "point"], how="left")
    place = [column for column in ("experiment", "point", "trial") if column in names]
    leading = _leading(frame) if name == "summary" else []
    return merged[list(dict.fromkeys([*place, *keys.columns, *leading, *names]))]


def _leading(summary: "DataFrame") -> list[str]:
    """The columns that say most, since pandas shows only the first few: no intervals, and none that is empty."""
    first = ["protocol", "trials", "planned", "doubted", "efficiency", POWER.name]
    first += ["hold_efficiency", "null_db", "hold_null_db"]
    means = [name for name in summary.columns if f"{name}_n" in summary.columns]
    return [name for name in (*first, *means) if summary[name].notna().any()]


def _swept_keys(points: Sequence[PointSummary], taken: Sequence[str]) -> dict[str, list[Any]]:
    """By column, with a row for each point."""
    columns: dict[str, list[Any]] = {
        "experiment": [point.experiment for point in points],
        "point": [point.number for point in points],
    }
    for key in dict.fromkeys(key for point in points for key in point.swept):
        if key in ("protocol", "ets") and key in taken:
            continue
        values = [point.ets if key == "ets" else point.parameters.get(key) for point in points]
        columns[column_of_key(key, [*taken, *OF_A_TRIAL])] = values
    return columns
