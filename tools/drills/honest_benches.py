"""Draws honest, imperfect benches, and experiments for them."""

import random
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tests.support.imperfections import Curve, Imperfections, read_curve, read_recording

_SHARED = Path(__file__).parents[3] / "shared" / "data"
# For where the measured curves are absent: a harvester that turns on near -10 dBm.
_MADE_UP_RECTENNA = [(-25.0, -80.0), (-12.0, -40.0), (-9.0, -20.0), (0.0, -4.0), (10.0, 6.0)]


@dataclass(frozen=True)
class Measured:
    """Other people's recordings, where they are at hand."""

    rectennas: list[Curve]
    noise: list[float]

    @classmethod
    def load(cls) -> "Measured":
        if not _SHARED.is_dir():
            print("../shared/data is absent, so the rectenna is made up and there is no recorded noise.")
            return cls([_MADE_UP_RECTENNA], [])
        curves = [read_curve(path) for path in sorted(_SHARED.glob("rectenna-*.csv"))]
        return cls(curves, read_recording(_SHARED / "meter-hold.csv"))


def draw_bench(draw: random.Random, measured: Measured) -> Imperfections:
    """A meter, and with it none to three further imperfections."""
    ets = draw.randint(2, 16)
    rectenna = {"rectenna": draw.choice(measured.rectennas), "load_ohm": draw.choice([3000, 100_000])}
    meters: list[dict[str, Any]] = [
        {},
        {"step_db": draw.choice([0.01, 0.1, 1.0])},
        {"meter": "thermal", "zero_error": draw.uniform(0, 0.2)},
        {"meter": "ad8318", "slope_error": draw.uniform(-0.05, 0.05), "ripple_db": draw.uniform(0.5, 1)},
        {"meter": "rectenna", "top_dbm": draw.uniform(-15, -10), **rectenna},
    ]
    kind = replace(Imperfections(ets, top_dbm=draw.uniform(-34, -25)), **draw.choice(meters))
    others: list[dict[str, Any]] = [
        {"burst_share": draw.choice([0.01, 0.03, 0.125]), "burst_db": draw.choice([0, 10, draw.uniform(-15, 10)])},
        {"noise_db": draw.choice([0.002, 0.1, 0.2])},
        {"recorded_noise": measured.noise},
        {"wander_db": 3, "wander_deg": 30},
        {"creep_deg": 0.1},
        {"warm_up_db": 1},
        {"leakage_dbc": draw.choice([-40, -32])},
        {"dead_ets": (draw.randint(1, ets),)},
        {"added_floor_db": -draw.uniform(9, 35)},
    ]
    for changes in draw.sample(others, draw.randint(0, 3)):
        kind = replace(kind, **changes)
    return kind


def draw_experiment(draw: random.Random, ets: int, trials: int) -> tuple[int, dict[str, Any]]:
    """The number of ERs, and the experiment."""
    ers = draw.choice([1, 1, 2, 3])
    experiment: dict[str, Any] = {"protocol": draw.choice(["sequential", "fringe", "fringe", "rpp", "none"])}
    upkeeps = ["none", "track", "retrain"]
    if ers > 1 and draw.random() < 0.6:
        experiment = {"protocol": "sounding", "goal": draw.choice(["fair", "fair", "sum"])}
        if ets >= 2 * ers and draw.random() < 0.5:
            experiment["protect"] = draw.randint(1, ers)
    elif ers > 1:
        experiment["target"] = draw.randint(1, ers)
    if draw.random() < 0.6:
        experiment |= {"hold_slots": draw.choice([60, 200]), "maintain": draw.choice(upkeeps)}
    return ers, experiment | {"trials": trials, "seed": draw.randrange(2**31)}
