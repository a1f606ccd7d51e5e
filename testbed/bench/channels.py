"""For `testbed sound`: each ET's gain and phase at each ER, and the meters' noise, from power readings alone."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from testbed.bench.rehearsal import fails_a_trial, rehearse
from testbed.bench.session import Session
from testbed.devices.meters.reading import to_dbm
from testbed.errors import BenchError, RefusedError, TestbedError
from testbed.findings import CheckError, Finding
from testbed.measure import measurements, stimulus
from testbed.measure.level import Noise, Scatter
from testbed.measure.measurements import Fringe
from testbed.measure.stimulus import DARK
from testbed.protocols.phases import wrap

_ROUNDS = 16
_NOISE_READINGS = 64
_FRINGE_STEPS = 16
_CLEAR_OF_DARK = 30.0  # below this an ET's own reading depends on what the dark level is, and its fringe does not
_LEAST_VISIBILITY = 0.7
_MOST_DRIFT = math.radians(15)
_LEAST_NOISE_DB = 0.002
_LEAST_FLOOR = 1e-4  # of the weakest ET; a lower one changes nothing
_SEEN_IF_CLIPPED = math.sqrt(1 / 2 - 1 / math.tau)  # the share of a deviation that readings clipped at zero show


@dataclass(frozen=True)
class MeasuredChannel:
    """Powers are at the meter, phases against the strongest ET, and noise that of one sample."""

    power_dbm: dict[int, float]
    phase_deg: dict[int, float]
    noise_db: float
    noise_floor_dbm: float | None
    doubts: list[Finding]
    reference: int  # the strongest ET
    noise: Noise  # of a reading with RF off

    @property
    def optimum_dbm(self) -> float:
        return 20 * math.log10(sum(10 ** (dbm / 20) for dbm in self.power_dbm.values()))


def measure_channels(session: Session) -> dict[int, MeasuredChannel]:
    """One ER after another, in one run: a radio that is armed anew may lose its phase."""
    session.arm()
    for er in session.ers:
        with _listening_to(session, er):
            _require_watts(session)
    found = {}
    for er in session.ers:
        with _listening_to(session, er):
            found[er] = _measure_one(session)
    for er in session.ers[:-1]:  # the phases at all ERs must be of one moment
        with _listening_to(session, er):
            _require_all_still(session, found[er].phase_deg, found[er].reference, found[er].noise)
    return found


@contextmanager
def _listening_to(session: Session, er: int) -> Iterator[None]:
    session.er = er
    try:
        yield
    except (BenchError, RefusedError):  # which say where they happened
        raise
    except TestbedError as error:
        if len(session.ers) == 1:
            raise
        raise TestbedError(f"at ER {er}, {error}") from None


def _measure_one(session: Session) -> MeasuredChannel:
    doubts = _rehearse(session)

    dark = session.measure(measurements.scatter(DARK, _NOISE_READINGS, negligible=0.0))
    noise = Noise(dark.level, dark.deviation)
    alone_w = _read_alone(session, noise)
    reference = max(alone_w, key=alone_w.__getitem__)
    beam = {reference: 0.0}
    for et in session.roster:
        if et != reference:
            fringe = _fringe(session, et, reference, noise)
            alone_w[et] = _power_w(et, reference, fringe, alone_w, noise)
            beam[et] = fringe.fit.phase
    lit = session.measure(measurements.scatter(stimulus.at_phases(beam), _NOISE_READINGS, negligible=0.0))
    phase_deg = {et: -math.degrees(beam[et]) or 0.0 for et in session.roster}
    _require_all_still(session, phase_deg, reference, noise)

    doubts |= _rehearse(session)
    per_sample = math.sqrt(session.setup.averages[session.er])
    floor_w = _floor_w(dark)
    noise_db = per_sample * _noise_db(lit, floor_w)
    return MeasuredChannel(
        {et: to_dbm(watts) for et, watts in alone_w.items()},
        phase_deg,
        noise_db if noise_db > _LEAST_NOISE_DB else 0.0,
        to_dbm(floor_w * per_sample) if floor_w > _LEAST_FLOOR * min(alone_w.values()) else None,
        list(doubts.values()),
        reference,
        noise,
    )


def _require_watts(session: Session) -> None:
    if session.meter.power_kind != "rf":
        raise TestbedError(
            f"a channel file needs RF power in watts, and this meter's scale is {session.meter.power_kind}; "
            f"give it one with `testbed calibrate --er {session.er} --reference-dbm DBM`, where DBM is the true power"
        )


def _rehearse(session: Session) -> dict[str, Finding]:
    """A trial's checks, which also read every radio back. Returns the doubts that concern a channel."""
    doubts = {doubt.code: doubt for doubt in rehearse(session, session.setup.settle_s).doubts}
    for doubt in doubts.values():
        if doubt.code == "saturated" or (fails_a_trial(doubt) and session.er_config.section.on_failed_check != "keep"):
            raise CheckError(doubt)
    doubts.pop("unheard_et", None)  # its fringe is heard
    return doubts


def _read_alone(session: Session, noise: Noise) -> dict[int, float]:
    levels = session.measure(measurements.alone(measurements.new_solos(session.roster), noise, _ROUNDS))
    if not any(level.is_heard(noise) for level in levels.values()):
        raise TestbedError("every ET alone is lost in the meter's floor; run `testbed doctor`")
    return {et: level.value - noise.dark for et, level in levels.items()}


def _fringe(session: Session, et: int, reference: int, noise: Noise) -> Fringe:
    return session.measure(measurements.fringe(et, stimulus.solo(reference), noise, _FRINGE_STEPS, rounds=4))


def _power_w(et: int, reference: int, fringe: Fringe, alone_w: dict[int, float], noise: Noise) -> float:
    from_fringe_w = fringe.fit.amplitude**2 / 4 / alone_w[reference]
    is_clear = alone_w[et] > _CLEAR_OF_DARK * max(noise.dark, noise.floor)
    if not fringe.is_seen or (is_clear and from_fringe_w < _LEAST_VISIBILITY**2 * alone_w[et]):
        causes = "it is dead or shadowed, they do not share a clock, or the meter clips or compresses"
        raise TestbedError(f"ET {et} shows no full fringe against ET {reference}: {causes}; run `testbed doctor`")
    return alone_w[et] if is_clear else from_fringe_w


def _require_all_still(session: Session, phase_deg: dict[int, float], reference: int, noise: Noise) -> None:
    for et in phase_deg.keys() - {reference}:
        _require_still(et, -math.radians(phase_deg[et]), _fringe(session, et, reference, noise))


def _require_still(et: int, phase: float, again: Fringe) -> None:
    moved = abs(wrap(again.fit.phase - phase))
    if moved > _MOST_DRIFT + 5 * again.error / (again.fit.amplitude or math.inf):
        raise TestbedError(f"ET {et} drifted by {math.degrees(moved):.0f}° meanwhile, and a channel file stands still")


def _floor_w(dark: Scatter) -> float:
    is_clipped = any(reading.level == 0 for reading in dark.quiet)
    return dark.deviation / _SEEN_IF_CLIPPED if is_clipped else dark.deviation


def _noise_db(lit: Scatter, floor_w: float) -> float:
    beyond_floor_w = math.sqrt(max(0.0, lit.deviation**2 - floor_w**2))
    return 10 / math.log(10) * beyond_floor_w / lit.level
