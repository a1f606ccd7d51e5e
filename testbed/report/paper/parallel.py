"""The two figures on parallel training."""

import itertools
from typing import Any

import numpy as np

from testbed.report.drawing import DASHES, colour, new_figure
from testbed.report.paper.result import MILLIWATTS, ORIGIN, SEED, Claim, Reproduction
from testbed.sim import vectorised
from testbed.sim.simulator import simulate_trials
from testbed.training.search import SearchSettings
from testbed.trial.records import SlotRecord

_SEARCH = SearchSettings("a2", 1, 5)
_INTERVALS = 40
_COMPARED_SLOTS = 120
_RPP_STEP_DEG = 36.0


def coin_probability(share: float) -> Reproduction:
    trials = round(50_000 * share)
    rng = np.random.default_rng(SEED)
    start = vectorised.paper_fields(rng, trials, 7)
    figure, (axes,) = new_figure(ORIGIN)
    rows = []
    for index, probability in enumerate((0.1, 0.3, 0.5, 0.7, 0.9)):
        fields, line = start, []
        for interval in range(_INTERVALS + 1):
            if interval:
                fields = vectorised.parallel_interval(fields, rng.random(fields.shape) < probability, _SEARCH)
            milliwatts = float(vectorised.power(fields).mean()) * MILLIWATTS
            line.append((interval * _SEARCH.interval_slots, milliwatts, float(vectorised.efficiency(fields).mean())))
        slots, powers, _ = zip(*line, strict=True)
        axes.plot(slots, powers, color=colour(index), linestyle=DASHES[probability > 0.5], label=f"p = {probability}")
        rows += [(probability, *step) for step in line]
    axes.axhline(
        vectorised.power(np.abs(start) + 0j).mean() * MILLIWATTS, color="black", linestyle=":", label="optimal"
    )
    axes.set(xlabel="training slots", ylabel="mean harvested power (mW)", ylim=(0, None))
    axes.legend(loc="lower right")

    fastest = max((row for row in rows if row[1] == 100), key=lambda row: row[3])[0]
    final = max(row[3] for row in rows)
    claims = [
        Claim("The p that converges fastest", "0.5", str(fastest), fastest == 0.5),
        Claim(
            f"Efficiency of parallel training after {_INTERVALS} intervals", "tends to 1", f"{final:.4f}", final > 0.99
        ),
    ]
    caption = (
        f"A2, B = 1, N = 5, M = 7, mean of {trials:,} channels. The adapting ETs add a common offset to their own "
        "phases; with the one common phase of the paper's text, training does not converge."
    )
    return Reproduction(
        "The coin's probability", caption, figure, ("probability", "slots", "power_mw", "efficiency"), rows, claims
    )


def comparison(share: float) -> Reproduction:
    trials = round(1000 * share)
    cases: dict[str, dict[str, Any]] = {
        "sequential": {},
        "parallel": {"intervals": _COMPARED_SLOTS // _SEARCH.interval_slots},
        "rpp": {"slots": _COMPARED_SLOTS, "step_deg": _RPP_STEP_DEG},
    }
    figure, panels = new_figure(ORIGIN, 2, size=(9.0, 6.2), rows=2)
    rows: list[tuple[Any, ...]] = []
    claims = []
    for column, ets in enumerate((5, 10)):
        one, mean = panels[column], panels[2 + column]
        slots = np.arange(1, _COMPARED_SLOTS + 1)
        for index, (protocol, settings) in enumerate(cases.items()):
            watts, efficiencies = _traces(ets, protocol, settings, trials)
            label = "RPP" if protocol == "rpp" else protocol
            one.plot(slots, watts[0] * MILLIWATTS, color=colour(index), linewidth=1.1, label=label)
            mean.plot(slots, efficiencies.mean(axis=0), color=colour(index), linewidth=1.1, label=label)
            rows += zip(
                itertools.repeat(ets),
                itertools.repeat(protocol),
                slots,
                watts[0] * MILLIWATTS,
                efficiencies.mean(axis=0),
            )
        one.set(title=f"M = {ets}, one channel", xlabel="slot", ylabel="best power so far (mW)", ylim=(0, None))
        mean.set(title=f"M = {ets}, mean", xlabel="slot", ylabel="best efficiency so far", ylim=(0, 1.03))
        mean.legend(loc="lower right")
        claims += _race(ets, trials)
    caption = (
        f"A2, B = 1, N = 5. The paper shows one channel; below is the mean of {trials:,}. "
        f"The paper does not give RPP's step; ours is ±{_RPP_STEP_DEG:g}°."
    )
    columns = ("ets", "protocol", "slot", "one_channel_power_mw", "mean_efficiency")
    return Reproduction("Sequential, parallel and RPP", caption, figure, columns, rows, claims)


def _traces(
    ets: int, protocol: str, settings: dict[str, Any], trials: int
) -> tuple[vectorised.Reals, vectorised.Reals]:
    """The best power and efficiency so far, [trial, slot]. A protocol that ends early holds its beam."""
    hold = _COMPARED_SLOTS - (ets - 1) * _SEARCH.interval_slots if protocol == "sequential" else 0
    records: list[SlotRecord] = []
    simulate_trials(ets, trials, own=settings, record=records.append, protocol=protocol, seed=SEED, hold_slots=hold)
    values = np.array([(record.power_w, record.efficiency) for record in records if record.stage != "check"])
    best = np.maximum.accumulate(values.reshape(trials, -1, 2), axis=1)
    return best[..., 0], best[..., 1]


def _race(ets: int, trials: int) -> list[Claim]:
    """Each protocol's result when it is given the slots that sequential training takes."""

    def run(protocol: str, **settings: Any) -> tuple[float, int]:
        results = simulate_trials(ets, trials, own=settings, protocol=protocol, seed=SEED)
        return sum(result.efficiency or 0.0 for result in results) / trials, results[0].slots

    sequential, slots = run("sequential")
    parallel, _ = run("parallel", intervals=ets - 1)
    rpp, _ = run("rpp", slots=slots, step_deg=_RPP_STEP_DEG)
    printed = {5: 40, 10: 90}[ets]
    races = (
        ("sequential", sequential, "parallel", parallel),
        ("sequential", sequential, "RPP", rpp),
        ("parallel", parallel, "RPP", rpp),
    )
    return [Claim(f"Slots of sequential training, M = {ets}", str(printed), str(slots), slots == printed)] + [
        Claim(
            f"Efficiency of {first} and {second} after {slots} slots, M = {ets}",
            f"{first} leads",
            f"{a:.3f}, {b:.3f}",
            a > b,
        )
        for first, a, second, b in races
    ]
