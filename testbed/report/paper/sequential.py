"""The three figures on sequential training."""

import itertools
from statistics import fmean

import numpy as np

from testbed.report.drawing import MARKERS, colour, new_figure
from testbed.report.paper.result import MILLIWATTS, ORIGIN, SEED, Claim, Reproduction
from testbed.sim import vectorised
from testbed.sim.simulator import simulate_trials
from testbed.training.bounds import efficiency_bound, required_slots
from testbed.training.search import Algorithm, SearchSettings

_ALGORITHMS: tuple[Algorithm, ...] = ("a1", "a2")
_MOST_ETS = 20
_TRADE_OFF_SLOTS = 300
_READ_OFF_A_PLOT = 0.05  # how far a number that the paper reads from its figure may be from ours


def efficiency_and_bounds(share: float) -> Reproduction:
    trials = round(5000 * share)
    figure, panels = new_figure(ORIGIN, 2, size=(9.0, 3.7))
    rows = []
    for axes, ets in zip(panels, (5, 10), strict=True):
        fields = vectorised.paper_fields(np.random.default_rng(SEED), trials, ets)
        channels = (np.abs(fields) ** 2).tolist()
        for index, algorithm in enumerate(_ALGORITHMS):
            line = []
            for windows in range(1, 9):
                trained, _ = vectorised.sequential(fields, SearchSettings(algorithm, 1, windows))
                bound = fmean(efficiency_bound(algorithm, 1, 2 * windows, gains) for gains in channels)
                line.append((2 * windows, float(vectorised.efficiency(trained).mean()), bound))
            slots, means, bounds = zip(*line, strict=True)
            axes.plot(slots, means, color=colour(index), marker=MARKERS[index], label=algorithm.upper())
            axes.plot(slots, bounds, color=colour(index), linestyle=":", label=f"{algorithm.upper()}, lower bound")
            rows += [(ets, algorithm, *step) for step in line]
        axes.set(title=f"M = {ets}", xlabel="slots in each interval", ylabel="efficiency", ylim=(0, 1.03))
        axes.legend(loc="lower right")

    least = min(row[4] for row in rows if row[2] == 16)
    margin = min(row[3] - row[4] for row in rows)
    by_case = {row[:3]: row[3] for row in rows}
    lead = min(by_case[ets, "a2", slots] - by_case[ets, "a1", slots] for ets, _, slots in by_case if slots > 2)
    claims = [
        Claim("Least efficiency or bound at 16 slots", "above 0.95", f"{least:.4f}", least > 0.95),
        Claim("Least margin of efficiency over its bound", "at least 0", f"{margin:.2g}", margin >= 0),
        Claim("Least lead of A2 over A1, from 4 slots", "above 0", f"{lead:.2g}", lead > 0),
    ]
    for target, printed in ((0.99, 9.6188), (0.999, 12.9462)):
        needed = required_slots("a1", 1, target, [1.0] * 5)
        claims.append(
            Claim(
                f"Slots that A1 needs for {target}, M = 5", str(printed), f"{needed:.4f}", abs(needed - printed) < 2e-4
            )
        )
    columns = ("ets", "algorithm", "slots", "efficiency", "bound")
    return Reproduction(
        "Efficiency and its bounds", f"B = 1, mean of {trials:,} channels.", figure, columns, rows, claims
    )


