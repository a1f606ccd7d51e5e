"""A calibration table: the meter's raw reading against known steps of gain, of one ET and then of the beam."""

import cmath
import logging
import math
from statistics import median

from testbed.bench.session import Session
from testbed.devices.meters.calibration import Calibration
from testbed.devices.meters.reading import Reading, to_dbm
from testbed.errors import TestbedError
from testbed.findings import CheckError
from testbed.measure import measurements, stimulus
from testbed.measure.level import Noise, Series, middle_of
from testbed.measure.measurements import LONG
from testbed.measure.meter import MeterKind
from testbed.measure.meter_check import fault_in
from testbed.measure.stimulus import Measuring, Pattern, T

log = logging.getLogger(__name__)

Rows = list[tuple[float, float]]  # a raw reading, and decibels relative to the first ET at its configured gain

_ROUNDS = 9
_LEAST_USEFUL_SPAN_DB = 3.0
_FRINGE_STEPS = 6
_SHARED_ROWS = 3  # of the beam that lie within the first ET's, and so join the two
_JOINED_WITHIN_DB = 0.5
_ROWS_REPEATED = 6
_WIDEN = "choose a wider range on it, or fit a divider or an attenuator"


def calibration_rows(session: Session, span_db: float, step_db: float) -> Rows:
    """No ET ever exceeds its configured gain."""
    first = session.roster[0]
    absent = session.absent_ets()
    for problem in (problem for et, problem in absent.items() if et != first):
        log.warning("the table will not reach the beam of all ETs, as %s", problem)
    session.roster = [et for et in session.roster if et == first or et not in absent]
    rows = step_one_et(session, first, span_db, step_db)
    _require_fresh(session, first, rows)
    _require_still(session, first, rows)
    if len(session.roster) == 1:
        return rows
    above = _step_beam(session, rows, step_db)
    if above and _adds_up(session, rows + above):
        return rows + above
    log.warning(
        "the table ends at the level of ET %d, as the beam's readings did not add up: the meter clips, or the carriers "
        "do not stand still. Calibrate with that ET closer, or at a higher gain",
        first,
    )
    return rows


def present_level_dbm(session: Session) -> float | None:
    """Of the first ET at its configured gain, by the scale that the ER has now. None unless that gives RF watts."""
    if session.meter.power_kind != "rf":
        log.warning("the meter's present scale gives no RF watts, so the table is relative")
        return None
    et = session.roster[0]
    session.arm({et: session.config.gains_db[et]})
    reading = middle_of(session.measure(stimulus.play([stimulus.solo(et)] * _ROUNDS)))
    if reading.flags or reading.clipped:
        log.warning("ET %d alone is beyond the range of the meter's present scale, so the table is relative", et)
        return None
    return to_dbm(reading.level)


