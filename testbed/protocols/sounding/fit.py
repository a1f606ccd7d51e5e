"""Recovers an ER's channel, up to one common phase, from the powers that known probes gave."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from testbed.protocols.harvest import TINY, Fields, Reals, unit
from testbed.protocols.rectenna import Curve
from testbed.protocols.sounding.noise import TAILS, NoiseModel, Ruler, ScaledReadings, likeliest_noise, surprise
from testbed.protocols.sounding.readings import ProbeReading
from testbed.protocols.sounding.settings import GOOD_ERROR, first_slots

_STARTS = 12
_REFLECTIONS = 150
_RELAXATION = 0.9
_PROJECTIONS = 20
_REFINED_STARTS = 3
_MOST_BURSTS = 0.04  # of the readings
_NOISE_ROUNDS = 4
_STEPS_IN_ROUND = 8
_SETTLED = 0.05  # a gain in the logarithm of the likelihood that is not worth another step
_CLEAR_OF_FLOOR = 3  # deviations
_FAINT_BELOW = 0.5  # the share of the readings that are clear of the floor


@dataclass(frozen=True)
class ChannelFit:
    channel: list[complex]  # in sqrt(W)
    error: float  # the expected power of the channel's error, as a share of the channel's own
    is_faint: bool  # most probes were lost in the meter's floor


@dataclass(frozen=True)
class _Candidate:
    channel: Fields
    error: float
    noise: NoiseModel
    cost: float


class Fitter:
    """For all ERs, which heard the same probes. `phases` has a list for each ET."""

    def __init__(self, phases: Sequence[Sequence[float]]) -> None:
        self._probes: Fields = np.exp(1j * np.array(phases).T)

    def fit(
        self, samples: Sequence[ProbeReading], curve: Curve | None, earlier: ChannelFit | None = None
    ) -> ChannelFit:
        """`curve` is for a meter that reads DC. An `earlier` fit, to fewer probes, is the first start to be tried."""
        if all(sample.dark for sample in samples):
            return ChannelFit([0j] * self._probes.shape[1], np.inf, is_faint=True)
        readings = ScaledReadings(samples, curve)
        scale = readings.usual_rf_w**0.5
        candidates = []
        if earlier and any(earlier.channel):
            candidates.append(self._refine(readings, np.array(earlier.channel) / scale))
        if not candidates or candidates[0].error > GOOD_ERROR:
            for start in self._starts(readings)[:_REFINED_STARTS]:
                candidates.append(self._refine(readings, start))
                if candidates[-1].error <= GOOD_ERROR:
                    break
        best = min(candidates, key=lambda candidate: candidate.cost)
        clear = ~readings.dark & (readings.levels > _CLEAR_OF_FLOOR * best.noise.floor)
        is_faint = bool(clear.mean() < _FAINT_BELOW)
        # Near a rectenna's threshold, some channel explains a few peaks of the floor's noise as well as a true one.
        is_guess = is_faint and clear.sum() < first_slots(len(best.channel), ers=1)
        return ChannelFit((best.channel * scale).tolist(), np.inf if is_guess else best.error, is_faint)

    @cached_property
    def _factors(self) -> tuple[Fields, Fields]:
        """An orthonormal basis of the fields that the probes can give, and the way from it to a channel."""
        basis, triangle = np.linalg.qr(self._probes)
        return basis, np.linalg.pinv(triangle)

    def _starts(self, readings: ScaledReadings) -> Fields:
        """Rough channels by relaxed Douglas-Rachford steps, the best first."""
        basis, to_channel = self._factors
        adjoint = basis.conj().T.copy()
        least, most = _limits(readings)

        def allowed(fields: Fields) -> Fields:
            sizes = np.abs(fields) + TINY
            return np.asarray(fields * (np.minimum(np.maximum(sizes, least), most) / sizes))

        # The spectral start: the channel lies along the loud probes, and across the faint ones.
        powers = ((least[:, 0] + np.minimum(most[:, 0], readings.amplitudes)) / 2) ** 2
        powers /= powers.mean()
        spectral = np.linalg.eigh(adjoint * ((powers - 1) / (powers + 0.5)) @ basis)[1][:, -1:]
        draws = np.random.default_rng(len(powers)).normal(size=(2, len(spectral), _STARTS))
        scatter = (draws[0] + 1j * draws[1]) / np.sqrt(len(spectral)) * np.linspace(0, 1, _STARTS)
        fields = unit(basis @ (spectral + scatter)) * np.sqrt(powers)[:, None] * readings.amplitudes.mean()
        for _ in range(_REFLECTIONS):
            near = allowed(fields)
            reflected = fields - near + basis @ (adjoint @ (2 * near - fields))
            fields = _RELAXATION * reflected + (1 - _RELAXATION) * near
        for _ in range(_PROJECTIONS):
            fields = basis @ (adjoint @ allowed(fields))
        gaps = np.sort(np.abs(allowed(fields) - fields), axis=0)
        misfits = gaps[: len(gaps) - _bursts(readings)].sum(axis=0)
        return np.asarray((to_channel @ adjoint @ fields).T[np.argsort(misfits, kind="stable")])

    def _refine(self, readings: ScaledReadings, channel: Fields) -> _Candidate:
        """Fits the channel and the noise in turn."""
        noise = NoiseModel(relative=0.05, floor=_floor_guess(readings) / 2, field=0.05)
        for _ in range(_NOISE_ROUNDS):
            ruler = Ruler(readings, noise)
            channel = self._descend(ruler, channel)
            error, leverages = self._uncertainty(ruler, channel)
            assumed = noise
            noise, cost = likeliest_noise(readings, np.abs(self._probes @ channel), leverages)
            if noise == assumed:
                break
        else:
            error, _ = self._uncertainty(Ruler(readings, noise), channel)
        return _Candidate(channel, error, noise, cost)

    def _descend(self, ruler: Ruler, channel: Fields) -> Fields:
        """Gauss-Newton steps. scipy's least_squares takes ten times as long at 256 ETs."""
        cost = self._cost(ruler, channel)
        for _ in range(_STEPS_IN_ROUND):
            jacobian, misfits, normal = self._linearise(ruler, channel)
            gradient = jacobian.T @ misfits + self._prior * channel.view(np.float64)
            step = -cho_solve(cho_factor(normal, check_finite=False), gradient).view(np.complex128)
            for stride in (1.0, 0.5, 0.2, 0.05):
                gain = cost - self._cost(ruler, channel + stride * step)
                if gain > 0:
                    channel = channel + stride * step
                    cost -= gain
                    break
            if gain < _SETTLED:
                break
        return channel

    @property
    def _prior(self) -> float:
        """A weak pull towards zero, which settles what the readings leave open."""
        return len(self._probes.T) / 2

    def _cost(self, ruler: Ruler, channel: Fields) -> float:
        misfits, _ = ruler.misfits(np.abs(self._probes @ channel))
        return float(surprise(misfits).sum() + self._prior / 2 * np.linalg.norm(channel) ** 2)

    def _linearise(self, ruler: Ruler, channel: Fields) -> tuple[Reals, Reals, Reals]:
        """The weighted Jacobian and misfits, and the normal matrix. Real and imaginary parts alternate."""
        fields = self._probes @ channel
        misfits, densities = ruler.misfits(np.abs(fields))
        weights = np.sqrt((TAILS + 1) / (TAILS + misfits**2))
        jacobian = np.multiply(self._probes.conj(), (unit(fields) * densities * weights)[:, None], order="C")
        real = jacobian.view(np.float64)
        normal = real.T @ real
        # No reading depends on the common phase, so it is held where it is.
        turn = (1j * channel).view(np.float64)
        normal += np.outer(turn, turn) * (normal.trace() + 1e6) / (turn @ turn + TINY)
        normal[np.diag_indices_from(normal)] += self._prior
        return real, misfits * weights, normal

    def _uncertainty(self, ruler: Ruler, channel: Fields) -> tuple[float, Reals]:
        """The channel's error, and each reading's leverage."""
        jacobian, _, normal = self._linearise(ruler, channel)
        root = solve_triangular(np.linalg.cholesky(normal), np.eye(len(normal)), lower=True, check_finite=False)
        leverages = ((jacobian @ root.T) ** 2).sum(axis=1)
        error = (root**2).sum() / (np.linalg.norm(channel) ** 2 + TINY)
        # With few readings to spare, even a wrong channel can explain them, and the noise looks less than it is.
        return float(error / (1 - leverages.mean())), np.minimum(leverages, 0.99)


def _bursts(readings: ScaledReadings) -> int:
    return int(np.ceil(_MOST_BURSTS * (~readings.dark).sum())) if (~readings.dark).sum() > 1 else 0


def _floor_guess(readings: ScaledReadings) -> float:
    """Noise that darkens some readings lifts about as many others. Returns the level of those."""
    lifted = np.sort(readings.levels[~readings.dark])[: readings.dark.sum()]
    return float(np.quantile(lifted, 0.9)) if len(lifted) else 0.0


def _limits(readings: ScaledReadings) -> tuple[Reals, Reals]:
    """The least and the most amplitude of each probe, for each start."""
    faint = readings.dark | (readings.levels < _floor_guess(readings))
    least = np.where(faint, 0.0, readings.amplitudes)
    most = np.where(faint, readings.amplitudes[faint].max(initial=0.0), readings.amplitudes)
    most[readings.saturated] = np.inf
    least = np.tile(least[:, None], _STARTS)
    # Every other start allows that the loudest readings were bursts.
    loudest = np.argsort(-readings.levels, kind="stable")[: _bursts(readings)]
    least[loudest, 1::2] = 0.0
    return least, most[:, None]
