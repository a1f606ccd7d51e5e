"""A still channel for each of many trials, as a batched form of a protocol sees them."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from testbed.protocols.paper.batched import Flags, Reals
from testbed.sim.world.scene import DISTANCE_M, GAIN_AT_1_M_DB, PATH_LOSS_EXPONENT

Fields = NDArray[np.complex128]  # [trial, ET], in sqrt(W) at the ER

_TIED_WITHIN = 1e-9
_DEEP_NULL = 1e-5  # of the power that the ETs which are on could bring


def _perfect(rf_w: Reals) -> Reals:
    return rf_w


def _no_coins() -> Reals:
    raise AssertionError("this protocol was expected to toss no coin")


class BatchAir:
    """`meter` turns a slot's RF powers into levels.

    Arrays round otherwise than the daemons' code does. `is_close` marks the trials in which that could show: where two
    levels that were compared all but tie, or the fields all but cancel.
    """

    def __init__(
        self, fields: Fields, meter: Callable[[Reals], Reals] = _perfect, toss: Callable[[], Reals] = _no_coins
    ) -> None:
        self.shape: tuple[int, int] = (fields.shape[0], fields.shape[1])
        self.toss = toss
        self.is_close = np.zeros(len(fields), bool)
        self._fields = fields
        self._meter = meter
        self._amplitudes = np.abs(fields)
        self.optimum_w: Reals = self._amplitudes.sum(axis=1) ** 2

    def arrivals(self, phases: Reals) -> Fields:
        fields: Fields = self._fields * np.exp(1j * phases)
        return fields

    def power_w(self, phases: Reals) -> Reals:
        """With every ET on. It takes no slot."""
        return _power_w(self.arrivals(phases).sum(axis=1))

    def read(self, phases: Reals) -> Reals:
        return self._slot(self.power_w(phases), self.optimum_w)

    def turning(self, phases: Reals, still: Flags, turned: Flags) -> Callable[[Reals], Reals]:
        arrivals = self.arrivals(phases)
        still_field = (arrivals * still).sum(axis=1)
        turned_field = (arrivals * turned).sum(axis=1)
        most_w = (self._amplitudes * (still | turned)).sum(axis=1) ** 2
        return lambda offsets: self._slot(_power_w(still_field + turned_field * np.exp(1j * offsets)), most_w)

    def compared(self, one: Reals, other: Reals, matters: Flags | bool = True) -> None:
        """Two levels of exactly 0 are no close call: a floor has clipped both, or nothing radiates."""
        self.is_close |= matters & (np.abs(one - other) < _TIED_WITHIN * one)

    def _slot(self, rf_w: Reals, most_w: Reals) -> Reals:
        self.is_close |= rf_w < _DEEP_NULL * most_w
        return self._meter(rf_w)


def _power_w(fields: Fields) -> Reals:
    watts: Reals = fields.real**2 + fields.imag**2
    return watts


def paper_fields(rng: np.random.Generator, trials: int, ets: int) -> Fields:
    """The paper's channel, for transmitters of 1 W."""
    gains = 10 ** (GAIN_AT_1_M_DB / 10) * rng.uniform(*DISTANCE_M, (trials, ets)) ** -float(PATH_LOSS_EXPONENT)
    fields: Fields = np.sqrt(gains) * np.exp(1j * rng.uniform(-np.pi, np.pi, (trials, ets)))
    return fields
