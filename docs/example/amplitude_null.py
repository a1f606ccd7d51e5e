"""A null by amplitude and phase.

Three fields of fixed sizes cancel only if they form a triangle. ETs that may turn themselves down can always form one.
"""

import dataclasses
from collections.abc import Generator

import numpy as np

from testbed import Schedule, Step, Steps, Training, get_protocol, steer

SOUNDING = get_protocol("sounding")
PLANNING_STEPS = 100
NUDGES = (0.1, 0.02)  # of a weight, in each round. A smaller one finds a deeper null, if the meter can still see it
DIRECTIONS = (1, 1j, -1, -1j)


def ids_of(training: Training, role: str) -> list[int]:
    return [er.id for er in training.ers if er.role == role]


def by_et(training: Training, beam: np.ndarray) -> dict[int, complex]:
    return dict(zip(training.roster, beam, strict=True))


def plan(served: np.ndarray, protected: np.ndarray) -> np.ndarray:
    """The beam with no field on the protected channel, and the most on the served one.

    Each step is a null. Between steps, an ET that is weaker than the others is allowed more, until none can rise.
    """
    allowed = np.ones(len(served))
    for _ in range(PLANNING_STEPS):
        overlap = np.sum(allowed * served * protected.conj()) / np.sum(allowed * np.abs(protected) ** 2)
        rest = served - overlap * protected
        beam = allowed * rest.conj()
        sizes = np.abs(rest) / np.abs(rest).max()
        allowed = 1 / np.maximum(sizes, 1e-6)
    return beam / np.abs(beam).max()


def deepen(
    training: Training, beam: np.ndarray, er: int, channel: np.ndarray, nudge: float
) -> Generator[Step, float, np.ndarray]:
    """No fit is exact. So nudge one ET four ways, find the field that remains at the ER, and cancel it."""
    strongest = np.abs(channel).argmax()
    beam = beam * (1 - nudge)  # leaves room, as no weight may be above 1
    harmonic = 0j
    for direction in DIRECTIONS:
        probe = beam.copy()
        probe[strongest] += nudge * direction
        yield steer(by_et(training, probe))
        harmonic += training.readings[er].power_w * direction / len(DIRECTIONS)

    # The harmonic is the remaining field, times the conjugate of the nudge's field.
    beam[strongest] -= harmonic / (nudge * abs(channel[strongest]) ** 2)
    return beam / np.abs(beam).max()


def receive(training: Training) -> Steps:
    # We keep sounding's channels, and replace its beam.
    yield from SOUNDING.receiver(training)
    sounded = training.schedule
    (served_er,) = ids_of(training, "served")
    (protected_er,) = ids_of(training, "protected")
    served = np.array(sounded.channels[served_er])
    protected = np.array(sounded.channels[protected_er])

    beam = plan(served, protected)
    for nudge in NUDGES:
        beam = yield from deepen(training, beam, protected_er, protected, nudge)

    weights = by_et(training, beam)
    yield steer(weights)
    training.record(least_amplitude=np.abs(beam).min())

    # With the channels, a bench can vouch for the efficiency and the null.
    training.schedule = Schedule(
        [(1.0, weights)],
        channels=sounded.channels,
        offsets_w=sounded.offsets_w,
        poorly_fitted=sounded.poorly_fitted,
    )


def refusal(training: Training) -> str | None:
    if len(ids_of(training, "protected")) != 1:
        return "it makes one null, so name one ER in protect"
    if len(training.roster) < 2:
        return "a null needs two ETs or more"
    if training.maintain != "none":
        return "it does not maintain its null, so leave out maintain"
    if any(er.power_kind != "rf" for er in training.ers):
        return "it needs meters that read RF watts"
    return SOUNDING.refusal(training)


PROTOCOL = dataclasses.replace(
    SOUNDING,
    name="amplitude-null",
    receiver=receive,
    hold=None,  # the usual hold plays our schedule. Sounding's own is for the beams that it told the ETs
    sets_amplitude=True,
    refusal=refusal,
)
