"""The figure on the two searches."""

import itertools
import math

import numpy as np

from testbed.paper.result import SEED, PaperClaim, Reproduction, mark
from testbed.protocols.paper import batched
from testbed.protocols.paper.bounds import phase_error_bound
from testbed.protocols.paper.search import Algorithm, SearchSettings
from testbed.report.charts.chart import Axis, Chart
from testbed.sim.batch.air import BatchAir, paper_fields

_ALGORITHMS: tuple[Algorithm, ...] = ("a1", "a2")
_BITS = (1, 2, 3)
_SLOTS = 24
_TARGETS = 20_000


def phase_error(share: float) -> Reproduction:
    trials = round(_TARGETS * share)
    fields = paper_fields(np.random.default_rng(SEED), trials, 5)
    targets = np.angle(fields[:, 2:].sum(axis=1) / fields[:, :2].sum(axis=1))
    # Two equal carriers, whose fringe is the deepest, so that rounding hides the least of the error.
    air = BatchAir(np.stack([np.exp(1j * targets), np.ones(trials)], axis=1))
    read = air.turning(np.zeros(air.shape), still=np.array([True, False]), turned=np.array([False, True]))
    rows = []
    for algorithm, bits in itertools.product(_ALGORITHMS, _BITS):
        settings = SearchSettings(algorithm, bits, _SLOTS >> bits)
        for window, best in enumerate(batched.search(air, read, settings), 1):
            errors = np.abs(np.angle(np.exp(1j * (best - targets)))) / math.tau
            bound = phase_error_bound(algorithm, bits, window << bits) / math.tau
            rows.append(
                (algorithm, bits, window << bits, float(errors[0]), float(errors.mean()), float(errors.max()), bound)
            )

    marks = []
    for algorithm, bits, slots, _, mean, _, bound in rows:
        marks.append(mark("means", algorithm=algorithm, bits=bits, slots=slots, turns=mean))
        marks.append(mark("bound", algorithm=algorithm, bits=bits, slots=slots, turns=bound))

    last = {row[:2]: row[4] for row in rows if row[2] == _SLOTS}
    a1, a2 = ([last[algorithm, bits] for bits in _BITS] for algorithm in _ALGORITHMS)
    worst = max(row[5] / row[6] for row in rows)

    def listed(errors: list[float]) -> str:
        return ", ".join(f"{error:.2g}" for error in errors)

    claims = [
        PaperClaim("Worst phase error over its bound", "at most 1", f"{worst:.4f}", worst <= 1 + 1e-6),
        PaperClaim(
            f"A1 error at {_SLOTS} slots, B = 1, 2, 3",
            "same, same, larger",
            listed(a1),
            math.isclose(*a1[:2]) and a1[2] > a1[1],
        ),
        PaperClaim(f"A2 error at {_SLOTS} slots, B = 1, 2, 3", "rising", listed(a2), a2[0] < a2[1] < a2[2]),
        PaperClaim(
            f"A2 error over A1 error at {_SLOTS} slots, B = 1", "below 1", f"{a2[0] / a1[0]:.3f}", a2[0] < a1[0]
        ),
    ]
    caption = f"ETs 1 and 2 adapt against 3 to 5, on {trials:,} channels. The paper shows one; the CSV has that too."
    columns = ("algorithm", "bits", "slots", "one_channel_turns", "mean_turns", "worst_turns", "bound_turns")
    x = Axis("slots", "slots in the interval")
    y = Axis("turns", "phase error (turns)", log=True, limits=(1e-7, 0.5))
    chart = Chart("error", marks, x, y, lines=("bits",), panels=("algorithm",), caption=caption)
    return Reproduction("Phase error", chart, columns, rows, claims)
