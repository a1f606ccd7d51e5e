"""The paper's protocols on many trials at once, for `simulate` and `reproduce`.

Each does in arrays exactly what its two halves do, which stay the definition. `simulate` checks that it agrees.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

import testbed
from testbed import Settings
from testbed.protocols.baselines import NONE
from testbed.protocols.paper.parallel import PARALLEL, ParallelSettings
from testbed.protocols.paper.rpp import RPP, RppSettings
from testbed.protocols.paper.search import SearchSettings
from testbed.protocols.paper.sequential import SEQUENTIAL

Reals = NDArray[np.float64]  # [trial], or [trial, ET]
Flags = NDArray[np.bool_]


class Batch(Protocol):
    """A bench for each trial. Like the two halves, a batched form knows only the levels and the ETs' coins."""

    @property
    def shape(self) -> tuple[int, int]:
        """The trials, and the ETs."""

    def read(self, phases: Reals) -> Reals:
        """One slot with every ET on."""

    def turning(self, phases: Reals, still: Flags, turned: Flags) -> Callable[[Reals], Reals]:
        """Gives what reads one slot in which the `turned` ETs add an offset. Those that are neither are off."""

    def toss(self) -> Reals:
        """The next `random()` of every ET's coin."""

    def compared(self, one: Reals, other: Reals, matters: Flags | bool = True) -> None:
        """Must be told of every two levels whose order decides something."""


@dataclass(frozen=True)
class Trained:
    phases: Reals
    feedback_bits: int


def search(
    batch: Batch, read: Callable[[Reals], Reals], settings: SearchSettings, matters: Flags | bool = True
) -> Iterator[Reals]:
    """As Search and Judge. Yields the best phase after each window."""
    trials = batch.shape[0]
    count = 1 << settings.bits
    low = np.full(trials, -math.pi)
    high = np.full(trials, math.pi)
    best = np.zeros(trials)
    best_level = np.zeros(trials)
    side = np.zeros(trials)  # where the best phase lies in the set: -1 at the low edge, 1 at the high one, else 0
    for window in range(settings.windows):
        remembers = settings.algorithm == "a2" and window > 0
        is_centred = (side == 0) & remembers
        spacing = (high - low) / (count + is_centred)
        first_place = (1 - side) / 2

        winner = np.zeros(trials)
        index = np.zeros(trials, int)
        top = np.full(trials, -math.inf)
        for cell in range(count):
            skips_the_centre = is_centred & (cell >= count // 2)
            probe = low + spacing * (first_place + cell + skips_the_centre)
            level = read(probe)
            if cell:
                batch.compared(level, top, matters)
            is_higher = level > top
            winner = np.where(is_higher, probe, winner)
            index = np.where(is_higher, cell, index)
            top = np.maximum(level, top)

        has_improved = np.full(trials, True)
        if remembers:
            batch.compared(top, best_level, matters)
            has_improved = top >= best_level
            top = np.maximum(top, best_level)
        is_at_far_edge = ((side == -1) & (index == count - 1)) | ((side == 1) & (index == 0))
        side_if_moved = np.where(is_at_far_edge, -side, 0.0)
        side_if_kept = np.where(is_centred, np.where(index < count // 2, 1.0, -1.0), side)
        side = np.where(has_improved, side_if_moved, side_if_kept)
        best = np.where(has_improved, winner, best)
        best_level = top
        low = np.where(side == -1, best, best - spacing / 2)
        high = np.where(side == 1, best, best + spacing / 2)
        yield best


def sequential(batch: Batch, settings: SearchSettings) -> Trained:
    phases = np.zeros(batch.shape)
    places = np.arange(batch.shape[1])
    for place in places[1:]:
        read = batch.turning(phases, still=places < place, turned=places == place)
        *_, phases[:, place] = search(batch, read, settings)
    return Trained(phases, (len(places) - 1) * _bits_in_an_interval(settings))


def parallel(batch: Batch, settings: ParallelSettings) -> Trained:
    phases = np.zeros(batch.shape)
    for _ in range(settings.intervals):
        phases = parallel_interval(batch, phases, settings)
    return Trained(phases, settings.intervals * _bits_in_an_interval(settings))


def parallel_interval(batch: Batch, phases: Reals, settings: ParallelSettings) -> Reals:
    turned = batch.toss() < settings.probability
    read = batch.turning(phases, still=~turned, turned=turned)
    *_, offset = search(batch, read, settings, matters=np.asarray(turned.any(axis=1)))
    return np.where(turned, phases + offset[:, None], phases)


def rpp(batch: Batch, settings: RppSettings) -> Trained:
    step = math.radians(settings.step_deg)
    kept = np.zeros(batch.shape)
    best = batch.read(kept)
    for _ in range(settings.slots - 1):
        phases = kept + (-step + 2 * step * batch.toss())
        level = batch.read(phases)
        batch.compared(level, best)
        has_risen = level > best
        kept = np.where(has_risen[:, None], phases, kept)
        best = np.where(has_risen, level, best * (1 - settings.forget))
    return Trained(kept, settings.slots - 1)


def none(batch: Batch, _settings: Settings) -> Trained:
    return Trained(np.zeros(batch.shape), 0)


def form_of(protocol: testbed.Protocol) -> Callable[[Batch, Any], Trained] | None:
    """One that is built on ours has a form too, for as long as its halves and their settings are ours."""
    for ours, form in ((SEQUENTIAL, sequential), (PARALLEL, parallel), (RPP, rpp), (NONE, none)):
        if replace(protocol, name=ours.name, hold=None) == ours:
            return form
    return None


def _bits_in_an_interval(settings: SearchSettings) -> int:
    extra_bits = settings.windows - 1 if settings.algorithm == "a2" else 0
    return settings.windows * settings.bits + extra_bits