def step_one_et(session: Session, et: int, span_db: float, step_db: float) -> Rows:
    top_db = session.config.gains_db[et]
    span_db = min(span_db, top_db - session.config.ets[et].radio.least_gain_db)
    steps = range(int(span_db / step_db), -1, -1)
    rows = []
    for step in steps:
        session.arm({et: top_db - step * step_db})
        raw = _raw_of(session, stimulus.solo(et))
        if raw is not None:
            rows.append((raw, -step * step_db))
    if len(rows) < 2:
        raise TestbedError(f"the meter was beyond its range at nearly every gain of ET {et}; {_WIDEN}")
    if len(rows) < len(steps):
        log.warning(
            "%d gains are left out, as the meter was beyond its range there; %s", len(steps) - len(rows), _WIDEN
        )
    try:
        decibels = Calibration(rows, "relative_db").decibels
    except ValueError as error:
        raise _does_not_follow(et, f" ({error})") from None
    if decibels[-1] - decibels[0] < _LEAST_USEFUL_SPAN_DB or len(decibels) < max(2, len(rows) // 4):
        raise _does_not_follow(et)
    return rows


def _does_not_follow(et: int, reason: str = "") -> TestbedError:
    return TestbedError(f"the meter's reading does not follow the gain of ET {et}{reason}; run `testbed doctor`")


def _require_fresh(session: Session, et: int, rows: Rows) -> None:
    """A trial's check. It needs the table, as a detector's reading may fall as power rises."""
    checking = measurements.response(stimulus.solo(et), MeterKind("relative"), LONG)
    fault = fault_in(session.measure(_through(Calibration(rows, "relative_db"), checking)))
    if fault and session.er_config.section.on_failed_check != "keep":
        raise CheckError(fault)


def _require_still(session: Session, et: int, rows: Rows) -> None:
    """Some of the upper rows must show again."""
    table = Calibration(rows, "relative_db")
    upper = [db for _, db in rows if db >= (table.decibels[0] + table.decibels[-1]) / 2 and db <= table.decibels[-1]]
    errors_db = []
    for db in upper[:: max(1, len(upper) // _ROWS_REPEATED)]:
        session.arm({et: session.config.gains_db[et] + db})
        raw = _raw_of(session, stimulus.solo(et))
        if raw is not None:
            errors_db.append(abs(table.to_db(raw) - db))
    if median(errors_db or [0.0]) > _JOINED_WITHIN_DB:
        raise TestbedError(
            f"the readings differ by {median(errors_db):.1f} dB when they are taken again, so no table was written; "
            "keep people and things still near the antennas, or raise averages in [er]"
        )


def _step_beam(session: Session, rows: Rows, step_db: float) -> Rows:
    """Lowers every gain alike, until the beam reads within `rows`. Returns the rows above those."""
    config = session.config
    table = Calibration(rows, "relative_db")
    room_db = min(config.gains_db[et] - config.ets[et].radio.least_gain_db for et in session.roster)
    beam_rows = []
    top_estimates_db = []
    for step in range(int(room_db / step_db) + 1):
        below_db = step * step_db
        session.arm({et: config.gains_db[et] - below_db for et in session.roster})
        raw = _raw_of(session, _align(session, table))  # anew, as a change of gain can lose a radio's phase
        if raw is None:
            return []
        beam_rows.append((raw, -below_db))
        if table.to_db(raw) <= table.decibels[-1]:
            top_estimates_db.append(table.to_db(raw) + below_db)
        if len(top_estimates_db) == _SHARED_ROWS:
            top_db = median(top_estimates_db)
            return [(raw, top_db + db) for raw, db in reversed(beam_rows) if top_db + db > step_db / 2 or db == 0]
    return []


def _align(session: Session, table: Calibration) -> Pattern:
    """Each ET joins those before it at the peak of its fringe."""
    beam = dict(stimulus.solo(session.roster[0]))
    for et in session.roster[1:]:
        fringe = session.measure(_through(table, measurements.fringe(et, beam, Noise(), _FRINGE_STEPS, rounds=3)))
        beam[et] = cmath.rect(1, fringe.fit.phase)
    return beam


def _adds_up(session: Session, rows: Rows) -> bool:
    """Whether, by the whole table, the beam's fields add up as fields do."""
    try:
        table = Calibration(rows, "relative_db")
    except ValueError:
        return False
    session.arm()
    beam = Series(_align(session, table))
    solos = measurements.new_solos(session.roster)
    session.measure(_through(table, measurements.levels([beam, *solos.values()], Noise(), _ROUNDS)))
    balance = session.measure(_through(table, measurements.linearity(beam, solos, Noise(), rounds=2)))
    off_by_db = abs(10 * math.log10(balance.ratio.value or math.inf))
    is_as_tabled = abs(table.to_db(beam.level(Noise()).reading.raw) - rows[-1][1]) < _JOINED_WITHIN_DB
    return is_as_tabled and off_by_db < _JOINED_WITHIN_DB


def _raw_of(session: Session, pattern: Pattern) -> float | None:
    """The middle reading, since with no scale yet it is not known which way a burst would move one.

    None where the meter is beyond its range.
    """
    readings = session.measure(stimulus.play([pattern] * _ROUNDS))
    if 2 * sum(reading.clipped for reading in readings) > len(readings):
        return None
    return median(reading.raw for reading in readings)


def _through(table: Calibration, measuring: Measuring[T]) -> Measuring[T]:
    """The measurement, with levels from this table in place of the ER's own scale."""
    try:
        pattern = next(measuring)
        while True:
            raw = (yield pattern).raw
            level = 10 ** (min(table.to_db(raw), 300.0) / 10)
            pattern = measuring.send(Reading(level, None, raw))
    except StopIteration as end:
        result: T = end.value
        return result
