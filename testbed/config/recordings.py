"""The measured tables that [mock] can name."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from testbed.errors import InputError
from testbed.files.bands import read_band
from testbed.files.curves import CurveError, require_one_curve
from testbed.files.table import Column, Row, read_table
from testbed.protocols.events import MAX_ET_ID
from testbed.protocols.receivers import HUB, MAX_ERS
from testbed.protocols.rectenna import Curve
from testbed.trial.places import Place

Channel = dict[int, tuple[float, float]]  # each ET's gain in dB and phase in degrees

_CHANNEL_COLUMNS = (
    Column("trial", 1, 1e9, whole=True),
    Column("et", 1, MAX_ET_ID, whole=True),
    Column("gain_db", -400, 100),
    Column("phase_deg", -3600, 3600),
)
_ER_COLUMN = Column("er", 1, MAX_ERS, whole=True)
_PLACE_COLUMNS = tuple(Column(name, -100_000, 100_000) for name in ("x_m", "y_m", "z_m"))
_RECTENNA_COLUMNS = (Column("dc_dbm", -400, 100), Column("rf_dbm", -200, 100))
_DRAMCO_COLUMNS = (Column("pwr_pw", 0, 1e15), Column("level_dbm", -200, 100))  # as KU Leuven's group publishes them
_DBM_OF_A_PICOWATT = -90


def read_channels(path: Path) -> list[Channel]:
    """The hub's."""
    return read_channels_by_er(path)[HUB]


def read_channels_by_er(path: Path) -> dict[int, list[Channel]]:
    """For each ER, one channel for each trial of the file, in the order of their numbers."""
    channels: dict[int, dict[int, Channel]] = {}
    for er, row in _rows_by_er(path, _CHANNEL_COLUMNS)[1]:
        trial, et, gain_db, phase_deg = row.values[:4]
        channel = channels.setdefault(er, {}).setdefault(int(trial), {})
        if int(et) in channel:
            raise InputError(f"{path}, line {row.line}: ET {et:g} appears twice in trial {trial:g}")
        channel[int(et)] = (gain_db, phase_deg)
    trials = sorted(set().union(*channels.values()))
    everyone = {et for own in channels.values() for channel in own.values() for et in channel}
    for (er, own), trial in itertools.product(channels.items(), trials):
        if absent := everyone - own.get(trial, {}).keys():
            at_er = f" at ER {er}" if len(channels) > 1 else ""
            raise InputError(f"{path}: trial {trial} has no row for ET {min(absent)}{at_er}")
    return {er: [own[trial] for trial in trials] for er, own in sorted(channels.items())}


def read_places(path: Path) -> list[Place]:
    """Where each channel of `read_channels` was measured. Empty if the file does not say."""
    layouts = (_CHANNEL_COLUMNS + _PLACE_COLUMNS[:count] for count in (3, 2, 0))
    columns, rows = _rows_by_er(path, *layouts)
    if columns[-1].name == "y_m":
        raise InputError(f"{path}: it has x_m and y_m, so it needs the column z_m too")
    if len(columns) == len(_CHANNEL_COLUMNS):
        return []
    places: dict[float, Place] = {}
    for row in (row for er, row in rows if er == HUB):
        trial = row.values[0]
        x_m, y_m, z_m = row.values[4:7]
        if places.setdefault(trial, (x_m, y_m, z_m)) != (x_m, y_m, z_m):
            raise InputError(f"{path}, line {row.line}: trial {trial:g} has two places; x_m, y_m and z_m are the ER's")
    return [places[trial] for trial in sorted(places)]


def _rows_by_er(path: Path, *layouts: Sequence[Column]) -> tuple[Sequence[Column], list[tuple[int, Row]]]:
    """The rows of a file that names no ER, or only one, are the hub's."""
    columns, rows = read_table(path, *layouts, is_label=lambda name: name == "er")
    if len({row.labels.get("er") for row in rows}) == 1:
        return columns, [(HUB, row) for row in rows]
    ers = [int(row.values[0]) for row in read_table(path, [_ER_COLUMN, *_CHANNEL_COLUMNS])[1]]
    if HUB not in ers:
        raise InputError(f"{path}: no row has er = {HUB}, which is the hub")
    return columns, list(zip(ers, rows, strict=True))


def read_rectenna(path: Path, frequency_hz: float | None = None) -> Curve:
    """The rows nearest `frequency_hz`, if the table has a frequency column."""
    columns, rows, where = read_band(path, frequency_hz, _RECTENNA_COLUMNS, _DRAMCO_COLUMNS)
    if columns is _DRAMCO_COLUMNS:
        rows = [_in_dbm(row) for row in rows if row.values[0]]  # 0 pW is below what their meter shows
    points = [(row.values[1], row.values[0]) for row in rows]
    curve: dict[float, float] = {}
    for row, (rf_dbm, dc_dbm) in zip(rows, points, strict=True):
        if curve.setdefault(rf_dbm, dc_dbm) != dc_dbm:
            raise InputError(
                f"{where}, line {row.line}: rf_dbm {rf_dbm:g} appears twice, with different values, so the rows are "
                "not one curve; keep one, or add a frequency_mhz column"
            )
    if len(curve) < 2:
        raise InputError(f"{where}: a curve needs at least two rows")
    try:
        require_one_curve(points)
    except CurveError as error:
        raise InputError(f"{where}, line {rows[error.index].line}: {error}. {error.advice}") from None
    gaining = [row for row, (rf_dbm, dc_dbm) in zip(rows, points, strict=True) if dc_dbm > rf_dbm]
    if len(gaining) * 2 > len(rows):
        raise InputError(
            f"{where}, line {gaining[0].line}: dc_dbm is above rf_dbm, here and in most rows, and no rectenna gives "
            "more than it gets; check that the columns are not swapped"
        )
    return sorted(curve.items())


def _in_dbm(row: Row) -> Row:
    picowatts, rf_dbm = row.values
    return replace(row, values=(10 * math.log10(picowatts) + _DBM_OF_A_PICOWATT, rf_dbm))
