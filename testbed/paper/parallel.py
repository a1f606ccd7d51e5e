"""The two figures on parallel training."""

from typing import Any

import numpy as np

from testbed.paper.result import MILLIWATTS, SEED, PaperClaim, Reproduction, mark
from testbed.protocols.paper.batched import Reals, parallel_interval
from testbed.protocols.paper.parallel import ParallelSettings
from testbed.protocols.paper.search import SearchSettings
from testbed.protocols.receivers import HUB
from testbed.report.charts.chart import Axis, Chart
from testbed.results.quantities import SlotRecord
from testbed.sim.batch.air import BatchAir, paper_fields
from testbed.sim.simulator import simulate_trials

_SEARCH = SearchSettings("a2", 1, 5)
_INTERVALS = 40
_COMPARED_SLOTS = 120
_RPP_STEP_DEG = 36.0


def coin_probability(share: float) -> Reproduction:
    trials = round(50_000 * share)
    rng = np.random.default_rng(SEED)
    air = BatchAir(paper_fields(rng, trials, 7), toss=lambda: rng.random((trials, 7)))
    rows = []
    for probability in (0.1, 0.3, 0.5, 0.7, 0.9):
        phases = np.zeros(air.shape)
        for interval in range(_INTERVALS + 1):
            if interval:
                phases = parallel_interval(air, phases, ParallelSettings(probability=probability))
            power_w = air.power_w(phases)
            milliwatts = float(power_w.mean()) * MILLIWATTS
            efficiency = float((power_w / air.optimum_w).mean())
            rows.append((probability, interval * _SEARCH.interval_slots, milliwatts, efficiency))
    marks = [mark("curve", probability=probability, slots=slots, power_mw=mw) for probability, slots, mw, _ in rows]
    optimal_mw = float(air.optimum_w.mean()) * MILLIWATTS
    marks += [end | {"kind": "bound", "power_mw": optimal_mw} for end in (marks[0], marks[_INTERVALS])]

    fastest = max((row for row in rows if row[1] == 100), key=lambda row: row[3])[0]
    final = max(row[3] for row in rows)
    claims = [
        PaperClaim("The p that converges fastest", "0.5", str(fastest), fastest == 0.5),
        PaperClaim(
            f"Efficiency of parallel training after {_INTERVALS} intervals", "tends to 1", f"{final:.4f}", final > 0.99
        ),
    ]
    caption = (
        f"A2, B = 1, N = 5, M = 7, mean of {trials:,} channels. The adapting ETs add a common offset to their own "
        "phases; with the one common phase of the paper's text, training does not converge."
    )
    x = Axis("slots", "training slots")
    y = Axis("power_mw", "mean harvested power (mW)")
    chart = Chart("coin", marks, x, y, lines=("probability",), caption=caption, bound="optimal")
    return Reproduction(
        "The coin's probability", chart, ("probability", "slots", "power_mw", "efficiency"), rows, claims
    )


def comparison(share: float) -> Reproduction:
    trials = round(1000 * share)
    cases: dict[str, dict[str, Any]] = {
        "sequential": {},
        "parallel": {"intervals": _COMPARED_SLOTS // _SEARCH.interval_slots},
        "rpp": {"slots": _COMPARED_SLOTS, "step_deg": _RPP_STEP_DEG},
    }
    rows = []
    marks = []
    claims = []
    for ets in (5, 10):
        for protocol, settings in cases.items():
            watts, efficiencies = _traces(ets, protocol, settings, trials)
            for index, mean in enumerate(efficiencies.mean(axis=0)):
                rows.append((ets, protocol, index + 1, watts[0, index] * MILLIWATTS, mean))
                curve = mark("curve", ets=ets, protocol=protocol, slot=index + 1)
                marks.append(curve | {"case": "one channel", "efficiency": efficiencies[0, index]})
                marks.append(curve | {"case": "mean", "efficiency": mean})
        claims += _race(ets, trials)
    caption = (
        f"A2, B = 1, N = 5. The paper shows one channel; beside it is the mean of {trials:,}. "
        f"The paper does not give RPP's step; ours is ±{_RPP_STEP_DEG:g}°."
    )
    columns = ("ets", "protocol", "slot", "one_channel_power_mw", "mean_efficiency")
    y = Axis("efficiency", "best efficiency so far", limits=(0, 1.03))
    chart = Chart("race", marks, Axis("slot", "slot"), y, lines=("protocol",), panels=("ets", "case"), caption=caption)
    return Reproduction("Sequential, parallel and RPP", chart, columns, rows, claims)


def _traces(ets: int, protocol: str, settings: dict[str, Any], trials: int) -> tuple[Reals, Reals]:
    """The best power and efficiency so far, [trial, slot]. A protocol that ends early holds its beam."""
    hold = _COMPARED_SLOTS - (ets - 1) * _SEARCH.interval_slots if protocol == "sequential" else 0
    records: list[SlotRecord] = []
    simulate_trials(
        ets, trials, own=settings, record=records.append, batched=True, protocol=protocol, seed=SEED, hold_slots=hold
    )
    values = np.array([(record.ers[HUB].power_w, record.efficiency) for record in records if record.stage != "check"])
    best = np.maximum.accumulate(values.reshape(trials, -1, 2), axis=1)
    return best[..., 0], best[..., 1]


def _race(ets: int, trials: int) -> list[PaperClaim]:
    """Each protocol's result when it is given the slots that sequential training takes."""

    def run(protocol: str, **settings: Any) -> tuple[float, int]:
        results = simulate_trials(ets, trials, own=settings, batched=True, protocol=protocol, seed=SEED)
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
    return [PaperClaim(f"Slots of sequential training, M = {ets}", str(printed), str(slots), slots == printed)] + [
        PaperClaim(
            f"Efficiency of {first} and {second} after {slots} slots, M = {ets}",
            f"{first} leads",
            f"{a:.3f}, {b:.3f}",
            a > b,
        )
        for first, a, second, b in races
    ]
