"""Sounding: each ET's gain and phase at the ER, and the meter's noise, from power readings alone."""

import math
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median, stdev

from testbed.bench.measure import fit_sweep, sweep_phase
from testbed.bench.session import Session
from testbed.devices.meters.reading import Reading, to_dbm
from testbed.errors import TestbedError
from testbed.training.events import wrap
from testbed.trial.records import TrialSettings, TrialSpec

_READINGS, _NOISE_READINGS, _FRINGE_STEPS = 16, 64, 24
_SIGNIFICANT = 5  # standard errors
_CLEAR_OF_DARK = 30.0  # below this an ET's own reading depends on what the dark level is, and its fringe does not
_LEAST_VISIBILITY = 0.7
_MOST_DRIFT = math.radians(15)
_LEAST_NOISE_DB = 0.002


@dataclass(frozen=True)
class Sounding:
    """Powers are at the meter, phases against the strongest ET, and noise that of one sample."""

    power_dbm: dict[int, float]
    phase_deg: dict[int, float]
    noise_db: float
    noise_floor_dbm: float | None

    @property
    def optimum_dbm(self) -> float:
        return 20 * math.log10(sum(10 ** (dbm / 20) for dbm in self.power_dbm.values()))


def sound(session: Session) -> Sounding:
    session.arm()
    if session.state.quantity != "rf":
        raise TestbedError(
            f"sounding needs RF power in watts, and this meter's scale is {session.state.quantity}; "
            "give it one with `testbed calibrate --reference-dbm`"
        )
    _check_bench(session)
    darks = [reading.level for reading in _read(session, {}, _NOISE_READINGS)]
    dark_w = fmean(darks)
    alone_w = {et: fmean(r.level for r in _read(session, {et: 0.0}, _READINGS)) - dark_w for et in session.roster}
    reference = max(alone_w, key=alone_w.__getitem__)
    if alone_w[reference] <= max(2 * dark_w, _SIGNIFICANT * stdev(darks)):
        raise TestbedError("every ET alone is lost in the meter's floor; run `testbed doctor`")
    phase_deg, beam = {}, {reference: 0.0}
    for et in session.roster:
        if et != reference:
            alone_w[et], beam[et] = _against(session, et, reference, alone_w, dark_w)
        phase_deg[et] = -beam[et] or 0.0
    lit = _read(session, beam, _NOISE_READINGS)
    for et in beam.keys() - {reference}:
        again = fit_sweep(sweep_phase(session, et, [reference], _FRINGE_STEPS))
        moved = abs(wrap(again.phase - math.radians(beam[et])))
        if moved > _MOST_DRIFT + 2 * again.scatter / (again.amplitude or math.inf):
            raise TestbedError(
                f"ET {et} drifted by {math.degrees(moved):.0f}° meanwhile, and a channel file stands still"
            )
    _check_bench(session)
    # Differences between neighbours, so that a slow drift is not taken for noise.
    decibels = [to_dbm(reading.level) for reading in lit]
    steps = [later - earlier for earlier, later in pairwise(decibels)]
    per_sample = math.sqrt(session.setup.averages)
    floor_w = stdev(darks)
    floor_db = 10 / math.log(10) * floor_w / median(reading.level for reading in lit)
    noise_db = per_sample * math.sqrt(max(0.0, stdev(steps) ** 2 / 2 - floor_db**2))
    if 0.0 in darks:  # clipped at zero, they show only this share of their spread
        floor_w /= math.sqrt(1 / 2 - 1 / math.tau)
    matters = floor_w > 1e-4 * min(alone_w.values())
    return Sounding(
        {et: to_dbm(watts) for et, watts in alone_w.items()},
        phase_deg,
        noise_db * (noise_db > _LEAST_NOISE_DB),
        to_dbm(floor_w * per_sample) if matters else None,
    )


def _against(
    session: Session, et: int, reference: int, alone_w: dict[int, float], dark_w: float
) -> tuple[float, float]:
    """The ET's power, and the phase at which it adds to the reference."""
    points = sweep_phase(session, et, [reference], _FRINGE_STEPS)
    fit = fit_sweep(points)
    from_fringe_w = fit.amplitude**2 / 4 / alone_w[reference]
    is_clear = alone_w[et] > _CLEAR_OF_DARK * dark_w
    faint = fit.amplitude <= _SIGNIFICANT * fit.scatter * math.sqrt(2 / _FRINGE_STEPS) + 1e-6 * fit.mean
    if faint or (is_clear and from_fringe_w < _LEAST_VISIBILITY**2 * alone_w[et]):
        causes = "it is dead, they do not share a clock, or the meter clips"
        raise TestbedError(f"ET {et} shows no full fringe against ET {reference}: {causes}; run `testbed doctor`")
    return alone_w[et] if is_clear else from_fringe_w, math.degrees(fit.phase)


def _read(session: Session, phases_deg: dict[int, float], count: int) -> list[Reading]:
    session.only(phases_deg)
    readings = [session.read() for _ in range(count)]
    if any(reading.saturated for reading in readings):
        raise TestbedError("the meter is saturated; lower gain_db, or attenuate its input")
    return readings


def _check_bench(session: Session) -> None:
    """A trial with no training: on hardware it fails unless the readings are fresh and the radios untouched."""
    session.run_trial(TrialSpec(1, TrialSettings("none"), {}, session.setup), lambda _: None)
