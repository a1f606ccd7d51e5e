"""What a schedule is worth under each goal, and what no schedule can beat."""

from collections.abc import Mapping, Sequence
from statistics import fmean

import numpy as np

from testbed import Receiver
from testbed.protocols.harvest import TINY, Fields, Harvest, Reals, unit

Channels = Mapping[int, Sequence[complex]]

_ROUNDS = 400
_CLOSE_ENOUGH = 1e-4
# Prices follow each ER's shortfall and the sum of its shortfalls so far. The sum alone would make them swing.
_PRICE_GAIN, _PRICE_SUM_GAIN = 0.4, 0.25


def value(goal: str, served: Sequence[Receiver], mean_w: Mapping[int, float]) -> float:
    """`mean_w` is each ER's harvested power, as a mean over time."""
    if goal == "sum":
        return sum(er.weight * mean_w[er.id] for er in served)
    return min(mean_w[er.id] / er.weight for er in served)


def taking_turns(served: Sequence[Receiver], channels: Channels) -> list[tuple[float, dict[int, float]]]:
    """For each served ER: its share of the time, and the RF watts at every ER while the ETs focus on it."""
    total = sum(er.weight for er in served)
    fields = {er: np.array(channel, np.complex128) for er, channel in channels.items()}
    turns = []
    for focus in served:
        beam = unit(fields[focus.id].conj())
        rf_w = {er: float(abs(field @ beam) ** 2) for er, field in fields.items()}
        turns.append((focus.weight / total, rf_w))
    return turns


def bound_with_nulls(goal: str, served: Receiver, protected: Sequence[Receiver], channels: Channels) -> float:
    """No beam that puts no power at all on the protected ERs has a greater value."""
    own = np.array(channels[served.id], np.complex128)
    others = np.array([channels[er.id] for er in protected], np.complex128).T
    # Adding any mix of their channels to the served one changes no such beam's field. Each mix gives a bound.
    mixed = own
    least = float(np.abs(own).sum())
    for _ in range(_ROUNDS):
        weights = (np.abs(mixed) + 1e-9 * least + TINY) ** -0.5
        mixed = own - others @ np.linalg.lstsq(others * weights[:, None], own * weights, rcond=None)[0]
        before = least
        least = min(least, float(np.abs(mixed).sum()))
        if before - least <= _CLOSE_ENOUGH**2 * least:
            break
    return value(goal, [served], {served.id: Harvest(served.curve).most(least**2)})


def bound(goal: str, served: Sequence[Receiver], *moments: Channels) -> float:
    """No schedule of beams has a greater value, over a time in which the channels are those of each moment in turn.

    Every round of the solver gives a bound, and the least is kept.
    """
    fields = {er.id: np.array([channels[er.id] for channels in moments], np.complex128) for er in served}
    focused_w = {er: np.abs(own).sum(axis=1) ** 2 for er, own in fields.items()}  # at each moment
    most_rf_w = {er: float(own.max()) for er, own in focused_w.items()}
    most_w = {er.id: fmean(map(Harvest(er.curve).most, focused_w[er.id])) for er in served}
    ceiling = value(goal, served, most_w)  # if every ER had the focus all the time
    reached = [er for er in served if most_w[er.id] > 0]
    if ceiling == 0 or len(reached) == 1:
        return ceiling
    # From here on, an ER's RF is a share of the most that it can get.
    rows = np.stack([fields[er.id] / most_rf_w[er.id] ** 0.5 for er in reached], axis=1)
    envelopes = []
    for er in reached:
        rf_w, harvested_w = Harvest(er.curve).envelope(most_rf_w[er.id])
        worth = harvested_w * er.weight if goal == "sum" else harvested_w / er.weight
        envelopes.append((rf_w / most_rf_w[er.id], worth / ceiling))
    solve = _sum_bound if goal == "sum" else _fair_bound
    return ceiling * min(solve(_Relaxation(rows), envelopes), 1.0)


class _Relaxation:
    """The semidefinite relaxation: each ET has a unit vector in place of a phase. It covers all time sharing."""

    def __init__(self, rows: Fields) -> None:
        """`rows` are by moment, ER and ET."""
        self._rows = rows
        self._adjoints = rows.conj().swapaxes(1, 2)
        self._fields = np.eye(rows.shape[1], dtype=np.complex128)

    def step(self, prices: Reals) -> tuple[float, Reals]:
        """Returns a bound on the mean of price times RF for any beams, and the RF that the relaxation now gives."""
        pulls = self._adjoints @ (prices[:, None] * self._fields)
        sizes = np.linalg.norm(pulls, axis=2)
        sizes += 1e-12 * sizes.max() + TINY
        self._fields = self._rows @ (pulls / sizes[:, :, None])
        # For any d > 0, |A x|^2 is at most sum(d) times the largest eigenvalue of A diag(1/d) A^H.
        scaled = np.sqrt(prices)[:, None] * self._rows / np.sqrt(sizes)[:, None, :]
        most = sizes.sum(axis=1) @ np.linalg.eigvalsh(scaled @ scaled.conj().swapaxes(1, 2))[:, -1]
        rf = (np.abs(self._fields) ** 2).sum(axis=(0, 2))
        return float(most) / len(sizes), rf / len(sizes) + TINY


def _fair_bound(relaxation: _Relaxation, envelopes: list[tuple[Reals, Reals]]) -> float:
    """A value is out of reach if the RF that the ERs need for it costs more than any beam earns."""
    top = min(worth[-1] for _, worth in envelopes)
    levels = np.unique(np.minimum(np.concatenate([worth for _, worth in envelopes]), top))
    needs = np.array([np.interp(levels, worth, rf) for rf, worth in envelopes])
    least = float(top)
    shortfall = np.zeros(len(envelopes))
    shortfall_sum = np.zeros(len(envelopes))
    for _ in range(_ROUNDS):
        log_prices = _PRICE_GAIN * shortfall + _PRICE_SUM_GAIN * shortfall_sum
        prices = np.exp(np.maximum(log_prices - log_prices.max(), -40))
        earned, rf = relaxation.step(prices)
        level = float(np.interp(earned, prices @ needs, levels))
        least = min(least, level)
        need = np.array([np.interp(level, levels, row) for row in needs])
        if (rf >= need * (1 - _CLOSE_ENOUGH)).all():
            break
        shortfall = np.clip(np.log(need / rf + TINY), -1, 1)
        shortfall_sum += shortfall
    return least


def _sum_bound(relaxation: _Relaxation, envelopes: list[tuple[Reals, Reals]]) -> float:
    """At any prices, the sum is at most what a beam earns, plus the most that each ER can make beyond its price."""
    slopes = [np.append(np.diff(worth) / np.diff(rf), 0.0) for rf, worth in envelopes]
    prices = np.array([worth[-1] / rf[-1] for rf, worth in envelopes])
    least = np.inf
    for rounds in range(_ROUNDS):
        earned, given = relaxation.step(prices)
        beyond = 0.0
        reached = 0.0
        wanted = np.zeros(len(prices))
        for place, (rf, worth) in enumerate(envelopes):
            beyond += (worth - prices[place] * rf).max()
            reached += np.interp(given[place], rf, worth)
            wanted[place] = slopes[place][np.searchsorted(rf, given[place] * (1 - 1e-9)) - 1]
        least = min(least, earned + beyond)
        if least <= reached * (1 + _CLOSE_ENOUGH):
            break
        prices += (wanted - prices) * 2 / (rounds + 10)
    return float(least)
