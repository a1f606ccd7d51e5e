"""The hub's half: probe, plan, tell the ETs, and deepen any nulls."""

import cmath
from collections.abc import Generator
from copy import deepcopy
from dataclasses import dataclass
from typing import TYPE_CHECKING

from testbed import Step, Steps, Training, compute, switch
from testbed.protocols.fringe.offsets import train_separate
from testbed.protocols.sounding.delivery import Courier
from testbed.protocols.sounding.messages import phase_of
from testbed.protocols.sounding.probing import Probing
from testbed.protocols.sounding.readings import ears_of
from testbed.protocols.sounding.refining import new_nuller, refine
from testbed.protocols.sounding.sequences import shares_of
from testbed.protocols.sounding.settings import USABLE_ERROR
from testbed.protocols.sounding.sounded import Sounded

if TYPE_CHECKING:
    from testbed.protocols.sounding.nulls import Nuller

_Channels = dict[int, list[complex]]


@dataclass(frozen=True)
class _Plan:
    beams: list[list[int]]  # the codes of the ETs' phases, in the roster's order
    counts: list[int]
    beyond_a_null: tuple[int, ...] = ()


def receive(training: Training) -> Steps:
    if training.settings.clocks == "separate":
        yield from train_separate(training)  # the ETs then go on turning after one clock
    yield training.start()
    probing = yield from compute(Probing, training)
    fits = yield from probing.run()

    channels = {er: fit.channel for er, fit in fits.items()}
    has_nulls = any(er.role == "protected" for er in training.ers)
    if has_nulls:
        plan = yield from _protect(training, channels, probing.offsets_w)
    else:
        plan = yield from _serve(training, channels)

    beams = []
    for share, codes in zip(shares_of(plan.counts), plan.beams, strict=True):
        weights = [cmath.rect(1, phase_of(code, training.settings.phase_bits)) for code in codes]
        beams.append((share, dict(zip(training.roster, weights, strict=True))))
    poorly_fitted = tuple(er for er, fit in fits.items() if fit.error > USABLE_ERROR)
    errors = {er: fit.error for er, fit in fits.items()}
    training.schedule = Sounded(
        beams, channels, probing.offsets_w, poorly_fitted, plan.beyond_a_null, deepcopy(beams), errors, training.time_s
    )


def _serve(training: Training, channels: _Channels) -> Generator[Step, float, _Plan]:
    plan = yield from compute(_plan_beams, training, channels)
    yield from Courier(training).deliver(plan.beams, plan.counts)
    yield switch(True, training.roster)
    return plan


def _protect(training: Training, channels: _Channels, offsets_w: dict[int, float]) -> Generator[Step, float, _Plan]:
    protected = ears_of(training, "protected", offsets_w=offsets_w)
    courier = Courier(training)
    nuller, beam = yield from compute(_plan_nulls, training, channels)
    beyond = tuple(ear.id for ear, lacks in zip(protected, nuller.lacks_null(beam), strict=True) if lacks)
    yield from courier.deliver([beam])
    yield switch(True, training.roster)
    beam = yield from refine(nuller, beam, protected, courier)
    yield from courier.deliver([beam])
    return _Plan([beam], [1], beyond)


def _plan_beams(training: Training, channels: _Channels) -> _Plan:
    from testbed.protocols.sounding.planner import plan

    served = [er for er in training.ers if er.role == "served"]
    return _Plan(*plan(training.goal, served, channels, training.settings.phase_bits))


def _plan_nulls(training: Training, channels: _Channels) -> tuple["Nuller", list[int]]:
    nuller = new_nuller(training, channels)
    return nuller, nuller.first_beam()
