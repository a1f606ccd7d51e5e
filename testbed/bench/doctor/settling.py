"""How long the meter needs to settle: its response to switching, at a ladder of settle times."""

from collections.abc import Iterable

from testbed.bench.session import Session
from testbed.measure import measurements
from testbed.measure.measurements import Look
from testbed.measure.response import Response
from testbed.measure.stimulus import Pattern, play

LADDER_S = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0)

_BRIEF = Look((12, 32), rounds=1)
_SETTLED_WITHIN = 0.01  # of the step; a trial allows more, so that the suggestion has a margin
_NOISE_DEVIATIONS = 3


def shortest_settle_s(session: Session, probe: Pattern, choices_s: Iterable[float]) -> float | None:
    """The first of `choices_s` at which a reading shows nothing of the one before."""
    for settle_s in choices_s:
        if _has_settled(_respond(session, probe, settle_s)):
            return settle_s
    return None


def stays_settled(session: Session, probe: Pattern, settle_s: float, until_s: float) -> bool:
    """Whether a reading that looks settled has no slower drift behind it."""
    early = _respond(session, probe, settle_s)
    (late,) = session.measure(play([probe]), until_s)
    return abs(late.level - early.lit.value) <= 2 * _SETTLED_WITHIN * early.step + 4 * _deviation(early)


def _respond(session: Session, probe: Pattern, settle_s: float) -> Response:
    return session.measure(measurements.response(probe, session.meter, _BRIEF), settle_s)


def _has_settled(response: Response) -> bool:
    if response.verdict != "follows":
        return False
    # A slow meter's dark readings scatter too, so noise excuses only so much there.
    in_dark = min(_NOISE_DEVIATIONS * response.noise.floor / response.step, _SETTLED_WITHIN)
    in_lit = _NOISE_DEVIATIONS * response.noise.share
    return response.left_in_dark <= _SETTLED_WITHIN + in_dark and response.missing_in_lit <= _SETTLED_WITHIN + in_lit


def _deviation(response: Response) -> float:
    return response.noise.deviation(response.lit.value)
