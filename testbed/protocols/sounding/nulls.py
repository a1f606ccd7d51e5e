"""The arithmetic of nulls: a beam that serves one ER and spares others, and small changes to it."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares, minimize

from testbed.protocols.harvest import TINY, Codes, Fields, Reals, from_codes, to_codes

_STARTS = 4
_PENALTIES = (1.0, 30.0, 1000.0)
_NEWTON_STEPS = 8
_MOST_MOVES = 12
_MOST_MOVING_ETS = 48
_USEFUL_DEPTH = 0.01  # of the incoherent sum at a protected ER
_USEFUL_POWER = 0.1  # of the incoherent sum at the served ER
_OFFSETS = np.exp(2j * np.pi * np.arange(3) / 3)
_MOST_MISFIT = 0.2  # of the field that remains


class Nuller:
    """Beams are lists of codes. A field at a protected ER is relative to the incoherent sum there."""

    def __init__(self, served: Sequence[complex], protected: Sequence[Sequence[complex]], phase_bits: int) -> None:
        self._served = np.array(served, np.complex128) / (np.linalg.norm(served) + TINY)
        self._scales = np.linalg.norm(protected, axis=1) + TINY
        self._rows = np.array(protected, np.complex128) / self._scales[:, None]
        self._phase_bits = phase_bits

    def first_beam(self) -> list[int]:
        """Turns from the focus towards the nulls, under an ever heavier penalty on what leaks."""
        random = np.random.default_rng(0)
        results = []
        for scatter in np.linspace(0.05, 1.5, _STARTS):
            phases = scatter * random.normal(size=len(self._served)) - np.angle(self._served)
            for penalty in _PENALTIES:
                result = minimize(self._loss, phases, args=(penalty,), jac=True, method="L-BFGS-B")
                phases = result.x
            results.append(result)
        best = min(results, key=lambda result: result.fun)
        return self._steer(np.exp(1j * best.x), np.zeros(len(self._rows), np.complex128))

    def lacks_null(self, beam: list[int]) -> list[bool]:
        """For each protected ER. A null that also darkens the served ER is of no use."""
        starved = self._served.any() and abs(self._served @ self._phasors(beam)) ** 2 < _USEFUL_POWER
        return [bool(starved or abs(field) ** 2 > _USEFUL_DEPTH) for field in self._fields(beam)]

    def leak(self, rf_w: Sequence[float]) -> float:
        """One figure for the readings of all protected ERs, by which beams are compared."""
        return float((self._amplitudes(rf_w) ** 2).sum())

    def offsets(self, beam: list[int], rf_w: Sequence[float]) -> list[list[int]]:
        """Three beams whose fields differ from this one's by about as much as remains of it."""
        fields = self._fields(beam)
        sizes = self._amplitudes(rf_w)
        return [self._steer(self._phasors(beam), fields + sizes * offset) for offset in _OFFSETS]

    def cancel(self, beams: list[list[int]], rf_w: Sequence[Sequence[float]]) -> list[int] | None:
        """From the readings of a beam and its offsets, a beam without the field that remains. None if none is seen."""
        fields = np.array([self._fields(beam) for beam in beams]).T
        amplitudes = np.array([self._amplitudes(row) for row in rf_w]).T
        remains = np.array([_remainder(row - row[0], read) for row, read in zip(fields, amplitudes, strict=True)])
        if not remains.any():
            return None
        return self._steer(self._phasors(beams[0]), fields[:, 0] - remains)

    def _loss(self, phases: Reals, penalty: float) -> tuple[float, Reals]:
        rows = np.vstack([self._served, self._rows])
        weights = np.append(-1.0, np.full(len(self._rows), penalty))
        beam = np.exp(1j * phases)
        fields = rows @ beam
        gradient = -2 * ((weights * fields.conj()) @ rows * beam).imag
        return float(weights @ np.abs(fields) ** 2), gradient

    def _steer(self, beam: Fields, wanted: Fields) -> list[int]:
        """The beam near this one that gives the wanted fields. The least change keeps the channel's errors out."""
        for _ in range(_NEWTON_STEPS):
            miss = wanted - self._rows @ beam
            slopes = 1j * self._rows * beam
            turns = np.linalg.lstsq(np.vstack([slopes.real, slopes.imag]), np.append(miss.real, miss.imag), 1e-6)[0]
            tries = [beam * np.exp(1j * stride * turns) for stride in (0.0, 1.0, 0.3, 0.1)]
            beam = min(tries, key=lambda tried: float(np.linalg.norm(wanted - self._rows @ tried)))
        return self._mend_rounding(to_codes(beam, self._phase_bits), wanted)

    def _mend_rounding(self, codes: Codes, wanted: Fields) -> list[int]:
        """Moves one or two ETs by one step at a time, while that helps."""
        by_strength = np.argsort(np.linalg.norm(self._rows, axis=0), kind="stable")
        moving = by_strength[:: -(-len(codes) // _MOST_MOVING_ETS)]
        ets = np.concatenate([[0], moving, moving])
        steps = np.concatenate([[0], np.ones_like(moving), -np.ones_like(moving)])  # the first move is none
        same_et = (ets[:, None] == ets) & (np.outer(steps, steps) != 0)
        for _ in range(_MOST_MOVES):
            beam = from_codes(codes, self._phase_bits)
            changes = self._rows[:, ets] * beam[ets] * (from_codes(steps, self._phase_bits) - 1)
            miss = self._rows @ beam - wanted
            misses = (np.abs(miss[:, None, None] + changes[:, :, None] + changes[:, None, :]) ** 2).sum(axis=0)
            misses[same_et] = np.inf
            pair = np.unravel_index(misses.argmin(), misses.shape)
            if misses[pair] >= misses[0, 0]:
                break
            for move in pair:
                codes[ets[move]] += steps[move]
        return [int(code) % (1 << self._phase_bits) for code in codes]

    def _phasors(self, beam: list[int]) -> Fields:
        return from_codes(np.array(beam), self._phase_bits)

    def _fields(self, beam: list[int]) -> Fields:
        return np.asarray(self._rows @ self._phasors(beam))

    def _amplitudes(self, rf_w: Sequence[float]) -> Reals:
        """Nothing is known of an ER whose fitted channel is zero, so its readings do not count."""
        return np.asarray(np.sqrt(rf_w) / self._scales * self._rows.any(axis=1))


def _remainder(offsets: Fields, amplitudes: Reals) -> complex:
    """The field that gives these amplitudes with these offsets. 0 if none does: the meter then shows only noise."""
    size = amplitudes[0]
    if size == 0:
        return 0j
    offsets = offsets / size
    amplitudes = amplitudes / size
    # |field + offset|^2 - |field|^2 is linear in the field.
    rises = amplitudes**2 - 1 - np.abs(offsets) ** 2
    start, _, rank, _ = np.linalg.lstsq(2 * np.column_stack([offsets.real, offsets.imag]), rises, 1e-3)
    result = least_squares(lambda field: np.abs(complex(*field) + offsets) - amplitudes, start)
    if rank < 2 or np.sqrt(np.mean(result.fun**2)) > _MOST_MISFIT:
        return 0j
    return complex(*result.x * size)
