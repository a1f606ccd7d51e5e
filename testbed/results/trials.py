"""Single trials and attempts in detail: their ETs, their scans, and the readings of those that did not complete."""

import itertools
from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

from testbed.devices.base import Place
from testbed.devices.meters.reading import SATURATED
from testbed.results.means import FIRST_TRIALS
from testbed.results.measures import POWER
from testbed.results.quantities import EtRecord
from testbed.results.reader import Reader


class ScannedTrial(NamedTuple):
    id: int
    point_id: int
    number: int


class PlacedReading(NamedTuple):
    is_of_focus: bool
    place: Place
    power_w: float | None  # the true one, where that is known
    raw: float
    is_clipped: bool


class UnfinishedAttempt(NamedTuple):
    id: int
    point_id: int
    trial: int
    number: int
    status: str
    readings: int


def final_outputs(reader: Reader, point_id: int, trials: int) -> Iterator[list[EtRecord]]:
    """The ETs at the end of training, in each of the point's first trials."""
    query = (
        "SELECT trial_id, et, is_on, phase_deg, alone_w, arrival_deg, amplitude FROM phases "
        f"WHERE trial_id IN ({FIRST_TRIALS}) ORDER BY trial_id, et"
    )
    for _, rows in itertools.groupby(reader.query(query, point_id, trials), itemgetter(0)):
        yield [EtRecord(*row[1:]) for row in rows]


def time_shares(reader: Reader, point_id: int) -> list[float]:
    """Of the beams of the point's first trial."""
    if not reader.has_receivers:
        return []
    query = f"SELECT min(time_share) FROM beams WHERE trial_id = ({FIRST_TRIALS}) GROUP BY beam ORDER BY beam"
    return [share for (share,) in reader.query(query, point_id, 1)]


def scanned_trials(reader: Reader) -> list[ScannedTrial]:
    """The completed trials that have a scan, in order."""
    if not reader.has_scans:
        return []
    query = (
        "SELECT id, point_id, trial FROM trials WHERE status = 'ok' "
        "AND EXISTS (SELECT 1 FROM places WHERE trial_id = id) ORDER BY point_id, trial"
    )
    return [ScannedTrial(*row) for row in reader.query(query)]


def placed_readings(reader: Reader, trial_id: int, only_of_focus: bool = False) -> list[PlacedReading]:
    """In the order in which they were taken."""
    stages = "'focus'" if only_of_focus else "'focus', 'scan'"
    clipped = "0" if reader.has_true_power else f"flags & {SATURATED} > 0"
    query = (
        f"SELECT stage, x_m, y_m, z_m, {POWER.stored(reader).name}, raw, {clipped} "
        f"FROM places JOIN slots USING (trial_id, reading) WHERE trial_id = ? AND stage IN ({stages}) ORDER BY reading"
    )
    return [
        PlacedReading(stage == "focus", (x_m, y_m, z_m), power_w, raw, bool(is_clipped))
        for stage, x_m, y_m, z_m, power_w, raw, is_clipped in reader.query(query, trial_id)
    ]


def longest_unfinished(reader: Reader, most: int) -> list[UnfinishedAttempt]:
    query = (
        "SELECT id, point_id, trial, attempt, status, "
        "(SELECT max(reading) FROM slots WHERE trial_id = trials.id) AS n "
        "FROM trials WHERE status != 'ok' AND n > 1 ORDER BY n DESC LIMIT ?"
    )
    return [UnfinishedAttempt(*row) for row in reader.query(query, most)]
