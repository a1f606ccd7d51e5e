"""A table from raw readings to decibels, made monotonic."""

from collections.abc import Sequence
from pathlib import Path
from statistics import covariance

from testbed.errors import InputError
from testbed.files.bands import read_band
from testbed.files.curves import CurveError, require_one_curve
from testbed.files.table import Column
from testbed.protocols.rectenna import interpolate

_LAYOUTS = [
    (Column(raw, -1e9, 1e9), Column(decibels, -200, 100))
    for decibels in ("rf_dbm", "dc_dbm", "dbm", "relative_db")
    for raw in ("raw", "volts")
]


class Calibration:
    """`column` names what the decibels are: rf_dbm, dc_dbm, dbm or relative_db."""

    def __init__(self, points: Sequence[tuple[float, float]], column: str) -> None:
        self.column = column
        raws, decibels = zip(*points, strict=True)
        self._sign = -1 if len(points) > 1 and covariance(raws, decibels) < 0 else 1
        self._raws, self.decibels = _pool_dips(sorted((db, raw * self._sign) for raw, db in points))
        if len(self._raws) < 2:
            raise ValueError("the reading does not change with power, so the rows are not one curve")
        require_one_curve([(db, raw * self._sign) for raw, db in points])

    @classmethod
    def from_file(cls, path: Path, frequency_hz: float | None = None) -> "Calibration":
        """From the rows nearest `frequency_hz`, if the table has a frequency column."""
        columns, rows, where = read_band(path, frequency_hz, *_LAYOUTS)
        try:
            return cls([(row.values[0], row.values[1]) for row in rows], columns[1].name)
        except CurveError as error:
            raise InputError(f"{where}, line {rows[error.index].line}: {error}. {error.advice}") from None
        except ValueError as error:
            raise InputError(f"{where}: {error}") from None

    def to_db(self, raw: float) -> float:
        return interpolate(raw * self._sign, self._raws, self.decibels)

    def to_raw(self, db: float) -> float:
        return interpolate(db, self.decibels, self._raws) * self._sign


def _pool_dips(points: list[tuple[float, float]]) -> tuple[list[float], list[float]]:
    """Averages neighbours until both columns rise: measured curves have dips and flat ends."""
    pools: list[tuple[float, float, int]] = []
    for db, raw in points:
        count = 1
        while pools and (pools[-1][0] >= db or pools[-1][1] >= raw):
            other_db, other_raw, others = pools.pop()
            count += others
            db += (other_db - db) * others / count
            raw += (other_raw - raw) * others / count
        pools.append((db, raw, count))
    return [raw for _, raw, _ in pools], [db for db, _, _ in pools]
