"""The paper's protocols with a perfect meter, on thousands of channels at once.

A twin of `testbed.training`, for Monte Carlo only. A test holds the two equal.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from testbed.sim.scene import DISTANCE_M, GAIN_AT_1_M_DB, PATH_LOSS_EXPONENT
from testbed.training.search import SearchSettings

Reals = NDArray[np.float64]
Fields = NDArray[np.complex128]  # [trial, ET], in sqrt(W) at the ER


def paper_fields(rng: np.random.Generator, trials: int, ets: int) -> Fields:
    """The paper's channel, for transmitters of 1 W."""
    gains = 10 ** (GAIN_AT_1_M_DB / 10) * rng.uniform(*DISTANCE_M, (trials, ets)) ** -float(PATH_LOSS_EXPONENT)
    fields: Fields = np.sqrt(gains) * np.exp(1j * rng.uniform(-np.pi, np.pi, (trials, ets)))
    return fields


def power(fields: Fields) -> Reals:
    watts: Reals = np.abs(fields.sum(axis=1)) ** 2
    return watts


def efficiency(fields: Fields) -> Reals:
    return power(fields) / power(np.abs(fields) + 0j)


def search(targets: Reals, settings: SearchSettings) -> Iterator[tuple[Reals, Reals]]:
    """For each window, the probes [trial, probe] and the best phase so far."""
    count = 1 << settings.bits
    cells, trials = np.arange(count), np.arange(len(targets))
    low, high = np.full_like(targets, -np.pi), np.full_like(targets, np.pi)
    best = np.zeros_like(targets)
    side = np.zeros_like(targets)  # where the best phase lies in the set: -1 low edge, 0 centre, 1 high edge
    for window in range(settings.windows):
        memory = settings.algorithm == "a2" and window > 0
        centred = (side == 0) & memory
        spacing = (high - low) / (count + centred)
        places = cells + ((1 - side) / 2)[:, None] + np.outer(centred, cells >= count // 2)
        probes = low[:, None] + spacing[:, None] * places
        winner = probes[trials, np.cos(probes - targets[:, None]).argmax(axis=1)]
        if memory:
            improved = np.cos(winner - targets) >= np.cos(best - targets)
            at_far_edge = np.abs(winner - best) > (count - 0.25) * spacing
            side = np.where(improved, -side * at_far_edge, np.where(centred, np.sign(best - winner), side))
            best = np.where(improved, winner, best)
        else:
            best = winner
        low, high = best - (side >= 0) * spacing / 2, best + (side <= 0) * spacing / 2
        yield probes, best


def sequential(fields: Fields, settings: SearchSettings) -> tuple[Fields, Reals]:
    """The fields after training, and the mean power in each of its slots."""
    aligned, slots = fields.copy(), []
    for et in range(1, fields.shape[1]):
        reference, own = aligned[:, :et].sum(axis=1), fields[:, et]
        for probes, best in search(np.angle(reference / own), settings):
            slots += list((np.abs(reference[:, None] + own[:, None] * np.exp(1j * probes)) ** 2).mean(axis=0))
            aligned[:, et] = own * np.exp(1j * best)
    return aligned, np.array(slots)


def parallel_interval(fields: Fields, adapting: NDArray[np.bool_], settings: SearchSettings) -> Fields:
    """The fields after one interval in which the ETs marked `adapting` turn together."""
    moving, still = (fields * adapting).sum(axis=1), (fields * ~adapting).sum(axis=1)
    *_, (_, offset) = search(np.angle(still * moving.conj()), settings)
    return np.where(adapting, fields * np.exp(1j * offset)[:, None], fields)