def power_against_ets(_share: float) -> Reproduction:
    everyone = tuple(range(1, _MOST_ETS + 1))
    cases: dict[str, tuple[str, dict[str, int]]] = {"optimal": ("optimal", {})}
    cases |= {f"A2, {2 * windows} slots an ET": ("sequential", {"windows": windows}) for windows in (3, 2, 1)}
    cases["no adaptation"] = ("none", {})
    figure, (axes,) = new_figure(ORIGIN)
    powers = {}
    for index, (label, (protocol, settings)) in enumerate(cases.items()):
        results = (simulate_trials(ets, own=settings, protocol=protocol, seed=SEED)[0] for ets in everyone)
        powers[label] = [(result.power_w or 0.0) * MILLIWATTS for result in results]
        axes.plot(everyone, powers[label], color=colour(index), marker=MARKERS[index], label=label)
    axes.set(xlabel="number of ETs, M", ylabel="harvested power (mW)", xticks=range(2, _MOST_ETS + 1, 2))
    axes.legend()

    def falls(series: list[float]) -> int:
        return sum(later < earlier for earlier, later in itertools.pairwise(series))

    _, *trained, untrained = powers.values()
    trained_falls, finals = sum(map(falls, trained)), [series[-1] for series in reversed(trained)]
    claims = [
        Claim("Added ETs that lower the power, trained", "none", str(trained_falls), trained_falls == 0),
        Claim("Added ETs that lower the power, untrained", "some", str(falls(untrained)), falls(untrained) > 0),
        Claim(
            "Power in mW at M = 20 with 2, 4, 6 slots",
            "rising",
            ", ".join(f"{mw:.2f}" for mw in finals),
            finals == sorted(finals),
        ),
    ]
    rows = [(label, ets, mw) for label, series in powers.items() for ets, mw in zip(everyone, series, strict=True)]
    return Reproduction(
        "Power against M", "One channel, as in the paper.", figure, ("case", "ets", "power_mw"), rows, claims
    )


def trade_off(share: float) -> Reproduction:
    trials = round(50_000 * share)
    fields = vectorised.paper_fields(np.random.default_rng(SEED), trials, 5)
    fields = np.take_along_axis(fields, np.argsort(-np.abs(fields), axis=1), axis=1)
    total = np.arange(1, _TRADE_OFF_SLOTS + 1)
    trainings = {ets: vectorised.sequential(fields[:, :ets], SearchSettings("a2", 1, 5)) for ets in (5, 4, 3)}
    untrained, optimal = (np.full(len(total), vectorised.power(f).mean()) for f in (fields, np.abs(fields) + 0j))
    figure, panels = new_figure(ORIGIN, 2, size=(9.0, 3.7))
    rows, claims = [], []
    for axes, counted, title in zip(
        panels, (0, 1), ("training harvests nothing", "training harvests what arrives"), strict=True
    ):
        curves = {}
        for ets, (trained, slots) in trainings.items():
            per_slot = np.concatenate(
                [slots * counted, np.full(len(total) - len(slots), vectorised.power(trained).mean())]
            )
            curves["all 5 ETs" if ets == 5 else f"strongest {ets}"] = np.cumsum(per_slot) / total
        curves |= {"no adaptation": untrained, "optimal": optimal}
        for index, (label, watts) in enumerate(curves.items()):
            axes.plot(total, watts * MILLIWATTS, color=colour(index), linestyle="-" if index < 3 else ":", label=label)
            rows += [(title, label, int(slot), float(w) * MILLIWATTS) for slot, w in zip(total, watts, strict=True)]
        axes.set(
            title=title, xlabel="slots of training and transfer", ylabel="mean harvested power (mW)", ylim=(0, None)
        )
        axes.legend(loc="lower right", ncols=2)
        fewer = np.maximum(curves["strongest 4"], curves["strongest 3"])
        for rival, watts, read in (("no adaptation", untrained, 60), ("the best 4 or 3", fewer, 120)):
            start = int(total[curves["all 5 ETs"] <= watts].max(initial=0)) + 1
            text = f"Slots from which 5 ETs beat {rival}, if {title}"
            claims.append(Claim(text, str(read), str(start), abs(start - read) <= _READ_OFF_A_PLOT * read))
    caption = (
        f"A2, B = 1, N = 5, mean of {trials:,} channels. The paper does not say what training harvests, "
        f"so both readings are shown. A value within {_READ_OFF_A_PLOT:.0%} of the paper's counts as agreeing."
    )
    return Reproduction(
        "The training trade-off", caption, figure, ("accounting", "case", "slots", "power_mw"), rows, claims
    )
