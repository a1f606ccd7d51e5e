"""The three figures on sequential training."""

import itertools
from statistics import fmean

import numpy as np

from testbed.paper.result import MILLIWATTS, SEED, PaperClaim, Reproduction, mark
from testbed.protocols.paper import batched
from testbed.protocols.paper.bounds import efficiency_bound, required_slots
from testbed.protocols.paper.search import Algorithm, SearchSettings
from testbed.report.charts.chart import Axis, Chart
from testbed.sim.batch.air import BatchAir, Fields, paper_fields
from testbed.sim.simulator import simulate_trials

_ALGORITHMS: tuple[Algorithm, ...] = ("a1", "a2")
_MOST_ETS = 20
_TRADE_OFF_SLOTS = 300
_READ_OFF_A_PLOT = 0.05  # how far a number that the paper reads from its figure may be from ours


def efficiency_and_bounds(share: float) -> Reproduction:
    trials = round(5000 * share)
    rows = []
    marks = []
    for ets in (5, 10):
        fields = paper_fields(np.random.default_rng(SEED), trials, ets)
        air = BatchAir(fields)
        channels = (np.abs(fields) ** 2).tolist()
        for algorithm, windows in itertools.product(_ALGORITHMS, range(1, 9)):
            slots = 2 * windows
            trained = batched.sequential(air, SearchSettings(algorithm, 1, windows))
            mean = float((air.power_w(trained.phases) / air.optimum_w).mean())
            bound = fmean(efficiency_bound(algorithm, 1, slots, gains) for gains in channels)
            rows.append((ets, algorithm, slots, mean, bound))
            marks.append(mark("means", ets=ets, algorithm=algorithm, slots=slots, efficiency=mean))
            marks.append(mark("bound", ets=ets, algorithm=algorithm, slots=slots, efficiency=bound))

    least = min(row[4] for row in rows if row[2] == 16)
    margin = min(row[3] - row[4] for row in rows)
    by_case = {row[:3]: row[3] for row in rows}
    lead = min(by_case[ets, "a2", slots] - by_case[ets, "a1", slots] for ets, _, slots in by_case if slots > 2)
    claims = [
        PaperClaim("Least efficiency or bound at 16 slots", "above 0.95", f"{least:.4f}", least > 0.95),
        PaperClaim("Least margin of efficiency over its bound", "at least 0", f"{margin:.2g}", margin >= 0),
        PaperClaim("Least lead of A2 over A1, from 4 slots", "above 0", f"{lead:.2g}", lead > 0),
    ]
    for target, printed in ((0.99, 9.6188), (0.999, 12.9462)):
        needed = required_slots("a1", 1, target, [1.0] * 5)
        claims.append(
            PaperClaim(
                f"Slots that A1 needs for {target}, M = 5", str(printed), f"{needed:.4f}", abs(needed - printed) < 2e-4
            )
        )
    columns = ("ets", "algorithm", "slots", "efficiency", "bound")
    x = Axis("slots", "slots in each interval")
    y = Axis("efficiency", "efficiency", limits=(0, 1.03))
    caption = f"B = 1, mean of {trials:,} channels."
    chart = Chart("bounds", marks, x, y, lines=("algorithm",), panels=("ets",), caption=caption, bound="lower bound")
    return Reproduction("Efficiency and its bounds", chart, columns, rows, claims)


