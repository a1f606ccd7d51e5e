"""Measurements on a held bench: power against phase, and against gain."""

import math
from collections.abc import Sequence

from testbed.bench.session import Session
from testbed.devices.meters.calibration import Calibration
from testbed.devices.meters.reading import Reading, average
from testbed.errors import TestbedError
from testbed.training.fit import Fit, fit_fringe

_READINGS_PER_GAIN = 8
_LEAST_USEFUL_SPAN_DB = 3.0


def sweep_phase(
    session: Session, et: int, against: Sequence[int], steps: int, settle_s: float | None = None
) -> list[tuple[float, Reading]]:
    """Turns `et` through one circle, with `against` at phase 0 and every other ET muted."""
    session.only(dict.fromkeys(against, 0.0))
    points = []
    for step in range(steps):
        degrees = 360 * step / steps
        session.set_phases({et: degrees})
        points.append((degrees, session.read(settle_s)))
    session.only({})
    return points


def fit_sweep(points: Sequence[tuple[float, Reading]]) -> Fit:
    return fit_fringe([math.radians(degrees) for degrees, _ in points], [reading.level for _, reading in points])


def step_gain(session: Session, et: int, span_db: float, step_db: float) -> list[tuple[float, float]]:
    """Raw readings with `et` alone, against decibels relative to its configured gain, which is never exceeded."""
    top_db = session.config.gains_db[et]
    span_db = min(span_db, top_db - session.config.ets[et].radio.least_gain_db)
    points = []
    for step in range(int(span_db / step_db), -1, -1):
        session.arm({et: top_db - step * step_db})
        session.only({et: 0.0})
        readings = [session.read() for _ in range(_READINGS_PER_GAIN)]
        points.append((average(readings).raw, -step * step_db))
    reason = ""
    try:
        decibels = Calibration(points, "relative_db").decibels
    except ValueError as error:
        decibels, reason = [0.0], f" ({error})"
    if decibels[-1] - decibels[0] < _LEAST_USEFUL_SPAN_DB or len(decibels) < max(2, len(points) // 4):
        raise TestbedError(f"the meter's reading does not follow the gain of ET {et}{reason}; run `testbed doctor`")
    return points
