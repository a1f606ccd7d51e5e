"""Scheduling by stored energy: in every slot, the beam favours the ERs whose stores are emptiest.

After Choi and others, arXiv:1702.05290. README.md says where we depart from the paper.
"""

import dataclasses
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from testbed import Steps, Training, get_protocol, steer

SOUNDING = get_protocol("sounding")
HARVESTED_SHARE = 0.5  # a made-up rectenna: half of the RF power, at any level
CLIMBING_STEPS = 10


class StoreSettings(SOUNDING.settings, frozen=True):
    beams: Literal["split", "turns"] = "split"
    capacity_j: Annotated[float, Meta(gt=0)] = 200e-6
    load_w: Annotated[float, Meta(ge=0)] = 150e-6  # what each ER's sensor draws


def focus(channel: np.ndarray) -> np.ndarray:
    """The weights that bring every ET's field into phase."""
    return np.exp(-1j * np.angle(channel))


def worth(beam: np.ndarray, channels: np.ndarray, needs: np.ndarray) -> float:
    """The sum of the ERs' powers, in which each counts by its need. `channels` has a row for each ER."""
    powers = np.abs(channels @ beam) ** 2
    return needs @ powers


def best_turn(channels: np.ndarray, needs: np.ndarray) -> np.ndarray:
    """The focus on one ER that is worth most."""
    beams = [focus(channel) for channel in channels]
    return max(beams, key=lambda beam: worth(beam, channels, needs))


def best_split(channels: np.ndarray, needs: np.ndarray) -> np.ndarray:
    """Climbs from the best turn. No step lowers the worth, so a split is never the worse of the two."""
    beam = best_turn(channels, needs)
    for _ in range(CLIMBING_STEPS):
        fields = channels @ beam
        blend = (needs * fields.conj()) @ channels
        beam = focus(blend)
    return beam


def hold(training: Training) -> Steps:
    """Sounding has left the channels in its schedule. The stores are a model, which the meters' readings fill."""
    settings = training.settings
    choose = best_split if settings.beams == "split" else best_turn
    served = [er.id for er in training.ers if er.role == "served"]
    channels = np.array([training.schedule.channels[er] for er in served])
    stored_j = np.full(len(served), settings.capacity_j / 2)
    began_s = training.time_s
    has_run_empty = False
    training.record(empty_s=None)  # stands unless a store runs empty

    while True:
        needs = settings.capacity_j - stored_j
        beam = choose(channels, needs)
        before_s = training.time_s
        yield steer(dict(zip(training.roster, beam, strict=True)))

        slot_s = training.time_s - before_s
        rf_w = np.array([training.readings[er].power_w for er in served])
        stored_j += (HARVESTED_SHARE * rf_w - settings.load_w) * slot_s
        stored_j = stored_j.clip(0, settings.capacity_j)
        training.trace(least_stored_j=stored_j.min())

        if stored_j.min() == 0 and not has_run_empty:
            has_run_empty = True
            training.record(empty_s=training.time_s - began_s)


def refusal(training: Training) -> str | None:
    if any(er.power_kind != "rf" for er in training.ers):
        return "the stores need meters that read RF watts"
    if any(er.role == "protected" for er in training.ers):
        return "this hold keeps no null, so leave out protect"
    return SOUNDING.refusal(training)


PROTOCOL = dataclasses.replace(SOUNDING, name="stored-energy", settings=StoreSettings, hold=hold, refusal=refusal)