def power_against_ets(_share: float) -> Reproduction:
    everyone = tuple(range(1, _MOST_ETS + 1))
    cases: dict[str, tuple[str, dict[str, int]]] = {"optimal": ("optimal", {})}
    cases |= {f"A2, {2 * windows} slots an ET": ("sequential", {"windows": windows}) for windows in (3, 2, 1)}
    cases["no adaptation"] = ("none", {})
    powers = {}
    for label, (protocol, settings) in cases.items():
        results = (simulate_trials(ets, own=settings, protocol=protocol, seed=SEED)[0] for ets in everyone)
        powers[label] = [(result.number("power_w") or 0.0) * MILLIWATTS for result in results]

    def falls(series: list[float]) -> int:
        return sum(later < earlier for earlier, later in itertools.pairwise(series))

    _, *trained, untrained = powers.values()
    trained_falls, finals = sum(map(falls, trained)), [series[-1] for series in reversed(trained)]
    claims = [
        PaperClaim("Added ETs that lower the power, trained", "none", str(trained_falls), trained_falls == 0),
        PaperClaim("Added ETs that lower the power, untrained", "some", str(falls(untrained)), falls(untrained) > 0),
        PaperClaim(
            "Power in mW at M = 20 with 2, 4, 6 slots",
            "rising",
            ", ".join(f"{mw:.2f}" for mw in finals),
            finals == sorted(finals),
        ),
    ]
    rows = [(label, ets, mw) for label, series in powers.items() for ets, mw in zip(everyone, series, strict=True)]
    marks = [mark("means", case=label, protocol=cases[label][0], ets=ets, power_mw=mw) for label, ets, mw in rows]
    x = Axis("ets", "number of ETs, M")
    y = Axis("power_mw", "harvested power (mW)")
    chart = Chart("power", marks, x, y, lines=("case",), caption="One channel, as in the paper.")
    return Reproduction("Power against M", chart, ("case", "ets", "power_mw"), rows, claims)


def _mean_powers_w(fields: Fields) -> tuple[float, batched.Reals]:
    """Of the trained beam, and in each slot of its training."""
    slots_w = []

    def meter(rf_w: batched.Reals) -> batched.Reals:
        slots_w.append(rf_w.mean())
        return rf_w

    air = BatchAir(fields, meter)
    trained = batched.sequential(air, SearchSettings("a2", 1, 5))
    return float(air.power_w(trained.phases).mean()), np.array(slots_w)


def trade_off(share: float) -> Reproduction:
    trials = round(50_000 * share)
    fields = paper_fields(np.random.default_rng(SEED), trials, 5)
    fields = np.take_along_axis(fields, np.argsort(-np.abs(fields), axis=1), axis=1)
    total = np.arange(1, _TRADE_OFF_SLOTS + 1)
    trainings = {ets: _mean_powers_w(fields[:, :ets]) for ets in (5, 4, 3)}
    air = BatchAir(fields)
    untrained = np.full(len(total), air.power_w(np.zeros(air.shape)).mean())
    optimal = np.full(len(total), air.optimum_w.mean())
    rows: list[tuple[str, str, int, float]] = []
    claims = []
    for counted, title in enumerate(("training harvests nothing", "training harvests what arrives")):
        curves = {}
        for ets, (trained_w, slots) in trainings.items():
            per_slot = np.concatenate([slots * counted, np.full(len(total) - len(slots), trained_w)])
            curves["all 5 ETs" if ets == 5 else f"strongest {ets}"] = np.cumsum(per_slot) / total
        curves |= {"no adaptation": untrained, "optimal": optimal}
        for label, watts in curves.items():
            rows += [(title, label, int(slot), float(w) * MILLIWATTS) for slot, w in zip(total, watts, strict=True)]
        fewer = np.maximum(curves["strongest 4"], curves["strongest 3"])
        for rival, watts, read in (("no adaptation", untrained, 60), ("the best 4 or 3", fewer, 120)):
            start = int(total[curves["all 5 ETs"] <= watts].max(initial=0)) + 1
            text = f"Slots from which 5 ETs beat {rival}, if {title}"
            claims.append(PaperClaim(text, str(read), str(start), abs(start - read) <= _READ_OFF_A_PLOT * read))
    caption = (
        f"A2, B = 1, N = 5, mean of {trials:,} channels. The paper does not say what training harvests, "
        f"so both readings are shown. A value within {_READ_OFF_A_PLOT:.0%} of the paper's counts as agreeing."
    )
    protocols = {"no adaptation": "none", "optimal": "optimal"}
    marks = [
        mark("curve", experiment=title, case=label, protocol=protocols.get(label), slots=slots, power_mw=mw)
        for title, label, slots, mw in rows
    ]
    x = Axis("slots", "slots of training and transfer")
    y = Axis("power_mw", "mean harvested power (mW)")
    chart = Chart("trade_off", marks, x, y, lines=("case",), panels=("experiment",), caption=caption)
    return Reproduction("The training trade-off", chart, ("accounting", "case", "slots", "power_mw"), rows, claims)
